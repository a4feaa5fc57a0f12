//! The paper's reward rule: a validator earns a slot if any of its votes in that slot's window was
//! included.
//!
//! This crate says which slots are earned, and knows nothing of states, epochs or balances. Slots
//! are plain numbers, and `active_slots` is the range of them in which a validator is active.
//!
//! See "Window rewards" in `spec/wonderboom/beacon-chain.md`.
#![deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)]

mod deprecated;

use std::ops::Range;

use bitmap::BitSet;
use safe_arith::{ArithError, SafeArith};

/// Windows of `k` slots, from a first slot on.
#[derive(Debug, Clone, Copy)]
pub struct Windows {
    k: u64,
    first_slot: u64,
    is_sliding: bool,
}

impl Windows {
    /// A vote covers its slot and the `k - 1` after it.
    pub fn sliding(k: u64, first_slot: u64) -> Self {
        Self {
            k,
            first_slot,
            is_sliding: true,
        }
    }

    /// A vote covers the window that holds its slot, windows being counted from `first_slot`.
    pub fn fixed(k: u64, first_slot: u64) -> Self {
        Self {
            k,
            first_slot,
            is_sliding: false,
        }
    }

    /// The slots whose votes cover `slot`.
    pub fn get_window(&self, slot: u64) -> Result<Range<u64>, ArithError> {
        if self.is_sliding {
            let end = slot.safe_add(1)?;
            return Ok(end.saturating_sub(self.k)..end);
        }
        let start = slot.safe_sub(slot.safe_sub(self.first_slot)?.safe_rem(self.k)?)?;
        Ok(start..start.safe_add(self.k)?)
    }

    /// Whether `slot`, whose `window` this is, is covered without a vote. That is so if the
    /// validator was active for only a part of the window.
    pub fn is_excused(&self, slot: u64, window: &Range<u64>, active_slots: &Range<u64>) -> bool {
        if self.is_sliding {
            // The window reaches back before the validator's first chance to vote.
            slot.saturating_add(1)
                < active_slots
                    .start
                    .max(self.first_slot)
                    .saturating_add(self.k)
        } else {
            active_slots.start > window.start || active_slots.end < window.end
        }
    }

    /// Those of the `validators` that do not earn `slot`. `active_slots` is by validator, and
    /// `included` gives those whose vote for a slot is on the chain.
    pub fn uncovered_validators<'a>(
        &self,
        slot: u64,
        validators: &BitSet,
        active_slots: &[Range<u64>],
        included: impl Fn(u64) -> Option<&'a BitSet>,
    ) -> Result<BitSet, ArithError> {
        let window = self.get_window(slot)?;
        let mut voters = BitSet::empty(active_slots.len());
        window
            .clone()
            .filter_map(included)
            .for_each(|set| voters.union_with(set));
        let is_due = |index: &usize| {
            active_slots
                .get(*index)
                .is_some_and(|active_slots| !self.is_excused(slot, &window, active_slots))
        };
        Ok(BitSet::from_members(
            active_slots.len(),
            validators.difference(&voters).iter().filter(is_due),
        ))
    }
}
