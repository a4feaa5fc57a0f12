//! The choices that the protocol leaves to a proposer.

use types::VoteAggregate;

/// Experiments give a node another one of these. The defaults are what an honest proposer does.
pub trait Proposer: Send + Sync {
    /// What goes in the block, out of what the packer found.
    fn choose_votes(&self, packed: Vec<VoteAggregate>) -> Vec<VoteAggregate> {
        packed
    }

    /// How far into a slot of this length the block is sent to peers; `None` for never.
    fn release_ms(&self, _slot_ms: u64) -> Option<u64> {
        Some(0)
    }
}

pub struct HonestProposer;

impl Proposer for HonestProposer {}
