//! Holds this node's requests within its peers' rate limits.
//!
//! Other clients penalize or ban a peer that exceeds theirs. The limits are in seconds, whatever
//! the slot's length. A Wonderboom node only delays its responses, so it is not paced.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use libp2p::PeerId;
use tokio::sync::Notify;

use super::methods::{MAX_CONCURRENT_REQUESTS, Method};
use crate::peers::{Client, PeerManager};

/// How often a waiting request looks whether its peer has identified itself, or left.
const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Prysm serves a range in batches of this many slots, and counts the last one as full.
const PRYSM_BATCH: u64 = 64;

/// One of a peer's token buckets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Bucket {
    /// Lighthouse and Lodestar have one for each method.
    Method(Method),
    /// Prysm has one for ranges and roots together.
    AllBlocks,
    /// Prysm also has one for all requests.
    AllRequests,
}

impl Bucket {
    /// Its tokens, and the time in which it refills. Each is a little under the peer's own limit,
    /// which the comment gives.
    fn rate(self) -> (u64, Duration) {
        let (burst, seconds) = match self {
            // 5 in 15 s.
            Self::Method(Method::Status) => (4, 15),
            // 1 in 10 s.
            Self::Method(Method::Goodbye) => (1, 11),
            // 2 in 10 s.
            Self::Method(Method::Ping) => (2, 11),
            // 2 in 5 s.
            Self::Method(Method::Metadata) => (2, 6),
            // 128 in 10 s.
            Self::Method(_) => (128, 11),
            // 128 in 60 s.
            Self::AllBlocks => (128, 63),
            // 10 in 2 s.
            Self::AllRequests => (8, 2),
        };
        (burst, Duration::from_secs(seconds))
    }

    /// An unknown client is held to all of them.
    fn applies_to(self, client: Client) -> bool {
        match client {
            Client::Wonderboom => false,
            Client::LighthouseOrLodestar => matches!(self, Self::Method(_)),
            Client::Unknown | Client::Other => true,
        }
    }

    /// The time in which it regains this many tokens.
    fn cost(self, tokens: u64) -> Duration {
        let (burst, period) = self.rate();
        period * tokens.min(burst) as u32 / burst as u32
    }
}

/// A request as the limits see it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Demand {
    pub(super) method: Method,
    /// The slots or roots that it names, and 1 for any other request.
    pub(super) count: u64,
}

impl Demand {
    fn costs(self) -> impl Iterator<Item = (Bucket, Duration)> {
        let Self { method, count } = self;
        let blocks = match method {
            Method::BlocksByRange if count > PRYSM_BATCH => 2 * PRYSM_BATCH,
            Method::BlocksByRange | Method::BlocksByRoot => count,
            _ => 0,
        };
        let tokens = [
            (Bucket::Method(method), count),
            (Bucket::AllBlocks, blocks),
            (Bucket::AllRequests, 1),
        ];
        tokens
            .into_iter()
            .filter(|(_, tokens)| *tokens > 0)
            .map(|(bucket, tokens)| (bucket, bucket.cost(tokens)))
    }
}

/// This node's use of one bucket.
///
/// A request reaches the peer at some time before it ends. Its tokens start to return only at that
/// end, so no delay on the way can make two requests arrive too close together.
struct Usage {
    full_at: Instant,
    open_cost: Duration,
    open_requests: usize,
}

/// The use of all peers' buckets. Every bucket is charged, since a peer's client may become known
/// later, and the record outlives the connection, as the peer's does.
#[derive(Default)]
struct Ledger(HashMap<(PeerId, Bucket), Usage>);

impl Ledger {
    /// The least time until the peer has the tokens.
    fn delay(&self, peer: PeerId, client: Client, demand: Demand, now: Instant) -> Duration {
        let delays = demand
            .costs()
            .filter(|(bucket, _)| bucket.applies_to(client))
            .filter_map(|(bucket, cost)| {
                let usage = self.0.get(&(peer, bucket))?;
                let debt = usage.full_at.saturating_duration_since(now) + usage.open_cost;
                Some((debt + cost).saturating_sub(bucket.rate().1))
            });
        delays.max().unwrap_or_default()
    }

    /// Counts the request as open, unless it has to wait.
    fn try_open(&mut self, peer: PeerId, client: Client, demand: Demand, now: Instant) -> bool {
        let open = self
            .0
            .get(&(peer, Bucket::Method(demand.method)))
            .map_or(0, |usage| usage.open_requests);
        if open >= MAX_CONCURRENT_REQUESTS || !self.delay(peer, client, demand, now).is_zero() {
            return false;
        }
        for (bucket, cost) in demand.costs() {
            let usage = self.0.entry((peer, bucket)).or_insert(Usage {
                full_at: now,
                open_cost: Duration::ZERO,
                open_requests: 0,
            });
            usage.open_cost += cost;
            usage.open_requests += 1;
        }
        true
    }

    fn close(&mut self, peer: PeerId, demand: Demand, was_sent: bool, now: Instant) {
        for (bucket, cost) in demand.costs() {
            let Some(usage) = self.0.get_mut(&(peer, bucket)) else {
                continue;
            };
            usage.open_cost -= cost;
            usage.open_requests -= 1;
            if was_sent {
                // A bucket that does not apply could otherwise run up a debt without end.
                usage.full_at = (usage.full_at.max(now) + cost).min(now + bucket.rate().1);
            }
        }
    }
}

/// Makes requests wait for their turn.
pub(super) struct Pacer {
    peers: Arc<PeerManager>,
    ledger: Mutex<Ledger>,
    request_ended: Notify,
}

/// The right to send one request now. It counts as open until this is dropped.
pub(super) struct Permit {
    pacer: Arc<Pacer>,
    pub(super) peer: PeerId,
    pub(super) demand: Demand,
    was_sent: bool,
}

impl Pacer {
    pub(super) fn new(peers: Arc<PeerManager>) -> Self {
        Self {
            peers,
            ledger: Mutex::default(),
            request_ended: Notify::new(),
        }
    }

    /// The least time until the peer's rate limits allow the request.
    pub(super) fn delay(&self, peer: PeerId, demand: Demand) -> Duration {
        let client = self.peers.profiles.client(peer);
        self.lock().delay(peer, client, demand, Instant::now())
    }

    /// Waits until the request may be sent. Fails if the peer leaves meanwhile.
    pub(super) async fn acquire(self: &Arc<Self>, peer: PeerId, demand: Demand) -> Result<Permit> {
        let profiles = &self.peers.profiles;
        loop {
            let request_ended = self.request_ended.notified();
            let client = profiles.client(peer);
            if self.lock().try_open(peer, client, demand, Instant::now()) {
                return Ok(Permit {
                    pacer: self.clone(),
                    peer,
                    demand,
                    was_sent: false,
                });
            }
            ensure!(profiles.is_connected(peer), "the peer cannot be reached");
            _ = tokio::time::timeout(RECHECK_INTERVAL, request_ended).await;
        }
    }

    /// Forgets the buckets that are full.
    pub(super) fn prune(&self, now: Instant) {
        self.lock()
            .0
            .retain(|_, usage| usage.open_requests > 0 || usage.full_at > now);
    }

    fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Permit {
    /// Until this is called, dropping the permit uses no tokens.
    pub(super) fn spend(&mut self) {
        self.was_sent = true;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.pacer
            .lock()
            .close(self.peer, self.demand, self.was_sent, Instant::now());
        self.pacer.request_ended.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    const METHODS: [Method; 6] = [
        Method::Status,
        Method::Goodbye,
        Method::Ping,
        Method::Metadata,
        Method::BlocksByRange,
        Method::BlocksByRoot,
    ];

    /// Asks as fast as the ledger allows for ten minutes, over a link whose delays vary by seconds.
    /// Returns each request with the millisecond at which the peer got it.
    fn arrivals(client: Client, seed: u64) -> Vec<(u64, Demand)> {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut ledger = Ledger::default();
        let peer = PeerId::random();
        let start = Instant::now();
        let mut open: Vec<(u64, Demand)> = Vec::new();
        let mut arrivals = Vec::new();
        let range_size = [1, 32, 64, 65, 128][seed as usize % 5];
        for millis in (0..600_000).step_by(20) {
            let now = start + Duration::from_millis(millis);
            for (_, demand) in open.extract_if(.., |(end, _)| *end <= millis) {
                ledger.close(peer, demand, true, now);
            }
            let method = *METHODS.choose(&mut rng).unwrap();
            let count = match method {
                Method::BlocksByRange => range_size,
                Method::BlocksByRoot => rng.random_range(1..=128),
                _ => 1,
            };
            let demand = Demand { method, count };
            let known_as = if millis < 500 {
                Client::Unknown
            } else {
                client
            };
            if ledger.try_open(peer, known_as, demand, now) {
                let arrival = millis + [0, 0, 50, 3000].choose(&mut rng).unwrap();
                arrivals.push((arrival, demand));
                open.push((arrival + 1, demand));
                assert!(open.iter().filter(|it| it.1.method == method).count() <= 2);
            }
        }
        arrivals.sort_by_key(|(millis, _)| *millis);
        arrivals
    }

    /// Runs a peer's token bucket, asserts that it never runs dry, and returns the tokens taken.
    fn drain(
        arrivals: &[(u64, Demand)],
        (burst, seconds): (u64, u64),
        tokens: impl Fn(Demand) -> u64,
    ) -> u64 {
        // The level is in tokens times the milliseconds of a period.
        let unit = seconds * 1000;
        let mut level = burst * unit;
        let mut last = 0;
        for (millis, demand) in arrivals {
            level = (level + (millis - last) * burst).min(burst * unit);
            last = *millis;
            assert!(level >= tokens(*demand) * unit, "{demand:?} at {millis}");
            level -= tokens(*demand) * unit;
        }
        arrivals.iter().map(|(_, demand)| tokens(*demand)).sum()
    }

    fn of(method: Method) -> impl Fn(Demand) -> u64 {
        move |demand| u64::from(demand.method == method) * demand.count
    }

    #[test]
    fn requests_keep_within_lighthouses_and_lodestars_limits_and_use_most_of_them() {
        let limits = [(5, 15), (1, 10), (2, 10), (2, 5), (128, 10), (128, 10)];
        for seed in 1..5 {
            let arrivals = arrivals(Client::LighthouseOrLodestar, seed);
            for (method, (burst, seconds)) in METHODS.into_iter().zip(limits) {
                let taken = drain(&arrivals, (burst, seconds), of(method));
                assert!(taken > burst * 600 / seconds / 2, "{method:?}: {taken}");
            }
        }
    }

    #[test]
    fn requests_to_any_other_client_keep_within_prysms_limits() {
        for seed in 0..5 {
            let arrivals = arrivals(Client::Other, seed);
            let blocks = drain(&arrivals, (128, 60), |demand| match demand.method {
                Method::BlocksByRange => demand.count.next_multiple_of(demand.count.min(64)),
                Method::BlocksByRoot => demand.count,
                _ => 0,
            });
            assert!(blocks > 640, "{blocks}");
            drain(&arrivals, (10, 2), |_| 1);
            drain(&arrivals, (1, 1), of(Method::Goodbye));
            for method in [Method::Status, Method::Ping, Method::Metadata] {
                drain(&arrivals, (5, 5), of(method));
            }
        }
    }

    #[test]
    fn a_request_that_is_never_sent_uses_no_tokens() {
        let mut ledger = Ledger::default();
        let peer = PeerId::random();
        let now = Instant::now();
        let demand = Demand {
            method: Method::BlocksByRange,
            count: 128,
        };
        assert!(ledger.try_open(peer, Client::Other, demand, now));
        assert!(!ledger.try_open(peer, Client::Other, demand, now));
        ledger.close(peer, demand, false, now);
        assert!(ledger.try_open(peer, Client::Other, demand, now));
    }
}
