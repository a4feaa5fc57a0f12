//! Balance-weighted sampling of validators, with replacement.

use std::ops::Range;

use types::ValidatorIndex;

/// A validator that is active in the tree's epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ssz_derive::Encode, ssz_derive::Decode)]
pub(crate) struct Member {
    pub(crate) index: u32,
    /// Effective balance, in increments.
    pub(crate) weight: u16,
}

/// A list of members with the running total of their weights.
#[derive(Debug, PartialEq)]
pub(super) struct CumulativeWeights {
    indices: Vec<u32>,
    /// The total weight before each member, and after the last.
    totals: Vec<u64>,
}

/// The members that a committee's seat holders are drawn from. Their total weight is not zero.
#[derive(Clone, Copy)]
pub(super) struct SeatWeights<'a> {
    list: &'a CumulativeWeights,
    /// The weight of the members before them in the list.
    offset: u64,
    total: u64,
}

impl CumulativeWeights {
    pub(super) fn new(members: impl Iterator<Item = Member>) -> Self {
        let mut indices = Vec::new();
        let mut totals = vec![0];
        let mut total = 0;
        for member in members {
            total = u64::from(member.weight).saturating_add(total);
            indices.push(member.index);
            totals.push(total);
        }
        Self { indices, totals }
    }

    pub(super) fn total(&self) -> u64 {
        self.totals.last().copied().unwrap_or(0)
    }

    /// All the members; `None` if they have no weight.
    pub(super) fn all(&self) -> Option<SeatWeights<'_>> {
        self.range(0..self.indices.len())
    }

    /// The members in a range of the list; `None` if they have no weight.
    pub(super) fn range(&self, range: Range<usize>) -> Option<SeatWeights<'_>> {
        let offset = *self.totals.get(range.start)?;
        let total = self.totals.get(range.end)?.checked_sub(offset)?;
        (total > 0).then_some(SeatWeights {
            list: self,
            offset,
            total,
        })
    }
}

impl SeatWeights<'_> {
    /// The member into whose share of the total weight `random` falls, modulo that total.
    pub(super) fn sample(&self, random: u64) -> Option<ValidatorIndex> {
        let CumulativeWeights { indices, totals } = self.list;
        let point = self.offset.checked_add(random.checked_rem(self.total)?)?;
        let member = totals
            .partition_point(|total| *total <= point)
            .checked_sub(1)?;
        let index = *indices.get(member)?;
        Some(ValidatorIndex(index.into()))
    }
}
