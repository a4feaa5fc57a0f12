//! The harness's chain, reduced to the votes that its blocks have included.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash};

use anyhow::{Context, Result};
use state_processing::block::{decode_vote_signers, get_bitmap_budget};
use tree::{ChainView, Included};
use types::{BitSet, Root, Slot, SlotCheckpoint, VoteAggregate, VoteData};

/// The vote in `slot` for the block proposed `blocks_back` slots earlier. In the harness every
/// block ends up on the chain, even a late one.
pub(crate) fn vote(slot: Slot, blocks_back: u64) -> VoteData {
    let root = Root::left_padding_from(&slot.0.wrapping_sub(blocks_back).to_be_bytes());
    VoteData {
        target: SlotCheckpoint { slot, root },
        ..VoteData::default()
    }
}

fn is_matching(data: &VoteData) -> bool {
    *data == vote(data.target.slot, 0)
}

/// The bytes of a bitmap that has a random half of the validators.
fn incompressible_bytes(validators: usize) -> usize {
    bitmap::roaring::encode_bitmap(&BitSet::from_members(
        validators,
        (0..validators).step_by(2),
    ))
    .len()
}

/// How many incompressible bitmaps fit in a block.
pub(crate) fn lanes_per_block(validators: usize) -> usize {
    get_bitmap_budget(validators) / incompressible_bytes(validators)
}

/// The bitmap budget for a subtree of `part` validators. It has room for no more incompressible
/// bitmaps than the whole network's budget has.
pub(crate) fn scaled_budget(part: usize, validators: usize) -> usize {
    get_bitmap_budget(part).min(
        get_bitmap_budget(validators) * incompressible_bytes(part)
            / incompressible_bytes(validators),
    )
}

/// The votes included for one slot.
pub(crate) struct IncludedVotes {
    /// The validators with any vote included.
    pub(crate) included: BitSet,
    /// Those whose included vote is for the slot's own block.
    pub(crate) matching: BitSet,
}

/// The chain, as far as packing depends on it.
pub(crate) struct Chain {
    pub(crate) slot: Slot,
    pub(crate) budget: usize,
    pub(crate) everyone: BitSet,
    /// The slots whose votes can still be included.
    pub(crate) records: BTreeMap<Slot, IncludedVotes>,
    /// A digest of every included aggregate's slot, data and signers.
    pub(crate) decisions: DefaultHasher,
}

impl ChainView for Chain {
    fn slot(&self) -> Slot {
        self.slot
    }

    fn budget(&self) -> usize {
        self.budget
    }

    fn active(&self, _: Slot) -> Option<&BitSet> {
        Some(&self.everyone)
    }

    fn included(&self, data: &VoteData) -> Option<Included<'_>> {
        let record = self.records.get(&data.target.slot)?;
        let matching = is_matching(data);
        Some(Included {
            validators: if matching {
                &record.matching
            } else {
                &record.included
            },
            matching,
        })
    }
}

impl Chain {
    /// Records the votes of the block at `self.slot`.
    pub(crate) fn apply(&mut self, block: &[VoteAggregate]) -> Result<()> {
        let all_signers = decode_vote_signers(block, |_| Ok(&self.everyone))?;
        for (VoteAggregate { data, .. }, signers) in block.iter().zip(all_signers) {
            (self.slot, data, &signers).hash(&mut self.decisions);
            let record = self
                .records
                .get_mut(&data.target.slot)
                .context("a block has a vote for a closed slot")?;
            record.included.union_with(&signers);
            if is_matching(data) {
                record.matching.union_with(&signers);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_has_room_for_as_many_lanes_as_the_whole() {
        // 80,000 validators have 90,000 bytes, and two containers of 8200.
        for (validators, lanes) in [(80_000, 5), (1 << 20, 8)] {
            assert_eq!(lanes_per_block(validators), lanes);
            assert_eq!(
                scaled_budget(65_792, validators) / incompressible_bytes(65_792),
                lanes
            );
        }
    }
}
