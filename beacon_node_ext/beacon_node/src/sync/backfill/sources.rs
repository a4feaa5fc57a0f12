//! Decides which peer backfill asks next, and for how many slots. It has no clock.

use std::collections::HashMap;
use std::time::Duration;

use network::PeerId;
use tokio::time::Instant;

use crate::sync::requests::BATCH_SLOTS;
use crate::sync::scheduler::PeerRank;

/// How long a peer is left alone after its first failure. Each further one doubles that.
const FIRST_BACK_OFF: Duration = Duration::from_secs(8);
const MAX_BACK_OFF: Duration = Duration::from_secs(512);
/// A peer is slow if it takes longer than this for each block, and for four more.
const TIME_PER_BLOCK: Duration = Duration::from_millis(250);
/// After this many turns, a peer that has cut a response short is asked for a whole batch again.
const SHORT_TURNS: u32 = 16;

#[derive(Clone, Copy, Default)]
struct Source {
    /// The turns in a row in which it failed or was slow.
    strikes: u32,
    /// It is passed over until then.
    backs_off_until: Option<Instant>,
    /// It is waited for until then.
    rests_until: Option<Instant>,
    /// The blocks in its last short response, and the turns for which that still counts.
    short_response: Option<(u64, u32)>,
}

/// What backfill has learned of each peer.
#[derive(Default)]
pub(super) struct Sources(HashMap<PeerId, Source>);

impl Sources {
    fn get(&self, peer: PeerId) -> Source {
        self.0.get(&peer).copied().unwrap_or_default()
    }

    /// The best of the candidates, and how long to wait before asking it. Each comes with its rank
    /// and the wait for its rate limit.
    pub(super) fn choose(
        &self,
        candidates: impl IntoIterator<Item = (PeerId, PeerRank, Duration)>,
        now: Instant,
    ) -> Option<(PeerId, Duration)> {
        let left = |until: Option<Instant>| until.map_or(Duration::ZERO, |it| it - now);
        let usable = candidates.into_iter().filter_map(|(peer, rank, delay)| {
            let source = self.get(peer);
            let wait = delay.max(left(source.rests_until));
            let order = (rank, source.strikes, wait, source.rests_until);
            let is_usable = left(source.backs_off_until).is_zero();
            is_usable.then_some((order, peer, wait))
        });
        usable.min().map(|(_, peer, wait)| (peer, wait))
    }

    /// How many slots to ask the peer for. A response that is cut short lacks its newest blocks,
    /// without which the others cannot be verified.
    pub(super) fn slots_for(&self, peer: PeerId) -> u64 {
        let short_response = self.get(peer).short_response;
        short_response.map_or(BATCH_SLOTS, |(blocks, _)| blocks)
    }

    pub(super) fn on_short_response(&mut self, peer: PeerId, blocks: usize) {
        let blocks = (blocks as u64).clamp(1, BATCH_SLOTS);
        self.0.entry(peer).or_default().short_response = Some((blocks, SHORT_TURNS));
    }

    /// Records that the peer took `waited` to send `blocks` ancestors. It then rests for as long,
    /// so that backfill leaves half of the link to it free.
    pub(super) fn on_delivery(
        &mut self,
        peer: PeerId,
        blocks: usize,
        waited: Duration,
        now: Instant,
    ) {
        let source = self.0.entry(peer).or_default();
        let is_slow = waited > TIME_PER_BLOCK * (blocks as u32).saturating_add(4);
        source.strikes = if is_slow {
            source.strikes.saturating_add(1)
        } else {
            0
        };
        source.rests_until = Some(now + waited);
        source.short_response = source
            .short_response
            .and_then(|(blocks, turns)| Some((blocks, turns.checked_sub(1)?)));
    }

    pub(super) fn on_failure(&mut self, peer: PeerId, now: Instant) {
        let source = self.0.entry(peer).or_default();
        let back_off = FIRST_BACK_OFF.saturating_mul(2u32.saturating_pow(source.strikes));
        source.backs_off_until = Some(now + back_off.min(MAX_BACK_OFF));
        source.strikes = source.strikes.saturating_add(1);
    }

    pub(super) fn keep_only(&mut self, is_connected: impl Fn(&PeerId) -> bool) {
        self.0.retain(|peer, _| is_connected(peer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_peer_that_delivers_is_waited_for_and_unknown_failed_and_slow_ones_are_not_asked() {
        let [honest, failed, slow, unknown] = [(); 4].map(|()| PeerId::random());
        let start = Instant::now();
        let mut sources = Sources::default();
        sources.on_failure(failed, start);
        sources.on_delivery(slow, 1, 19 * SECOND, start);
        let now = start + 100 * SECOND;
        sources.on_delivery(honest, 64, SECOND, now);
        let mut candidates = vec![(unknown, PeerRank::Unknown, Duration::ZERO)];
        candidates.extend([failed, slow, honest].map(|it| (it, PeerRank::Good, Duration::ZERO)));
        assert_eq!(sources.choose(candidates, now), Some((honest, SECOND)));
    }

    #[test]
    fn each_failure_doubles_the_time_in_which_a_lower_rank_is_asked() {
        let [failing, unknown] = [(); 2].map(|()| PeerId::random());
        let candidates = [
            (failing, PeerRank::Good, Duration::ZERO),
            (unknown, PeerRank::Unknown, Duration::ZERO),
        ];
        let mut now = Instant::now();
        let mut sources = Sources::default();
        for seconds in [8, 16, 32, 64, 128, 256].into_iter().chain([512; 40]) {
            sources.on_failure(failing, now);
            now += seconds * SECOND;
            let chosen = [now - SECOND, now].map(|at| sources.choose(candidates, at).unwrap().0);
            assert_eq!(chosen, [unknown, failing]);
        }
    }
}
