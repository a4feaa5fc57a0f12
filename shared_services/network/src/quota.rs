//! How much each peer may send and ask, and what becomes of one that misbehaves.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use libp2p::PeerId;

pub(crate) const BAN: Duration = Duration::from_secs(600);
/// A peer id is free, so its address is blamed too: once for each invalid message, and more for a ban.
const BLAME_FOR_A_BAN: u32 = 4;
pub(crate) const BLAME_PER_ADDRESS: u32 = 24;
/// What a peer has sent may be judged after it has left.
const ADDRESS_MEMORY: Duration = Duration::from_secs(60);
/// How many connections an address may open at once, and the time in which that many come back.
const HANDSHAKES: (u64, Duration) = (32, Duration::from_secs(8));

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Quota {
    Blocks,
    BlockBytes,
    Attestations,
    SyncMessages,
    /// Records, region changes, exits and credential changes. They come in bursts, so they have a quota apart.
    Announcements,
    /// Those records that are checked. Valid ones can pass this, so the relay is not blamed.
    Records,
    /// The validators in records and region changes. Nor is a relay blamed for these.
    NamedValidators,
    OtherGossip,
    /// Subscriptions, and gossipsub's own messages.
    ControlBytes,
    /// Gossip that an honest peer on another branch could have relayed.
    Doubts,
    GossipBytes,
    Requests,
    BlocksServed,
    RecordRequests,
    RecordBytesServed,
    TreeMessages,
    TreeBytes,
    /// An invalid message uses this up by [`INVALID`], and one past a quota by [`EXCESSIVE`].
    Patience,
}

pub(crate) const INVALID: u64 = 250;
pub(crate) const EXCESSIVE: u64 = 1;

impl Quota {
    /// How much may be used at once, and the time in which that much comes back.
    fn allowance(
        self,
        Scale {
            slot,
            validators,
            slots_per_epoch,
        }: Scale,
    ) -> (u64, Duration) {
        let second = Duration::from_secs(1);
        match self {
            Self::Blocks => (256, slot),
            Self::Attestations => (8192 + 4 * validators / slots_per_epoch, slot),
            Self::SyncMessages => (4096, slot),
            Self::Announcements => (1 << 14, second * 8),
            Self::NamedValidators => (8192 + 2 * validators, slot),
            Self::ControlBytes => (16 << 20, slot),
            Self::Records => (256, slot),
            Self::Doubts => (1024, slot),
            Self::OtherGossip => (1 << 13, slot),
            Self::BlockBytes | Self::GossipBytes => (64 << 20, slot),
            Self::Requests => (128, second * 2),
            Self::BlocksServed => (4096, second * 2),
            Self::RecordRequests => (16, second * 2),
            Self::RecordBytesServed => (32 << 20, second * 10),
            Self::TreeMessages => (1024, slot),
            Self::TreeBytes => (32 << 20, slot),
            Self::Patience => (1000, second * 100),
        }
    }
}

/// What honest traffic grows with.
#[derive(Clone, Copy)]
struct Scale {
    slot: Duration,
    validators: u64,
    slots_per_epoch: u64,
}

pub(crate) struct Ledger {
    scale: Scale,
    /// When all that has been used of a quota will have come back.
    restored_at: HashMap<(PeerId, Quota), Instant>,
    handshakes: HashMap<IpAddr, Instant>,
    banned_peers: HashMap<PeerId, Instant>,
    /// Each entry here and in `blame` has the time at which it is forgotten.
    addresses: HashMap<PeerId, (Option<IpAddr>, Instant)>,
    blame: HashMap<IpAddr, (u32, Instant)>,
    pub(crate) trusted: HashSet<PeerId>,
}

/// What counts as one address. `None` for 127.0.0.1, which a devnet's processes share where a system has no other.
pub(crate) fn source(ip: IpAddr) -> Option<IpAddr> {
    match ip.to_canonical() {
        IpAddr::V4(Ipv4Addr::LOCALHOST) => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// False, with nothing used, if there is not this much left.
fn draw(
    restored_at: &mut Instant,
    amount: u64,
    (allowance, period): (u64, Duration),
    now: Instant,
) -> bool {
    let later =
        now.max(*restored_at) + period.mul_f64(amount.min(2 * allowance) as f64 / allowance as f64);
    let fits = later <= now + period;
    if fits {
        *restored_at = later;
    }
    fits
}

impl Ledger {
    pub(crate) fn new(slot: Duration) -> Self {
        let (restored_at, handshakes, banned_peers, addresses, blame, trusted) = Default::default();
        // Mainnet's, until the registry is known.
        let scale = Scale {
            slot,
            validators: 1 << 20,
            slots_per_epoch: 32,
        };
        Self {
            scale,
            restored_at,
            handshakes,
            banned_peers,
            addresses,
            blame,
            trusted,
        }
    }

    pub(crate) fn set_registry(&mut self, validators: u64, slots_per_epoch: u64) {
        self.scale = Scale {
            validators,
            slots_per_epoch,
            ..self.scale
        };
    }

    pub(crate) fn spend(&mut self, peer: PeerId, quota: Quota, amount: u64, now: Instant) -> bool {
        let restored_at = self.restored_at.entry((peer, quota)).or_insert(now);
        draw(restored_at, amount, quota.allowance(self.scale), now) || self.trusted.contains(&peer)
    }

    pub(crate) fn allows_handshake(&mut self, source: IpAddr, now: Instant) -> bool {
        !self.is_source_banned(source)
            && draw(
                self.handshakes.entry(source).or_insert(now),
                1,
                HANDSHAKES,
                now,
            )
    }

    pub(crate) fn note_address(&mut self, peer: PeerId, ip: IpAddr, now: Instant) {
        self.addresses
            .insert(peer, (source(ip), now + ADDRESS_MEMORY));
    }

    /// False for a peer that left so long ago that its address can no longer be blamed for it.
    pub(crate) fn remembers(&self, peer: &PeerId) -> bool {
        self.addresses.contains_key(peer)
    }

    pub(crate) fn blame(&mut self, peer: PeerId, amount: u32, now: Instant) {
        if let Some((Some(source), _)) = self
            .addresses
            .get(&peer)
            .filter(|_| !self.trusted.contains(&peer))
        {
            let (sum, until) = self.blame.entry(*source).or_insert((0, now));
            (*sum, *until) = (sum.saturating_add(amount), now + BAN);
        }
    }

    /// False if the peer was banned already.
    pub(crate) fn ban(&mut self, peer: PeerId, now: Instant) -> bool {
        let is_new = self.banned_peers.insert(peer, now + BAN).is_none();
        if is_new {
            self.blame(peer, BLAME_FOR_A_BAN, now);
        }
        is_new
    }

    pub(crate) fn is_banned(&self, peer: &PeerId) -> bool {
        self.banned_peers.contains_key(peer)
            || self
                .addresses
                .get(peer)
                .is_some_and(|(source, _)| source.is_some_and(|it| self.is_source_banned(it)))
    }

    fn is_source_banned(&self, source: IpAddr) -> bool {
        self.blame
            .get(&source)
            .is_some_and(|(sum, _)| *sum >= BLAME_PER_ADDRESS)
    }

    pub(crate) fn forget_expired(&mut self, now: Instant) {
        self.restored_at.retain(|_, at| *at > now);
        self.handshakes.retain(|_, at| *at > now);
        self.banned_peers.retain(|_, until| *until > now);
        self.addresses.retain(|_, (_, until)| *until > now);
        self.blame.retain(|_, (_, until)| *until > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_runs_out_for_one_peer_and_comes_back() {
        let mut ledger = Ledger::new(Duration::from_secs(8));
        let start = Instant::now();
        let [one, other] = [(); 2].map(|()| PeerId::random());
        let mut spend = |peer, amount, seconds| {
            ledger.spend(
                peer,
                Quota::TreeMessages,
                amount,
                start + Duration::from_secs(seconds),
            )
        };
        assert_eq!(
            [spend(one, 1024, 0), spend(one, 1, 0), spend(other, 1, 0)],
            [true, false, true]
        );
        assert_eq!(
            [
                spend(one, 129, 1),
                spend(one, 128, 1),
                spend(one, u64::MAX, 100)
            ],
            [false, true, false]
        );
    }

    #[test]
    fn new_peer_ids_and_ipv6_suffixes_do_not_escape_a_ban_and_it_ends() {
        let mut ledger = Ledger::new(Duration::from_secs(1));
        let now = Instant::now();
        let ip = |suffix: u16| IpAddr::from([0xfd00, 0, 0, 1, 0, 0, 0, suffix]);
        let offend = |number| {
            let peer = PeerId::random();
            ledger.note_address(peer, ip(number), now);
            ledger.blame(peer, 3, now);
            ledger.is_banned(&peer)
        };
        assert_eq!((1..20).map(offend).position(|is_banned| is_banned), Some(7));
        assert!(!ledger.allows_handshake(ip(0), now));
        ledger.forget_expired(now + BAN);
        assert_eq!(
            (0..100)
                .filter(|_| ledger.allows_handshake(ip(0), now + BAN))
                .count(),
            32
        );
    }
}
