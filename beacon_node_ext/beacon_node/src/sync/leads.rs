//! Which peer is asked for blocks next. A peer that is slow, silent or lying holds up only its like.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use network::PeerId;
use tokio::time::Instant;

/// Peers that are fetched from at once. Each may be sending an answer of the largest size.
const LANES: usize = 8;
/// For strangers, and as many for peers that have lapsed. The rest are kept for those in good standing.
const LANES_FOR_THE_DOUBTFUL: usize = 3;
/// Waiting for a peer this long in all, beyond what its blocks have earned it, ends the attempt.
const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
/// A peer that sends this many blocks within the patience keeps up.
const BLOCKS_PER_PATIENCE: u32 = 32;

/// It has no clock, and holds one lead for each peer.
pub(super) struct Leads<L> {
    /// How long a peer is waited for before the next one is asked too.
    patience: Duration,
    peers: HashMap<PeerId, Peer<L>>,
    arrivals: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    /// This node chose the peer, or has had a new and valid block from it.
    Good,
    /// A lead of its has since come to nothing.
    Lapsed,
    Stranger,
}

struct Peer<L> {
    standing: Standing,
    /// With its place in the order of arrival.
    waiting: Option<(u64, L)>,
    attempt: Option<Attempt>,
}

#[derive(Clone, Copy)]
struct Attempt {
    standing: Standing,
    /// When the peer will have fallen behind the pace.
    due: Instant,
}

impl<L> Leads<L> {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            patience,
            peers: HashMap::new(),
            arrivals: 0,
        }
    }

    fn peer(&mut self, peer: PeerId) -> &mut Peer<L> {
        self.peers.entry(peer).or_insert(Peer {
            standing: Standing::Stranger,
            waiting: None,
            attempt: None,
        })
    }

    /// It replaces the peer's earlier lead, and keeps that one's place.
    pub(super) fn add(&mut self, peer: PeerId, lead: L) {
        self.arrivals += 1;
        let arrival = self.arrivals;
        let waiting = &mut self.peer(peer).waiting;
        *waiting = Some((waiting.take().map_or(arrival, |(place, _)| place), lead));
    }

    pub(super) fn note_dialled(&mut self, peer: PeerId) {
        let standing = &mut self.peer(peer).standing;
        if *standing == Standing::Stranger {
            *standing = Standing::Good;
        }
    }

    pub(super) fn note_delivery(&mut self, peer: PeerId) {
        self.peer(peer).standing = Standing::Good;
    }

    /// The connected peers, by their standing.
    pub(super) fn sort(
        &self,
        connected: Vec<PeerId>,
    ) -> impl Iterator<Item = Vec<PeerId>> + use<L> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for peer in connected {
            let standing = self
                .peers
                .get(&peer)
                .map_or(Standing::Stranger, |peer| peer.standing);
            groups.entry(standing).or_default().push(peer);
        }
        groups.into_values()
    }

    /// Starts the attempt that is next, if one may start now. Peers of one standing take turns.
    pub(super) fn start_next(&mut self, now: Instant) -> Option<(PeerId, L)> {
        let attempts: Vec<_> = self
            .peers
            .values()
            .filter_map(|peer| peer.attempt)
            .collect();
        let has_room = |standing: Standing| {
            let alike = || {
                attempts
                    .iter()
                    .filter(|attempt| attempt.standing == standing)
            };
            attempts.len() < LANES
                && (standing == Standing::Good || alike().count() < LANES_FOR_THE_DOUBTFUL)
                && alike().all(|attempt| attempt.due <= now)
        };
        let (id, peer) = self
            .peers
            .iter_mut()
            .filter(|(_, peer)| {
                peer.waiting.is_some() && peer.attempt.is_none() && has_room(peer.standing)
            })
            .min_by_key(|(_, peer)| {
                (
                    peer.standing,
                    peer.waiting.as_ref().map(|(place, _)| *place),
                )
            })?;
        peer.attempt = Some(Attempt {
            standing: peer.standing,
            due: now + self.patience,
        });
        Some((*id, peer.waiting.take()?.1))
    }

    /// Credits the peer with a block, and with the time that this node spent on it.
    pub(super) fn note_progress(&mut self, peer: PeerId, spent: Duration, now: Instant) {
        let patience = self.patience;
        if let Some(attempt) = &mut self.peer(peer).attempt {
            attempt.due =
                (attempt.due + spent + patience / BLOCKS_PER_PATIENCE).min(now + patience);
        }
    }

    /// When to stop waiting for the peer's next answer.
    pub(super) fn deadline(&self, peer: PeerId) -> Option<Instant> {
        Some(self.peers.get(&peer)?.attempt?.due + GIVE_UP_AFTER)
    }

    pub(super) fn finish(&mut self, peer: PeerId, has_failed: bool) {
        let peer = self.peer(peer);
        peer.attempt = None;
        if has_failed && peer.standing == Standing::Good {
            peer.standing = Standing::Lapsed;
        }
    }

    pub(super) fn keep_only(&mut self, is_connected: impl Fn(&PeerId) -> bool) {
        self.peers
            .retain(|id, peer| peer.attempt.is_some() || is_connected(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(3);

    fn peers<const N: usize>() -> [PeerId; N] {
        [(); N].map(|()| PeerId::random())
    }

    /// Lets `seconds` pass in which no attempt ends. Returns who was asked, and when.
    fn run(
        leads: &mut Leads<u8>,
        start: Instant,
        seconds: std::ops::Range<u64>,
    ) -> Vec<(PeerId, u64)> {
        let at = |second| {
            Some((
                leads.start_next(start + Duration::from_secs(second))?.0,
                second,
            ))
        };
        seconds.filter_map(at).collect()
    }

    #[test]
    fn silent_strangers_never_delay_a_dialled_peer_even_if_it_has_failed() {
        let mut leads = Leads::new(PATIENCE);
        let start = Instant::now();
        let strangers = peers::<100>();
        let [honest] = peers();
        for (stranger, lead) in strangers.iter().cycle().zip(0..=255) {
            leads.add(*stranger, lead);
        }
        let asked = run(&mut leads, start, 0..19);
        assert_eq!(
            asked,
            [(strangers[0], 0), (strangers[1], 3), (strangers[2], 6)]
        );
        leads.note_dialled(honest);
        leads.add(honest, 7);
        assert_eq!(
            leads.start_next(start + Duration::from_secs(19)),
            Some((honest, 7))
        );
        leads.finish(honest, true);
        leads.add(honest, 8);
        assert_eq!(
            leads.start_next(start + Duration::from_secs(19)),
            Some((honest, 8))
        );
    }

    #[test]
    fn a_silent_peer_in_good_standing_costs_the_patience_once() {
        let mut leads = Leads::new(PATIENCE);
        let start = Instant::now();
        let [silent, honest, stranger] = peers();
        for peer in [silent, honest] {
            leads.note_delivery(peer);
            leads.add(peer, 0);
        }
        assert_eq!(run(&mut leads, start, 0..5), [(silent, 0), (honest, 3)]);
        leads.finish(honest, false);
        leads.finish(silent, true);
        [silent, stranger, honest]
            .into_iter()
            .for_each(|peer| leads.add(peer, 0));
        assert_eq!(
            run(&mut leads, start, 30..35),
            [(honest, 30), (silent, 31), (stranger, 32)]
        );
    }

    #[test]
    fn a_peer_that_keeps_up_is_asked_alone_and_one_that_drips_is_not() {
        for (blocks_per_second, is_hedged) in [(11, false), (2, true)] {
            let mut leads = Leads::new(PATIENCE);
            let start = Instant::now();
            let [first, second] = peers();
            [first, second]
                .into_iter()
                .for_each(|peer| leads.add(peer, 0));
            let mut asked = 0;
            for now in (0..60).map(|second| start + Duration::from_secs(second)) {
                asked += leads.start_next(now).iter().len();
                (0..blocks_per_second)
                    .for_each(|_| leads.note_progress(first, Duration::ZERO, now));
            }
            let is_given_up = leads.deadline(first).unwrap() < start + Duration::from_secs(60);
            assert_eq!((asked == 2, is_given_up), (is_hedged, is_hedged));
        }
    }
}
