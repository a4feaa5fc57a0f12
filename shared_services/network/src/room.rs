//! Memory that peers share, and that none of them can take from the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use libp2p::PeerId;

/// A peer may always hold `own` bytes. Beyond that it may hold no more than it leaves free of `shared`.
#[derive(Debug, Clone)]
pub(crate) struct Room(Arc<Mutex<Holdings>>);

#[derive(Debug)]
struct Holdings {
    shared: usize,
    own: usize,
    used: usize,
    by_peer: HashMap<PeerId, usize>,
}

/// Bytes of a room, which go back when this is dropped.
#[derive(Debug)]
pub(crate) struct Lease {
    room: Room,
    peer: PeerId,
    bytes: usize,
}

impl Holdings {
    fn fits(&self, peer: &PeerId, bytes: usize) -> bool {
        let held = self
            .by_peer
            .get(peer)
            .copied()
            .unwrap_or(0)
            .saturating_add(bytes);
        held <= self.own || held <= self.shared.saturating_sub(self.used.saturating_add(bytes))
    }
}

impl Room {
    pub(crate) fn new(shared: usize, own: usize) -> Self {
        Self(Arc::new(Mutex::new(Holdings {
            shared,
            own,
            used: 0,
            by_peer: HashMap::new(),
        })))
    }

    pub(crate) fn fits(&self, peer: PeerId, bytes: usize) -> bool {
        self.lock().fits(&peer, bytes)
    }

    /// A lease of no bytes yet.
    pub(crate) fn lease(&self, peer: PeerId) -> Lease {
        Lease {
            room: self.clone(),
            peer,
            bytes: 0,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Holdings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Lease {
    /// False, with nothing taken, if the peer may not hold this much more.
    pub(crate) fn grow(&mut self, bytes: usize) -> bool {
        let mut holdings = self.room.lock();
        let fits = holdings.fits(&self.peer, bytes);
        if fits && bytes > 0 {
            *holdings.by_peer.entry(self.peer).or_default() += bytes;
            holdings.used += bytes;
            self.bytes += bytes;
        }
        fits
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut holdings = self.room.lock();
        holdings.used -= self.bytes;
        if let Some(held) = holdings.by_peer.get_mut(&self.peer) {
            *held -= self.bytes;
            if *held == 0 {
                holdings.by_peer.remove(&self.peer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_flooder_gets_half_of_what_is_left_and_a_newcomer_its_own_share() {
        let room = Room::new(1024, 16);
        let flood = || {
            let mut lease = room.lease(PeerId::random());
            while lease.grow(1) {}
            lease
        };
        let leases: Vec<_> = std::iter::repeat_with(flood).take(9).collect();
        let sizes: Vec<_> = leases.iter().map(|lease| lease.bytes).collect();
        assert_eq!(sizes, [512, 256, 128, 64, 32, 16, 16, 16, 16]);
        drop(leases);
        assert_eq!(flood().bytes, 512);
        assert!(room.lock().by_peer.is_empty());
    }
}
