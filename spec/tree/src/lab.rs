//! Baseline rules and fake signatures, for experiments.

pub use crate::keyed::SignatureScheme;
pub use crate::packing::pack_votes_with_rule;

/// What seats forward and proposers pack. Nodes follow [`Rule::Full`]; the others are for comparison.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Algorithm 3 as printed: the largest aggregate alone.
    LargestOnly,
    /// The largest and a random one, which among a leaf committee's is never the largest. A block
    /// has these two for the slot before it.
    Paper,
    /// The largest and a random one, drawn among all. A block has as many as fit, for any open slot.
    #[default]
    Full,
}
