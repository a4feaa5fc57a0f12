//! The votes that the harness's blocks have included.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash};

use anyhow::{Context, Result};
use state_processing::block::{bitmap_budget, decode_vote_signers};
use tree::{Included, Ledger};
use types::*;

/// The vote in `slot` for the block of so many slots before. Every block wins in the end, even a late one.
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
fn noise_bytes(validators: usize) -> usize {
    bitmap::roaring::encode(&BitSet::from_members(
        validators,
        (0..validators).step_by(2),
    ))
    .len()
}

/// How many such bitmaps fit in a block.
pub(crate) fn lanes_per_block(validators: usize) -> usize {
    bitmap_budget(validators) / noise_bytes(validators)
}

/// The budget for a part of a tree, with no more room for such bitmaps than the whole has.
pub(crate) fn scaled_budget(part: usize, validators: usize) -> usize {
    bitmap_budget(part).min(bitmap_budget(validators) * noise_bytes(part) / noise_bytes(validators))
}

/// The votes included for one slot.
pub(crate) struct Record {
    pub(crate) included: BitSet,
    pub(crate) matching: BitSet,
}

/// The chain, as far as packing depends on it.
pub(crate) struct Chain {
    pub(crate) slot: Slot,
    pub(crate) budget: usize,
    pub(crate) everyone: BitSet,
    pub(crate) records: BTreeMap<Slot, Record>,
    pub(crate) decisions: DefaultHasher,
}

impl Ledger for Chain {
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
    pub(crate) fn apply(&mut self, block: &[VoteAggregate]) -> Result<()> {
        for (VoteAggregate { data, .. }, signers) in block
            .iter()
            .zip(decode_vote_signers(block, |_| Ok(&self.everyone))?)
        {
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
                scaled_budget(65_792, validators) / noise_bytes(65_792),
                lanes
            );
        }
    }
}
