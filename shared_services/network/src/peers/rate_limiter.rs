//! Rate limits for each peer and IP address, by the generic cell rate algorithm (GCRA).
//!
//! GCRA acts as a token bucket, but stores one instant for each bucket: the time at which it will
//! be full again, which the literature calls the theoretical arrival time.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use libp2p::PeerId;

/// How many connections an IP address may open.
const HANDSHAKE_RATE: Rate = Rate::new(32, Duration::from_secs(8));

/// Something of which each peer has a limited rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Quota {
    Blocks,
    BlockBytes,
    Attestations,
    SyncMessages,
    /// Records, region changes, exits and credential changes, which come in bursts.
    Announcements,
    /// Gossiped records that are verified. Valid traffic can exceed this, so there is no penalty.
    Records,
    /// The validators named in records and region changes. There is no penalty here either.
    NamedValidators,
    OtherGossip,
    /// Subscriptions, and gossipsub's control messages.
    ControlBytes,
    /// Gossip that took work to validate, and that an honest peer on another branch could relay.
    SuspectMessages,
    GossipBytes,
    Requests,
    BlocksServed,
    RecordRequests,
    RecordBytesServed,
    TreeMessages,
    TreeBytes,
    /// The peer's score: penalties use it up, time restores it, and running out means a ban.
    PeerScore,
}

impl Quota {
    fn rate(self, scale: Scale) -> Rate {
        let Scale {
            slot,
            validators,
            slots_per_epoch,
        } = scale;
        let seconds = Duration::from_secs;
        match self {
            Self::Blocks => Rate::new(256, slot),
            Self::Attestations => Rate::new(8192 + 4 * validators / slots_per_epoch, slot),
            Self::SyncMessages => Rate::new(4096, slot),
            Self::Announcements => Rate::new(1 << 14, seconds(8)),
            Self::NamedValidators => Rate::new(8192 + 2 * validators, slot),
            Self::ControlBytes => Rate::new(16 << 20, slot),
            Self::Records => Rate::new(256, slot),
            Self::SuspectMessages => Rate::new(1024, slot),
            Self::OtherGossip => Rate::new(1 << 13, slot),
            Self::BlockBytes | Self::GossipBytes => Rate::new(64 << 20, slot),
            Self::Requests => Rate::new(128, seconds(2)),
            Self::BlocksServed => Rate::new(4096, seconds(2)),
            Self::RecordRequests => Rate::new(16, seconds(2)),
            Self::RecordBytesServed => Rate::new(32 << 20, seconds(10)),
            Self::TreeMessages => Rate::new(1024, slot),
            Self::TreeBytes => Rate::new(32 << 20, slot),
            Self::PeerScore => Rate::new(1000, seconds(100)),
        }
    }
}

/// A peer has too little of this quota left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the peer is over its rate limit for {0:?}")]
pub(crate) struct RateLimited(pub(crate) Quota);

/// The parameters that honest traffic grows with.
#[derive(Clone, Copy)]
struct Scale {
    slot: Duration,
    validators: u64,
    slots_per_epoch: u64,
}

/// A bucket of `burst` tokens, which refills from empty in `period`.
#[derive(Clone, Copy)]
struct Rate {
    burst: u64,
    period: Duration,
}

impl Rate {
    const fn new(burst: u64, period: Duration) -> Self {
        Self { burst, period }
    }

    /// Takes tokens from the bucket that will be full at `full_at`. If it has too few, takes none
    /// and returns false.
    fn try_consume(self, full_at: &mut Instant, tokens: u64, now: Instant) -> bool {
        // The cap keeps the duration from overflowing. Anything above `burst` fails anyway.
        let share = tokens.min(2 * self.burst) as f64 / self.burst as f64;
        let next_full_at = now.max(*full_at) + self.period.mul_f64(share);
        let is_allowed = next_full_at <= now + self.period;
        if is_allowed {
            *full_at = next_full_at;
        }
        is_allowed
    }
}

/// The time at which each bucket will be full. A bucket without an entry is full now.
pub(super) struct RateLimiter {
    scale: Scale,
    quotas: HashMap<(PeerId, Quota), Instant>,
    handshakes: HashMap<IpAddr, Instant>,
}

impl RateLimiter {
    /// The quotas are scaled for mainnet until [`Self::set_registry`] is called.
    pub(super) fn new(slot: Duration) -> Self {
        Self {
            scale: Scale {
                slot,
                validators: 1 << 20,
                slots_per_epoch: 32,
            },
            quotas: HashMap::new(),
            handshakes: HashMap::new(),
        }
    }

    pub(super) fn set_registry(&mut self, validators: u64, slots_per_epoch: u64) {
        self.scale.validators = validators;
        self.scale.slots_per_epoch = slots_per_epoch;
    }

    /// Takes tokens from one of a peer's quotas. If it has too few, takes none and returns false.
    pub(super) fn try_consume(
        &mut self,
        peer: PeerId,
        quota: Quota,
        tokens: u64,
        now: Instant,
    ) -> bool {
        let full_at = self.quotas.entry((peer, quota)).or_insert(now);
        quota.rate(self.scale).try_consume(full_at, tokens, now)
    }

    /// Counts a new connection against its IP group, unless that has opened too many lately.
    pub(super) fn try_handshake(&mut self, ip_group: IpAddr, now: Instant) -> bool {
        let full_at = self.handshakes.entry(ip_group).or_insert(now);
        HANDSHAKE_RATE.try_consume(full_at, 1, now)
    }

    /// Forgets the buckets that are full.
    pub(super) fn prune(&mut self, now: Instant) {
        self.quotas.retain(|_, full_at| *full_at > now);
        self.handshakes.retain(|_, full_at| *full_at > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_runs_out_for_one_peer_and_refills() {
        let mut limiter = RateLimiter::new(Duration::from_secs(8));
        let start = Instant::now();
        let one = PeerId::random();
        let other = PeerId::random();
        let mut consume = |peer, tokens, seconds| {
            let now = start + Duration::from_secs(seconds);
            limiter.try_consume(peer, Quota::TreeMessages, tokens, now)
        };
        assert!(consume(one, 1024, 0));
        assert!(!consume(one, 1, 0));
        assert!(consume(other, 1, 0));
        assert!(!consume(one, 129, 1));
        assert!(consume(one, 128, 1));
        assert!(!consume(one, u64::MAX, 100));
    }
}
