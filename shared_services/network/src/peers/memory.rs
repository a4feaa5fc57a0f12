//! Limits on the memory that peers can fill, such that none of them can starve the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use libp2p::PeerId;

/// Accounts for the memory that peers share for one purpose.
///
/// A peer may always hold `guaranteed` bytes. Beyond that, it may hold no more than it leaves free
/// of the `capacity`.
#[derive(Debug, Clone)]
pub(crate) struct MemoryPool(Arc<Mutex<Usage>>);

#[derive(Debug)]
struct Usage {
    capacity: usize,
    guaranteed: usize,
    used: usize,
    by_peer: HashMap<PeerId, usize>,
}

/// A peer's bytes in a pool, which are released when this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    pool: MemoryPool,
    peer: PeerId,
    bytes: usize,
}

impl Usage {
    fn fits(&self, peer: &PeerId, bytes: usize) -> bool {
        let held = self
            .by_peer
            .get(peer)
            .copied()
            .unwrap_or(0)
            .saturating_add(bytes);
        let used = self.used.saturating_add(bytes);
        held <= self.guaranteed || held <= self.capacity.saturating_sub(used)
    }
}

impl MemoryPool {
    pub(crate) fn new(capacity: usize, guaranteed: usize) -> Self {
        Self(Arc::new(Mutex::new(Usage {
            capacity,
            guaranteed,
            used: 0,
            by_peer: HashMap::new(),
        })))
    }

    /// Whether the peer could reserve this many more bytes.
    pub(crate) fn fits(&self, peer: PeerId, bytes: usize) -> bool {
        self.lock().fits(&peer, bytes)
    }

    /// A reservation of no bytes, which can then grow.
    pub(crate) fn empty_reservation(&self, peer: PeerId) -> Reservation {
        Reservation {
            pool: self.clone(),
            peer,
            bytes: 0,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Usage> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reservation {
    /// Reserves more bytes. If the peer may not hold that many, reserves none and returns false.
    pub(crate) fn try_grow(&mut self, bytes: usize) -> bool {
        let mut usage = self.pool.lock();
        let fits = usage.fits(&self.peer, bytes);
        if fits && bytes > 0 {
            *usage.by_peer.entry(self.peer).or_default() += bytes;
            usage.used += bytes;
            self.bytes += bytes;
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut usage = self.pool.lock();
        usage.used -= self.bytes;
        if let Some(held) = usage.by_peer.get_mut(&self.peer) {
            *held -= self.bytes;
            if *held == 0 {
                usage.by_peer.remove(&self.peer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_flooder_gets_half_of_what_is_left_and_a_newcomer_its_own_share() {
        let pool = MemoryPool::new(1024, 16);
        let flood = || {
            let mut reservation = pool.empty_reservation(PeerId::random());
            while reservation.try_grow(1) {}
            reservation
        };
        let reservations: Vec<_> = std::iter::repeat_with(flood).take(9).collect();
        let sizes: Vec<_> = reservations
            .iter()
            .map(|reservation| reservation.bytes)
            .collect();
        assert_eq!(sizes, [512, 256, 128, 64, 32, 16, 16, 16, 16]);
        drop(reservations);
        assert_eq!(flood().bytes, 512);
        assert!(pool.lock().by_peer.is_empty());
    }
}
