//! Decides which peer is asked for blocks next. A slow, silent or lying peer delays only peers of
//! its own rank.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use network::PeerId;
use tokio::time::Instant;
use types::Slot;

use super::requests::SlotRange;

/// The most concurrent downloads. Each may be receiving a response of the largest size.
const MAX_DOWNLOADS: usize = 8;
/// The most concurrent downloads from unknown peers, and again from failed ones. The rest are
/// reserved for good peers.
const MAX_DOWNLOADS_PER_LOW_RANK: usize = 3;
/// A download ends when the peer is this far behind the required pace.
pub(super) const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
/// Each new block puts off that end by this much. Other clients' rate limits are below the pace.
const GRACE_PER_BLOCK: Duration = Duration::from_secs(1);
/// Enough for the longest wait for a rate limit between two batches.
const MAX_GRACE: Duration = Duration::from_secs(45);
/// The required pace: a peer that sends this many blocks in each hedge delay is asked alone.
const BLOCKS_PER_HEDGE_DELAY: u32 = 32;

/// Holds at most one target for each peer. It has no clock: callers pass the time.
pub(super) struct SyncScheduler<L> {
    /// How long a peer is waited for before the next one is asked too.
    hedge_delay: Duration,
    peers: HashMap<PeerId, Peer<L>>,
    arrivals: u64,
    /// The one peer whose download may use helpers, and the peers that it is keeping busy.
    team: Option<(PeerId, Vec<PeerId>)>,
}

/// A peer's priority for sync, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PeerRank {
    /// This node dialled the peer, or has had a new and valid block from it.
    Good,
    /// The peer was good, but a download from it has since failed.
    Failed,
    /// The peer connected to this node, and has delivered nothing yet.
    Unknown,
}

struct Peer<L> {
    rank: PeerRank,
    /// The queued target, with its position in the order of arrival.
    waiting: Option<(u64, L)>,
    attempt: Option<Attempt>,
    /// The slots that it can serve, by its latest status.
    held: Option<SlotRange>,
    bookmark: Option<Bookmark>,
}

/// How far a download had come when it was cut off.
#[derive(Clone, Copy)]
pub(super) struct Bookmark {
    pub(super) slot: Slot,
    /// Whether the peer's chain does not build on this node's head.
    pub(super) is_other_branch: bool,
}

#[derive(Clone, Copy)]
struct Attempt {
    rank: PeerRank,
    /// When the peer will have fallen behind the pace.
    due: Instant,
    /// The time that its new blocks have earned it runs out then.
    grace_ends: Instant,
}

impl<L> SyncScheduler<L> {
    pub(super) fn new(hedge_delay: Duration) -> Self {
        Self {
            hedge_delay,
            peers: HashMap::new(),
            arrivals: 0,
            team: None,
        }
    }

    fn peer(&mut self, peer: PeerId) -> &mut Peer<L> {
        self.peers.entry(peer).or_insert(Peer {
            rank: PeerRank::Unknown,
            waiting: None,
            attempt: None,
            held: None,
            bookmark: None,
        })
    }

    /// Queues a target. It replaces the peer's earlier one, and keeps that one's position.
    pub(super) fn add(&mut self, peer: PeerId, target: L) {
        self.arrivals += 1;
        let arrival = self.arrivals;
        let waiting = &mut self.peer(peer).waiting;
        *waiting = Some((
            waiting.take().map_or(arrival, |(position, _)| position),
            target,
        ));
    }

    pub(super) fn note_dialled(&mut self, peer: PeerId) {
        let rank = &mut self.peer(peer).rank;
        if *rank == PeerRank::Unknown {
            *rank = PeerRank::Good;
        }
    }

    pub(super) fn note_delivery(&mut self, peer: PeerId) {
        self.peer(peer).rank = PeerRank::Good;
    }

    pub(super) fn note_held(&mut self, peer: PeerId, held: SlotRange) {
        self.peer(peer).held = Some(held);
    }

    /// The peer's `earliest_available_slot`, or 0 if it has sent no status.
    pub(super) fn earliest_slot(&self, peer: PeerId) -> Slot {
        let held = self.peers.get(&peer).and_then(|peer| peer.held);
        held.map_or(Slot(0), |held| held.first)
    }

    pub(super) fn set_bookmark(&mut self, peer: PeerId, bookmark: Bookmark) {
        self.peer(peer).bookmark = Some(bookmark);
    }

    pub(super) fn take_bookmark(&mut self, peer: PeerId) -> Option<Bookmark> {
        self.peer(peer).bookmark.take()
    }

    pub(super) fn knows(&self, peer: &PeerId) -> bool {
        self.peers.contains_key(peer)
    }

    /// The peers that may help with `leader`'s download, and their slots. Returns `None` if it may
    /// have no helpers. Only good peers lead or help, so no other can use up a good peer's rate
    /// limit, or hold up its download.
    pub(super) fn helpers_for(&mut self, leader: PeerId) -> Option<Vec<(PeerId, SlotRange)>> {
        if self.peers.get(&leader)?.rank != PeerRank::Good
            || self.team.get_or_insert((leader, Vec::new())).0 != leader
        {
            return None;
        }
        let peers = self.peers.iter();
        let free = peers.filter(|(_, peer)| peer.rank == PeerRank::Good && peer.attempt.is_none());
        Some(Vec::from_iter(
            free.filter_map(|(id, peer)| Some((*id, peer.held?))),
        ))
    }

    /// Names the peers that `leader`'s download has asked, or will once their rate limit allows.
    /// They could not serve a download of their own any sooner, so none is started.
    pub(super) fn enlist(&mut self, leader: PeerId, peers: Vec<PeerId>) {
        if let Some((_, enlisted)) = self.team.as_mut().filter(|(id, _)| *id == leader) {
            *enlisted = peers;
        }
    }

    fn enlisted(&self) -> &[PeerId] {
        self.team.as_ref().map_or(&[], |(_, enlisted)| enlisted)
    }

    /// The peers that can serve `slot`, and that no download uses or waits for.
    pub(super) fn idle_peers_with(&self, slot: Slot) -> Vec<(PeerId, PeerRank)> {
        self.peers
            .iter()
            .filter(|(id, peer)| {
                peer.held.is_some_and(|held| held.contains(slot))
                    && peer.waiting.is_none()
                    && peer.attempt.is_none()
                    && !self.enlisted().contains(id)
            })
            .map(|(id, peer)| (*id, peer.rank))
            .collect()
    }

    /// Groups the connected peers by rank.
    pub(super) fn group_by_rank(
        &self,
        connected: Vec<PeerId>,
    ) -> impl Iterator<Item = Vec<PeerId>> + use<L> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for peer in connected {
            let rank = self
                .peers
                .get(&peer)
                .map_or(PeerRank::Unknown, |peer| peer.rank);
            groups.entry(rank).or_default().push(peer);
        }
        groups.into_values()
    }

    /// Starts the next download, if one may start now. Peers of one rank go in order of arrival.
    pub(super) fn start_next(&mut self, now: Instant) -> Option<(PeerId, L)> {
        let attempts: Vec<_> = self
            .peers
            .values()
            .filter_map(|peer| peer.attempt)
            .collect();
        let has_room = |rank: PeerRank| {
            let alike = || attempts.iter().filter(|attempt| attempt.rank == rank);
            attempts.len() < MAX_DOWNLOADS
                && (rank == PeerRank::Good || alike().count() < MAX_DOWNLOADS_PER_LOW_RANK)
                && alike().all(|attempt| attempt.due <= now)
        };
        let enlisted = self.enlisted().to_vec();
        let (id, peer) = self
            .peers
            .iter_mut()
            .filter(|(id, _)| !enlisted.contains(id))
            .filter(|(_, peer)| {
                peer.waiting.is_some() && peer.attempt.is_none() && has_room(peer.rank)
            })
            .min_by_key(|(_, peer)| {
                (
                    peer.rank,
                    peer.waiting.as_ref().map(|(position, _)| *position),
                )
            })?;
        peer.attempt = Some(Attempt {
            rank: peer.rank,
            due: now + self.hedge_delay,
            grace_ends: now,
        });
        Some((*id, peer.waiting.take()?.1))
    }

    /// Extends the peer's deadline for one block, and by the time that this node `spent` importing
    /// it.
    pub(super) fn note_progress(&mut self, peer: PeerId, spent: Duration, now: Instant) {
        let hedge_delay = self.hedge_delay;
        if let Some(attempt) = &mut self.peer(peer).attempt {
            attempt.due =
                (attempt.due + spent + hedge_delay / BLOCKS_PER_HEDGE_DELAY).min(now + hedge_delay);
        }
    }

    /// Gives the peer's download more time for a new and valid block. Other peers are asked no
    /// later for that.
    pub(super) fn note_new_block(&mut self, peer: PeerId, now: Instant) {
        if let Some(attempt) = &mut self.peer(peer).attempt {
            attempt.grace_ends =
                (attempt.grace_ends.max(now) + GRACE_PER_BLOCK).min(now + MAX_GRACE);
        }
    }

    /// When to stop waiting for the peer's next answer.
    pub(super) fn deadline(&self, peer: PeerId) -> Option<Instant> {
        let attempt = self.peers.get(&peer)?.attempt?;
        Some(attempt.grace_ends.max(attempt.due + GIVE_UP_AFTER))
    }

    /// Ends the peer's download.
    pub(super) fn finish(&mut self, peer: PeerId, has_failed: bool) {
        self.team.take_if(|(leader, _)| *leader == peer);
        let peer = self.peer(peer);
        peer.attempt = None;
        if has_failed && peer.rank == PeerRank::Good {
            peer.rank = PeerRank::Failed;
        }
    }

    /// Forgets the disconnected peers that have no download running.
    pub(super) fn keep_only(&mut self, is_connected: impl Fn(&PeerId) -> bool) {
        self.peers
            .retain(|id, peer| peer.attempt.is_some() || is_connected(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEDGE_DELAY: Duration = Duration::from_secs(3);

    fn peers<const N: usize>() -> [PeerId; N] {
        [(); N].map(|()| PeerId::random())
    }

    /// Lets `seconds` pass in which no attempt ends. Returns who was asked, and when.
    fn run(
        scheduler: &mut SyncScheduler<u8>,
        start: Instant,
        seconds: std::ops::Range<u64>,
    ) -> Vec<(PeerId, u64)> {
        let at = |second| {
            Some((
                scheduler.start_next(start + Duration::from_secs(second))?.0,
                second,
            ))
        };
        seconds.filter_map(at).collect()
    }

    #[test]
    fn silent_unknown_peers_never_delay_a_dialled_peer_even_if_it_has_failed() {
        let mut scheduler = SyncScheduler::new(HEDGE_DELAY);
        let start = Instant::now();
        let unknown_peers = peers::<100>();
        let [honest] = peers();
        for (unknown, target) in unknown_peers.iter().cycle().zip(0..=255) {
            scheduler.add(*unknown, target);
        }
        let asked = run(&mut scheduler, start, 0..19);
        assert_eq!(
            asked,
            [
                (unknown_peers[0], 0),
                (unknown_peers[1], 3),
                (unknown_peers[2], 6)
            ]
        );
        scheduler.note_dialled(honest);
        scheduler.add(honest, 7);
        assert_eq!(
            scheduler.start_next(start + Duration::from_secs(19)),
            Some((honest, 7))
        );
        scheduler.finish(honest, true);
        scheduler.add(honest, 8);
        assert_eq!(
            scheduler.start_next(start + Duration::from_secs(19)),
            Some((honest, 8))
        );
    }

    #[test]
    fn a_silent_peer_of_good_rank_costs_the_hedge_delay_once() {
        let mut scheduler = SyncScheduler::new(HEDGE_DELAY);
        let start = Instant::now();
        let [silent, honest, unknown] = peers();
        for peer in [silent, honest] {
            scheduler.note_delivery(peer);
            scheduler.add(peer, 0);
        }
        assert_eq!(run(&mut scheduler, start, 0..5), [(silent, 0), (honest, 3)]);
        scheduler.finish(honest, false);
        scheduler.finish(silent, true);
        [silent, unknown, honest]
            .into_iter()
            .for_each(|peer| scheduler.add(peer, 0));
        assert_eq!(
            run(&mut scheduler, start, 30..35),
            [(honest, 30), (silent, 31), (unknown, 32)]
        );
    }

    #[test]
    fn only_good_peers_lead_or_help_and_a_helper_leads_once_it_is_released() {
        let mut scheduler = SyncScheduler::new(HEDGE_DELAY);
        let start = Instant::now();
        let [leader, helper, unknown, idle_unknown] = peers();
        let held = SlotRange {
            first: Slot(5),
            last: Slot(900),
        };
        for peer in [leader, helper, unknown, idle_unknown] {
            scheduler.note_held(peer, held);
        }
        scheduler.note_dialled(leader);
        scheduler.note_dialled(helper);
        for peer in [leader, helper, unknown] {
            scheduler.add(peer, 0);
        }
        let asked = run(&mut scheduler, start, 0..2);
        assert_eq!(asked, [(leader, 0), (unknown, 1)]);
        assert_eq!(scheduler.helpers_for(unknown), None);
        assert_eq!(scheduler.helpers_for(leader), Some(vec![(helper, held)]));
        let idle = [4, 5].map(|slot| scheduler.idle_peers_with(Slot(slot)).len());
        assert_eq!(idle, [0, 1]);

        scheduler.enlist(leader, vec![helper]);
        assert_eq!(run(&mut scheduler, start, 2..9), []);
        scheduler.enlist(leader, Vec::new());
        assert_eq!(run(&mut scheduler, start, 9..10), [(helper, 9)]);
        assert_eq!(scheduler.helpers_for(helper), None);
        scheduler.finish(leader, true);
        assert_eq!(scheduler.helpers_for(helper), Some(Vec::new()));
    }

    #[test]
    fn a_download_outlasts_other_clients_rate_limits_only_while_it_brings_new_blocks() {
        for (seconds, blocks, lasts) in [(6, 64, true), (32, 64, true), (6, 2, false)] {
            let mut scheduler = SyncScheduler::new(HEDGE_DELAY);
            let start = Instant::now();
            let [peer] = peers();
            scheduler.add(peer, 0);
            scheduler.start_next(start).unwrap();
            let mut times = (0..50).map(|batch| start + Duration::from_secs(batch * seconds));
            let has_lasted = times.all(|now| {
                let is_running = now < scheduler.deadline(peer).unwrap();
                for _ in 0..blocks {
                    scheduler.note_new_block(peer, now);
                    scheduler.note_progress(peer, Duration::ZERO, now);
                }
                is_running
            });
            assert_eq!(has_lasted, lasts, "{blocks} blocks in {seconds} s");
        }
    }

    #[test]
    fn a_peer_that_keeps_up_is_asked_alone_and_one_that_drips_is_not() {
        for (blocks_per_second, is_hedged) in [(11, false), (2, true)] {
            let mut scheduler = SyncScheduler::new(HEDGE_DELAY);
            let start = Instant::now();
            let [first, second] = peers();
            [first, second]
                .into_iter()
                .for_each(|peer| scheduler.add(peer, 0));
            let mut asked = 0;
            for now in (0..60).map(|second| start + Duration::from_secs(second)) {
                asked += usize::from(scheduler.start_next(now).is_some());
                (0..blocks_per_second)
                    .for_each(|_| scheduler.note_progress(first, Duration::ZERO, now));
            }
            let is_given_up = scheduler.deadline(first).unwrap() < start + Duration::from_secs(60);
            assert_eq!((asked == 2, is_given_up), (is_hedged, is_hedged));
        }
    }
}
