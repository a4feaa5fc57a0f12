//! When a peer may be dialled again.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use libp2p::PeerId;

use crate::jitter::jittered;

const FIRST_DELAY: Duration = Duration::from_millis(500);
/// A peer that cannot be reached is tried about every second slot, within these bounds.
const MIN_UNREACHABLE_CAP: Duration = Duration::from_secs(2);
const MAX_UNREACHABLE_CAP: Duration = Duration::from_secs(30);
/// The longest delay for a peer that accepts connections and then drops them.
const DROPPED_CAP: Duration = Duration::from_secs(60);
/// A connection that lasts this long was wanted, and clears the peer's failures.
const STABLE_CONNECTION: Duration = Duration::from_secs(30);
/// Failures are forgotten this long after the delay has ended.
const FAILURE_MEMORY: Duration = Duration::from_secs(120);
/// Past this many peers, a new one is not remembered.
const MAX_PEERS: usize = 16384;

struct Entry {
    failures: u32,
    not_before: Instant,
}

/// The delays before dialling peers that have failed or said goodbye.
///
/// They apply to boot nodes and discovered nodes. Tree links are dialled when the tree needs them.
pub(crate) struct DialBackoff {
    unreachable_cap: Duration,
    entries: Mutex<HashMap<PeerId, Entry>>,
}

/// Doubles with each failure after the first.
fn delay(failures: u32, cap: Duration) -> Duration {
    let factor = 2u32.saturating_pow(failures.saturating_sub(1));
    jittered(FIRST_DELAY.saturating_mul(factor).min(cap))
}

impl DialBackoff {
    pub(super) fn new(slot: Duration) -> Self {
        Self {
            unreachable_cap: slot
                .saturating_mul(2)
                .clamp(MIN_UNREACHABLE_CAP, MAX_UNREACHABLE_CAP),
            entries: Mutex::default(),
        }
    }

    pub(crate) fn may_dial(&self, peer: PeerId, now: Instant) -> bool {
        self.lock()
            .get(&peer)
            .is_none_or(|entry| entry.not_before <= now)
    }

    /// How long to wait after this many dials in a row have made no connection.
    pub(crate) fn unreachable_delay(&self, failures: u32) -> Duration {
        delay(failures, self.unreachable_cap)
    }

    pub(crate) fn on_dial_failed(&self, peer: PeerId, now: Instant) {
        self.on_failure(peer, self.unreachable_cap, now);
    }

    /// Takes note of the end of a connection that this process had dialled.
    pub(crate) fn on_closed(&self, peer: PeerId, lifetime: Duration, now: Instant) {
        if lifetime < STABLE_CONNECTION {
            self.on_failure(peer, DROPPED_CAP, now);
        } else if let Some(entry) = self.lock().get_mut(&peer) {
            entry.failures = 0;
        }
    }

    /// Keeps the peer from being dialled for at least `pause`, and at most 2.5 times as long.
    pub(crate) fn hold(&self, peer: PeerId, pause: Duration, now: Instant) {
        self.postpone(peer, now, |_| pause + jittered(pause));
    }

    pub(super) fn prune(&self, now: Instant) {
        self.lock()
            .retain(|_, entry| entry.not_before + FAILURE_MEMORY > now);
    }

    fn on_failure(&self, peer: PeerId, cap: Duration, now: Instant) {
        self.postpone(peer, now, |failures| {
            *failures = failures.saturating_add(1);
            delay(*failures, cap)
        });
    }

    fn postpone(&self, peer: PeerId, now: Instant, by: impl FnOnce(&mut u32) -> Duration) {
        let mut entries = self.lock();
        if entries.len() >= MAX_PEERS && !entries.contains_key(&peer) {
            return;
        }
        let entry = entries.entry(peer).or_insert(Entry {
            failures: 0,
            not_before: now,
        });
        let until = now + by(&mut entry.failures);
        entry.not_before = entry.not_before.max(until);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<PeerId, Entry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Asserts that the wait is `millis`, give or take the half that jitter changes it by.
    fn assert_waits(backoff: &DialBackoff, peer: PeerId, from: Instant, millis: u64) {
        let after = |millis| from + Duration::from_millis(millis);
        assert!(!backoff.may_dial(peer, after(millis / 2 - 1)), "{millis}");
        assert!(backoff.may_dial(peer, after(millis * 3 / 2)), "{millis}");
    }

    #[test]
    fn the_delay_doubles_to_a_cap_and_a_lasting_connection_resets_it() {
        let backoff = DialBackoff::new(Duration::from_secs(2));
        let peer = PeerId::random();
        let mut now = Instant::now();
        for millis in [500, 1000, 2000, 4000, 4000] {
            backoff.on_dial_failed(peer, now);
            assert_waits(&backoff, peer, now, millis);
            now += Duration::from_secs(100);
        }
        for millis in [16_000, 32_000, 60_000, 60_000] {
            backoff.on_closed(peer, Duration::from_secs(1), now);
            assert_waits(&backoff, peer, now, millis);
            now += Duration::from_secs(100);
        }
        backoff.on_closed(peer, Duration::from_secs(30), now);
        assert!(backoff.may_dial(peer, now));
        backoff.on_dial_failed(peer, now);
        assert_waits(&backoff, peer, now, 500);
    }

    #[test]
    fn the_end_of_a_connection_does_not_shorten_a_hold() {
        let backoff = DialBackoff::new(Duration::from_secs(2));
        let peer = PeerId::random();
        let now = Instant::now();
        backoff.hold(peer, Duration::from_secs(60), now);
        backoff.on_closed(peer, Duration::from_secs(1), now);
        backoff.on_closed(peer, Duration::from_secs(1000), now);
        assert!(!backoff.may_dial(peer, now + Duration::from_secs(60)));
        assert!(backoff.may_dial(peer, now + Duration::from_secs(150)));
    }
}
