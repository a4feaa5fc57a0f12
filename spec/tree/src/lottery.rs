//! Drawing validators in proportion to their stake.

use std::ops::Range;

use types::ValidatorIndex;

use crate::basis::Member;

#[derive(Debug, PartialEq)]
pub(crate) struct Lottery {
    entrants: Vec<u32>,
    /// The total weight before each entrant, and after the last.
    totals: Vec<u64>,
}

impl Lottery {
    pub(crate) fn new(members: impl Iterator<Item = Member>) -> Self {
        let mut lottery = Self {
            entrants: Vec::new(),
            totals: vec![0],
        };
        let mut total = 0;
        for member in members {
            total = u64::from(member.weight).saturating_add(total);
            lottery.entrants.push(member.index);
            lottery.totals.push(total);
        }
        lottery
    }

    pub(crate) fn total(&self) -> u64 {
        self.totals.last().copied().unwrap_or(0)
    }

    pub(crate) fn draw(&self, random: u64) -> Option<ValidatorIndex> {
        self.draw_among(0..self.entrants.len(), random)
    }

    /// The one of these entrants on whose share of their weight `random` falls; `None` if they have none.
    pub(crate) fn draw_among(&self, entrants: Range<usize>, random: u64) -> Option<ValidatorIndex> {
        let before = self.totals.get(entrants.start)?;
        let after = self.totals.get(entrants.end)?;
        let point = before.checked_add(random.checked_rem(after.checked_sub(*before)?)?)?;
        let place = self
            .totals
            .partition_point(|total| *total <= point)
            .checked_sub(1)?;
        self.entrants
            .get(place)
            .map(|index| ValidatorIndex((*index).into()))
    }
}
