//! Bodies of the routes that Wonderboom adds to a beacon node.

use serde::{Deserialize, Serialize};
use serde_utils::quoted_u64;
use types::{Gwei, Root, Slot, SlotCheckpoint, ValidatorIndex};

/// A beacon node's head, justified and finalized checkpoints.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finality {
    pub head: SlotCheckpoint,
    pub justified: SlotCheckpoint,
    pub finalized: SlotCheckpoint,
}

/// The canonical chain as it stood at one slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotSummary {
    pub slot: Slot,
    /// `None` for a missed slot.
    pub block_root: Option<Root>,
    pub proposer_index: Option<ValidatorIndex>,
    pub graffiti: Option<Root>,
    /// The stake whose vote for the slot before had been included.
    #[serde(with = "quoted_u64")]
    pub included_stake: Gwei,
    /// The stake that could have voted in the slot before: under Fulu, that slot's committees.
    #[serde(with = "quoted_u64")]
    pub active_stake: Gwei,
    pub justified_slot: Slot,
    pub finalized_slot: Slot,
    /// The number of aggregates in the block.
    #[serde(with = "quoted_u64")]
    pub vote_aggregates: u64,
    /// The size of the block's aggregates.
    #[serde(with = "quoted_u64")]
    pub vote_bytes: u64,
}
