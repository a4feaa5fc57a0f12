//! The votes that the harness's blocks have included.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash};

use anyhow::{Context, Result};
use state_processing::block::{bitmap_budget, decode_vote_signers};
use tree::{Included, Ledger};
use types::*;

/// The root that a matching vote names, in any slot.
pub(crate) const BLOCK: Root = Root::repeat_byte(1);

/// The votes included for one slot.
pub(crate) struct Record {
    pub(crate) included: BitSet,
    pub(crate) matching: BitSet,
}

/// The chain, as far as packing depends on it.
pub(crate) struct Chain {
    pub(crate) slot: Slot,
    pub(crate) everyone: BitSet,
    pub(crate) records: BTreeMap<Slot, Record>,
    pub(crate) decisions: DefaultHasher,
}

impl Ledger for Chain {
    fn slot(&self) -> Slot {
        self.slot
    }

    fn budget(&self) -> usize {
        bitmap_budget(self.everyone.len())
    }

    fn active(&self, _: Slot) -> Option<&BitSet> {
        Some(&self.everyone)
    }

    fn included(&self, data: &VoteData) -> Option<Included<'_>> {
        let (record, matching) = (self.records.get(&data.target.slot)?, data.target.root == BLOCK);
        Some(Included { validators: if matching { &record.matching } else { &record.included }, matching })
    }
}

impl Chain {
    pub(crate) fn apply(&mut self, block: &[VoteAggregate]) -> Result<()> {
        for (VoteAggregate { data, .. }, signers) in
            block.iter().zip(decode_vote_signers(block, |_| Ok(&self.everyone))?)
        {
            (self.slot, data, &signers).hash(&mut self.decisions);
            let record =
                self.records.get_mut(&data.target.slot).context("a block has a vote for a closed slot")?;
            record.included.union_with(&signers);
            if data.target.root == BLOCK {
                record.matching.union_with(&signers);
            }
        }
        Ok(())
    }
}
