//! Applies rate limits and penalties to peers, and bans those whose score runs out.

use std::fmt::Display;
use std::net::IpAddr;
use std::panic::RefUnwindSafe;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use libp2p::PeerId;
use slog::{Logger, debug, info};

use super::backoff::DialBackoff;
use super::peer_db::{IP_BAN_THRESHOLD, PeerDb};
use super::profiles::Profiles;
use super::rate_limiter::{Quota, RateLimited, RateLimiter};

/// What an invalid message takes from the 1,000 points of [`Quota::PeerScore`].
const INVALID_MESSAGE_PENALTY: u64 = 250;
/// What a useless message, or one over a rate limit, takes from them.
const LIGHT_PENALTY: u64 = 1;
/// What an invalid message adds to the score of its sender's IP group.
const INVALID_MESSAGE_IP_PENALTY: u32 = 1;
/// What a peer's ban adds to it.
const BAN_IP_PENALTY: u32 = 4;
/// How often a request that is over a quota tries again.
const QUOTA_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Why an IP group may not start a handshake.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum HandshakeRefusal {
    #[error("the address is banned")]
    Banned,
    #[error("the address opens connections too often")]
    RateLimited,
}

/// The rate limits, scores and bans of all peers. Any thread may use it.
pub(crate) struct PeerManager {
    pub(crate) profiles: Profiles,
    pub(crate) backoff: DialBackoff,
    state: Mutex<State>,
    evict: Box<dyn Fn(PeerId) + Send + Sync + RefUnwindSafe>,
    log: Logger,
}

struct State {
    rate_limiter: RateLimiter,
    db: PeerDb,
}

impl PeerManager {
    /// `evict` must disconnect a banned peer, and drop whatever it has queued. It is called with no
    /// lock held.
    pub(crate) fn new(
        slot: Duration,
        log: Logger,
        evict: impl Fn(PeerId) + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        let state = State {
            rate_limiter: RateLimiter::new(slot),
            db: PeerDb::default(),
        };
        Self {
            profiles: Profiles::default(),
            backoff: DialBackoff::new(slot),
            state: Mutex::new(state),
            evict: Box::new(evict),
            log,
        }
    }

    /// Scales the quotas that grow with the number of validators.
    pub(crate) fn set_registry(&self, validators: u64, slots_per_epoch: u64) {
        self.lock()
            .rate_limiter
            .set_registry(validators, slots_per_epoch);
    }

    /// Exempts a peer from all rate limits and penalties.
    pub(crate) fn trust(&self, peer: PeerId) {
        self.lock().db.trust(peer);
    }

    pub(crate) fn is_trusted(&self, peer: PeerId) -> bool {
        self.lock().db.is_trusted(&peer)
    }

    /// Whether the peer id or its IP group is banned.
    pub(crate) fn is_banned(&self, peer: PeerId) -> bool {
        self.lock().db.is_banned(&peer)
    }

    /// Notes the address that a peer is connected from.
    pub(crate) fn observe_address(&self, peer: PeerId, ip: IpAddr) {
        self.lock().db.observe_address(peer, ip, Instant::now());
    }

    /// False for a peer that left so long ago that its address can no longer be penalized.
    pub(crate) fn knows_address_of(&self, peer: PeerId) -> bool {
        self.lock().db.address_of(&peer).is_some()
    }

    /// Takes tokens from one of a peer's quotas, if it has enough. Failing carries no penalty.
    pub(crate) fn try_consume(
        &self,
        peer: PeerId,
        quota: Quota,
        tokens: u64,
    ) -> Result<(), RateLimited> {
        let mut state = self.lock();
        let is_allowed = state
            .rate_limiter
            .try_consume(peer, quota, tokens, Instant::now());
        if is_allowed || state.db.is_trusted(&peer) {
            Ok(())
        } else {
            Err(RateLimited(quota))
        }
    }

    /// As [`Self::try_consume`], but failing carries a light penalty.
    pub(crate) fn consume_or_penalize(
        &self,
        peer: PeerId,
        quota: Quota,
        tokens: u64,
    ) -> Result<(), RateLimited> {
        self.try_consume(peer, quota, tokens)
            .inspect_err(|error| self.penalize_lightly(peer, error))
    }

    /// As [`Self::try_consume`], but waits for the tokens. The caller sets a time limit.
    pub(crate) async fn wait_for_quota(&self, peer: PeerId, quota: Quota, tokens: u64) {
        while self.try_consume(peer, quota, tokens).is_err() {
            tokio::time::sleep(QUOTA_RETRY_INTERVAL).await;
        }
    }

    /// Counts a new connection against its IP group, if that may open one.
    pub(super) fn try_handshake(
        &self,
        ip_group: IpAddr,
        now: Instant,
    ) -> Result<(), HandshakeRefusal> {
        let mut state = self.lock();
        if state.db.is_ip_banned(ip_group) {
            return Err(HandshakeRefusal::Banned);
        }
        if !state.rate_limiter.try_handshake(ip_group, now) {
            return Err(HandshakeRefusal::RateLimited);
        }
        Ok(())
    }

    /// Penalizes a peer and its address for invalid data. Five in quick succession ban the peer.
    ///
    /// Here and in the other penalties, `reason` is logged if there is a ban. Logging the refusal
    /// itself is left to the caller, which knows what was refused.
    pub(crate) fn penalize(&self, peer: PeerId, reason: &dyn Display) {
        self.penalize_ip(peer, INVALID_MESSAGE_IP_PENALTY, reason);
        self.lower_score(peer, INVALID_MESSAGE_PENALTY, reason);
    }

    /// Penalizes a peer for something that an honest one may do, but not a thousand times.
    pub(crate) fn penalize_lightly(&self, peer: PeerId, reason: &dyn Display) {
        self.lower_score(peer, LIGHT_PENALTY, reason);
    }

    /// Takes points from a peer's score, and bans it if it has too few.
    pub(crate) fn lower_score(&self, peer: PeerId, points: u64, reason: &dyn Display) {
        if self.try_consume(peer, Quota::PeerScore, points).is_err() {
            self.ban(peer, reason);
        }
    }

    /// Bans a peer and its IP group at once, for a forgery that was too costly to risk again.
    pub(crate) fn ban_with_ip(&self, peer: PeerId, reason: &dyn Display) {
        if !self.is_trusted(peer) {
            self.penalize_ip(peer, IP_BAN_THRESHOLD, reason);
            self.ban(peer, reason);
        }
    }

    /// Evicts a connected peer if it is banned, which another peer at its address can bring about.
    pub(crate) fn evict_if_banned(&self, peer: PeerId) {
        if self.is_banned(peer) {
            debug!(self.log, "Disconnecting a peer";
                "peer" => %peer,
                "reason" => "it or its address is banned");
            (self.evict)(peer);
        }
    }

    /// Forgets the bans, scores, rate limits and back-offs that have expired.
    pub(crate) fn prune(&self, now: Instant) {
        self.backoff.prune(now);
        let mut state = self.lock();
        state.rate_limiter.prune(now);
        state.db.prune(now);
    }

    fn ban(&self, peer: PeerId, reason: &dyn Display) {
        let is_new = self.lock().db.ban(peer, Instant::now());
        if is_new {
            let address = self.lock().db.address_of(&peer);
            info!(self.log, "Banned a peer";
                "peer" => %peer,
                "address" => address.map(|ip| ip.to_string()),
                "reason" => %reason);
            self.penalize_ip(peer, BAN_IP_PENALTY, reason);
            (self.evict)(peer);
        }
    }

    fn penalize_ip(&self, peer: PeerId, penalty: u32, reason: &dyn Display) {
        let banned_group = self.lock().db.penalize_ip(peer, penalty, Instant::now());
        if let Some(group) = banned_group {
            info!(self.log, "Banned an address";
                "address" => %group,
                "peer" => %peer,
                "reason" => %reason);
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peers::BAN_DURATION;

    #[test]
    fn new_peer_ids_and_ipv6_suffixes_do_not_escape_a_ban_and_it_ends() {
        let log = Logger::root(slog::Discard, slog::o!());
        let peers = PeerManager::new(Duration::from_secs(1), log, |_| {});
        let ip = |suffix: u16| IpAddr::from([0xfd00, 0, 0, 1, 0, 0, 0, suffix]);
        let offend = |suffix| {
            let peer = PeerId::random();
            peers.observe_address(peer, ip(suffix));
            peers.penalize_ip(peer, 3, &"an offence");
            peers.is_banned(peer)
        };
        assert_eq!((1..20).map(offend).position(|is_banned| is_banned), Some(7));
        let now = Instant::now();
        assert_eq!(
            peers.try_handshake(ip(0), now),
            Err(HandshakeRefusal::Banned)
        );

        let later = now + BAN_DURATION;
        peers.prune(later);
        let allowed = (0..100).filter(|_| peers.try_handshake(ip(0), later).is_ok());
        assert_eq!(allowed.count(), 32);
    }
}
