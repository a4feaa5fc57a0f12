//! The node's one extension point: the choices that the protocol leaves to a proposer.

use types::VoteAggregate;

/// A proposer's policy. The default methods do what spec/wonderboom/validator.md prescribes.
pub trait Proposer: Send + Sync {
    /// Selects the block's vote aggregates from those that were packed.
    fn choose_votes(&self, packed: Vec<VoteAggregate>) -> Vec<VoteAggregate> {
        packed
    }

    /// When to publish the block, in milliseconds into a slot of the given length. `None` means
    /// never.
    fn release_ms(&self, _slot_ms: u64) -> Option<u64> {
        Some(0)
    }
}

/// Includes every packed aggregate and publishes the block at once.
pub struct HonestProposer;

impl Proposer for HonestProposer {}
