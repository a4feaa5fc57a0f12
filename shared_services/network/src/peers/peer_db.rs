//! What is remembered about peers and their addresses: bans, IP scores and trust.
//!
//! A peer id costs nothing to replace, so penalties also count against the peer's IP address.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use libp2p::PeerId;

/// How long a peer is banned, and how long an IP score lasts after its last penalty.
pub(crate) const BAN_DURATION: Duration = Duration::from_secs(600);
/// An IP group is banned once its penalties add up to this.
pub(super) const IP_BAN_THRESHOLD: u32 = 24;
/// How long a peer's address is kept after it disconnects, since its messages may still be queued.
const ADDRESS_RETENTION: Duration = Duration::from_secs(60);

/// The address under which `ip` is limited and scored: itself for IPv4, and its /64 for IPv6.
///
/// 127.0.0.1 has none, because a devnet's processes share it on a system with no other loopback
/// address.
pub(super) fn ip_group(ip: IpAddr) -> Option<IpAddr> {
    match ip.to_canonical() {
        IpAddr::V4(Ipv4Addr::LOCALHOST) => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

struct KnownAddress {
    ip: IpAddr,
    expires_at: Instant,
}

struct IpScore {
    penalties: u32,
    expires_at: Instant,
}

#[derive(Default)]
pub(super) struct PeerDb {
    /// When each ban ends.
    banned_peers: HashMap<PeerId, Instant>,
    addresses: HashMap<PeerId, KnownAddress>,
    /// By IP group.
    ip_scores: HashMap<IpAddr, IpScore>,
    trusted: HashSet<PeerId>,
}

impl PeerDb {
    pub(super) fn trust(&mut self, peer: PeerId) {
        self.trusted.insert(peer);
    }

    pub(super) fn is_trusted(&self, peer: &PeerId) -> bool {
        self.trusted.contains(peer)
    }

    pub(super) fn observe_address(&mut self, peer: PeerId, ip: IpAddr, now: Instant) {
        let expires_at = now + ADDRESS_RETENTION;
        self.addresses.insert(peer, KnownAddress { ip, expires_at });
    }

    /// The address of a peer that is connected, or was until lately.
    pub(super) fn address_of(&self, peer: &PeerId) -> Option<IpAddr> {
        self.addresses.get(peer).map(|address| address.ip)
    }

    /// Adds a penalty to the score of the peer's IP group, and returns the group if that bans it.
    pub(super) fn penalize_ip(
        &mut self,
        peer: PeerId,
        penalty: u32,
        now: Instant,
    ) -> Option<IpAddr> {
        if self.is_trusted(&peer) {
            return None;
        }
        let group = ip_group(self.address_of(&peer)?)?;
        let before = self
            .ip_scores
            .get(&group)
            .map_or(0, |score| score.penalties);
        let penalties = before.saturating_add(penalty);
        let expires_at = now + BAN_DURATION;
        self.ip_scores.insert(
            group,
            IpScore {
                penalties,
                expires_at,
            },
        );
        (before < IP_BAN_THRESHOLD && penalties >= IP_BAN_THRESHOLD).then_some(group)
    }

    /// Starts or renews a ban. Returns false if the peer id was banned already.
    pub(super) fn ban(&mut self, peer: PeerId, now: Instant) -> bool {
        self.banned_peers.insert(peer, now + BAN_DURATION).is_none()
    }

    /// Whether the peer id or its IP group is banned.
    pub(super) fn is_banned(&self, peer: &PeerId) -> bool {
        self.banned_peers.contains_key(peer)
            || self
                .address_of(peer)
                .and_then(ip_group)
                .is_some_and(|group| self.is_ip_banned(group))
    }

    pub(super) fn is_ip_banned(&self, group: IpAddr) -> bool {
        self.ip_scores
            .get(&group)
            .is_some_and(|score| score.penalties >= IP_BAN_THRESHOLD)
    }

    /// Forgets the bans, addresses and IP scores that have expired.
    pub(super) fn prune(&mut self, now: Instant) {
        self.banned_peers.retain(|_, until| *until > now);
        self.addresses.retain(|_, address| address.expires_at > now);
        self.ip_scores.retain(|_, score| score.expires_at > now);
    }
}
