//! Former names of released items. Each forwards to the current name.

use std::ops::Range;

use bitmap::BitSet;
use safe_arith::ArithError;

use crate::Windows;

impl Windows {
    /// The former name of [`Self::get_window`].
    #[deprecated(note = "use `get_window`")]
    pub fn covering(&self, slot: u64) -> Result<Range<u64>, ArithError> {
        self.get_window(slot)
    }

    /// The former name of [`Self::uncovered_validators`].
    #[deprecated(note = "use `uncovered_validators`")]
    pub fn losers<'a>(
        &self,
        slot: u64,
        validators: &BitSet,
        active_slots: &[Range<u64>],
        included: impl Fn(u64) -> Option<&'a BitSet>,
    ) -> Result<BitSet, ArithError> {
        self.uncovered_validators(slot, validators, active_slots, included)
    }
}
