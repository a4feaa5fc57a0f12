//! How much each peer may send and ask, and what becomes of one that misbehaves.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use libp2p::PeerId;

const BAN: Duration = Duration::from_secs(600);
/// A peer id is free, so an address that has had this many banned is banned itself.
const BANS_PER_ADDRESS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Quota {
    /// Attestations and sync committee messages, which come from every validator.
    SubnetMessages,
    OtherGossip,
    GossipBytes,
    Requests,
    BlocksServed,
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
    fn allowance(self, slot: Duration) -> (u64, Duration) {
        let second = Duration::from_secs(1);
        match self {
            Self::SubnetMessages => (1 << 17, slot),
            Self::OtherGossip => (1 << 13, slot),
            Self::GossipBytes => (64 << 20, slot),
            Self::Requests => (128, second * 2),
            Self::BlocksServed => (4096, second * 2),
            Self::RecordBytesServed => (32 << 20, second * 10),
            Self::TreeMessages => (1024, slot),
            Self::TreeBytes => (32 << 20, slot),
            Self::Patience => (1000, second * 100),
        }
    }
}

pub(crate) struct Ledger {
    slot: Duration,
    /// When all that has been used of a quota will have come back.
    restored_at: HashMap<(PeerId, Quota), Instant>,
    banned_peers: HashMap<PeerId, Instant>,
    /// How many of an address's peers have been banned, and when that is forgotten.
    offences: HashMap<IpAddr, (u32, Instant)>,
    pub(crate) trusted: HashSet<PeerId>,
}

/// Where a system has only this loopback address, a devnet's processes all share it.
pub(crate) fn is_shared(ip: IpAddr) -> bool {
    ip == Ipv4Addr::LOCALHOST
}

impl Ledger {
    pub(crate) fn new(slot: Duration) -> Self {
        let (restored_at, banned_peers, offences, trusted) = Default::default();
        Self { slot, restored_at, banned_peers, offences, trusted }
    }

    /// False, with nothing used, if the peer does not have this much left.
    pub(crate) fn spend(&mut self, peer: PeerId, quota: Quota, amount: u64, now: Instant) -> bool {
        let (allowance, period) = quota.allowance(self.slot);
        let restored_at = self.restored_at.entry((peer, quota)).or_insert(now);
        let later =
            now.max(*restored_at) + period.mul_f64(amount.min(2 * allowance) as f64 / allowance as f64);
        let fits = later <= now + period;
        if fits {
            *restored_at = later;
        }
        fits || self.trusted.contains(&peer)
    }

    pub(crate) fn ban(&mut self, peer: PeerId, addresses: impl IntoIterator<Item = IpAddr>, now: Instant) {
        if self.banned_peers.insert(peer, now + BAN).is_none() {
            for ip in addresses.into_iter().filter(|ip| !is_shared(*ip)).collect::<HashSet<_>>() {
                let (count, until) = self.offences.entry(ip).or_insert((0, now));
                (*count, *until) = (*count + 1, now + BAN);
            }
        }
    }

    pub(crate) fn is_banned(&self, peer: &PeerId) -> bool {
        self.banned_peers.contains_key(peer)
    }

    pub(crate) fn is_address_banned(&self, ip: IpAddr) -> bool {
        self.offences.get(&ip).is_some_and(|(count, _)| *count >= BANS_PER_ADDRESS)
    }

    pub(crate) fn forget_expired(&mut self, now: Instant) {
        self.restored_at.retain(|_, at| *at > now);
        self.banned_peers.retain(|_, until| *until > now);
        self.offences.retain(|_, (_, until)| *until > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_runs_out_for_one_peer_and_comes_back() {
        let (mut ledger, start, [one, other]) =
            (Ledger::new(Duration::from_secs(8)), Instant::now(), [(); 2].map(|()| PeerId::random()));
        let mut spend = |peer, amount, seconds| {
            ledger.spend(peer, Quota::TreeMessages, amount, start + Duration::from_secs(seconds))
        };
        assert_eq!([spend(one, 1024, 0), spend(one, 1, 0), spend(other, 1, 0)], [true, false, true]);
        assert_eq!([spend(one, 129, 1), spend(one, 128, 1), spend(one, u64::MAX, 100)], [false, true, false]);
    }

    #[test]
    fn an_address_is_banned_with_its_third_peer_and_not_for_good() {
        let (mut ledger, now, ip) =
            (Ledger::new(Duration::from_secs(1)), Instant::now(), IpAddr::from([127, 0, 0, 9]));
        let peers = [(); 3].map(|()| PeerId::random());
        let mut ban = |peer| {
            ledger.ban(peer, [ip, ip], now);
            ledger.is_address_banned(ip)
        };
        assert_eq!([peers[0], peers[0], peers[1], peers[2]].map(&mut ban), [false, false, false, true]);
        ledger.forget_expired(now + BAN);
        assert!(!ledger.is_address_banned(ip) && !ledger.is_banned(&peers[0]));
    }
}
