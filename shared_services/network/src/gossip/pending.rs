//! Messages that wait for validation, and the memory that they may take meanwhile.

use libp2p::{PeerId, gossipsub};

use super::topics::Topic;
use crate::peers::{MemoryPool, Reservation};

/// What a pending message takes in memory beside its own bytes.
const OVERHEAD_BYTES: usize = 512;

/// Identifies a received gossip message, which is not relayed until it has been validated.
///
/// Give it back through [`report_validation_result`](crate::Network::report_validation_result).
/// Until then, or until it is dropped, the message counts against its sender's share of memory.
#[derive(Debug)]
pub struct MessageId {
    pub(crate) id: gossipsub::MessageId,
    pub(crate) topic: Topic,
    /// The peer that relayed the message, which need not be its author.
    pub peer: PeerId,
    pub(crate) reservation: Option<Reservation>,
}

/// The memory for pending messages. Blocks have a pool of their own, so that other gossip cannot
/// crowd them out.
#[derive(Clone)]
pub(crate) struct PendingMemory {
    blocks: MemoryPool,
    other: MemoryPool,
}

impl Default for PendingMemory {
    fn default() -> Self {
        Self {
            blocks: MemoryPool::new(64 << 20, 2 << 20),
            other: MemoryPool::new(64 << 20, 256 << 10),
        }
    }
}

impl PendingMemory {
    /// The memory that a message of this length is charged.
    pub(super) fn bytes_for(len: usize) -> usize {
        len + OVERHEAD_BYTES
    }

    /// Whether the peer could reserve this many more bytes for blocks.
    pub(super) fn fits_blocks(&self, peer: PeerId, bytes: usize) -> bool {
        self.blocks.fits(peer, bytes)
    }

    /// Reserves the memory for a message of `len` bytes, unless the peer has used up its share.
    pub(crate) fn try_reserve(
        &self,
        peer: PeerId,
        topic: Topic,
        len: usize,
    ) -> Option<Reservation> {
        let pool = match topic {
            Topic::Block => &self.blocks,
            _ => &self.other,
        };
        let mut reservation = pool.empty_reservation(peer);
        reservation
            .try_grow(Self::bytes_for(len))
            .then_some(reservation)
    }
}
