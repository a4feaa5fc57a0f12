//! Decides which peer is asked for blocks next. A slow, silent or lying peer delays only peers of
//! its own rank.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use network::PeerId;
use tokio::time::Instant;

/// The most concurrent downloads. Each may be receiving a response of the largest size.
const MAX_DOWNLOADS: usize = 8;
/// The most concurrent downloads from unknown peers, and again from failed ones. The rest are
/// reserved for good peers.
const MAX_DOWNLOADS_PER_LOW_RANK: usize = 3;
/// A download ends when the peer is this far behind the required pace.
const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
/// The required pace: a peer that sends this many blocks in each hedge delay is asked alone.
const BLOCKS_PER_HEDGE_DELAY: u32 = 32;

/// Holds at most one target for each peer. It has no clock: callers pass the time.
pub(super) struct SyncScheduler<L> {
    /// How long a peer is waited for before the next one is asked too.
    hedge_delay: Duration,
    peers: HashMap<PeerId, Peer<L>>,
    arrivals: u64,
}

/// A peer's priority for sync, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PeerRank {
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
}

#[derive(Clone, Copy)]
struct Attempt {
    rank: PeerRank,
    /// When the peer will have fallen behind the pace.
    due: Instant,
}

impl<L> SyncScheduler<L> {
    pub(super) fn new(hedge_delay: Duration) -> Self {
        Self {
            hedge_delay,
            peers: HashMap::new(),
            arrivals: 0,
        }
    }

    fn peer(&mut self, peer: PeerId) -> &mut Peer<L> {
        self.peers.entry(peer).or_insert(Peer {
            rank: PeerRank::Unknown,
            waiting: None,
            attempt: None,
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
        let (id, peer) = self
            .peers
            .iter_mut()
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

    /// When to stop waiting for the peer's next answer.
    pub(super) fn deadline(&self, peer: PeerId) -> Option<Instant> {
        Some(self.peers.get(&peer)?.attempt?.due + GIVE_UP_AFTER)
    }

    /// Ends the peer's download.
    pub(super) fn finish(&mut self, peer: PeerId, has_failed: bool) {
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
