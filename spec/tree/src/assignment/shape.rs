//! A tree's geometry, which depends only on the validator count and the fanout.

use std::ops::Range;

/// `REPRESENTATIVES_PER_COMMITTEE` as a `usize`: how many seats of a committee aggregate and
/// forward. It is exact if representatives are public, and the mean if they are secret.
pub const REPRESENTATIVES: usize = types::constants::REPRESENTATIVES_PER_COMMITTEE as usize;

/// Names one committee of a tree.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, ssz_derive::Encode, ssz_derive::Decode,
)]
pub struct CommitteeId {
    /// Level 0 holds the leaf committees, one for each leaf group.
    pub level: u8,
    /// The committee's index within its level.
    pub index: u32,
}

impl CommitteeId {
    /// The committee of a leaf group.
    pub fn leaf(group: u32) -> Self {
        Self {
            level: 0,
            index: group,
        }
    }
}

/// The levels of a tree, and the validators under each committee, as ranges of the shuffling.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shape {
    validators: u32,
    /// Child committees per parent: the fanout divided by 16.
    arity: u32,
    /// Committees per level, leaves first.
    widths: Vec<u32>,
}

impl Shape {
    /// The shape for a number of validators. `None` if that is zero, or if the fanout is not a
    /// multiple of 16 from 32 to 4096.
    pub fn new(validators: u32, fanout: u64) -> Option<Self> {
        if validators == 0 || !types::is_valid_fanout(fanout) {
            return None;
        }
        let arity = (fanout as usize / REPRESENTATIVES) as u32;
        Some(Self {
            validators,
            arity,
            widths: compute_widths(validators, fanout as u32),
        })
    }

    /// The number of validators in the tree.
    pub fn validators(&self) -> u32 {
        self.validators
    }

    /// The paper's `m`: the most messages that a public representative receives.
    pub fn fanout(&self) -> u64 {
        u64::from(self.arity).saturating_mul(REPRESENTATIVES as u64)
    }

    /// The number of committees on each level, leaves first.
    pub fn widths(&self) -> &[u32] {
        &self.widths
    }

    /// The levels of committees, plus the proposer.
    pub fn depth(&self) -> usize {
        self.widths.len().saturating_add(1)
    }

    /// The level whose committees publish on gossip.
    pub fn top_level(&self) -> u8 {
        self.widths.len().saturating_sub(1) as u8
    }

    fn width(&self, level: u8) -> u32 {
        self.widths.get(usize::from(level)).copied().unwrap_or(0)
    }

    /// Whether the tree has this committee.
    pub fn contains(&self, committee: CommitteeId) -> bool {
        committee.index < self.width(committee.level)
    }

    /// The committees on one level.
    pub fn get_committees(&self, level: u8) -> impl Iterator<Item = CommitteeId> + use<> {
        (0..self.width(level)).map(move |index| CommitteeId { level, index })
    }

    /// Every committee, leaves first.
    pub fn committees(&self) -> impl Iterator<Item = CommitteeId> {
        (0..=self.top_level()).flat_map(|level| self.get_committees(level))
    }

    /// The committee that this one reports to; `None` on the top level.
    pub fn parent(&self, CommitteeId { level, index }: CommitteeId) -> Option<CommitteeId> {
        let level = level
            .checked_add(1)
            .filter(|level| *level <= self.top_level())?;
        Some(CommitteeId {
            level,
            index: index.checked_div(self.arity)?,
        })
    }

    /// The committees that report to this one; none for a leaf committee.
    pub fn get_children(
        &self,
        committee: CommitteeId,
    ) -> impl Iterator<Item = CommitteeId> + use<> {
        let level = committee.level.saturating_sub(1);
        let first = committee.index.saturating_mul(self.arity);
        let end = if committee.level == 0 {
            0
        } else {
            first.saturating_add(self.arity).min(self.width(level))
        };
        (first..end).map(move |index| CommitteeId { level, index })
    }

    /// The leaf groups that a committee covers; none if there is no such committee.
    pub fn groups_under(&self, committee: CommitteeId) -> Range<u32> {
        if !self.contains(committee) {
            return 0..0;
        }
        let groups_each = u64::from(self.arity).saturating_pow(committee.level.into());
        let boundary = |index: u32| {
            u64::from(self.width(0)).min(groups_each.saturating_mul(index.into())) as u32
        };
        boundary(committee.index)..boundary(committee.index.saturating_add(1))
    }

    /// The range of the shuffling that a committee covers; empty if there is no such committee.
    pub fn get_span(&self, committee: CommitteeId) -> Range<usize> {
        let boundary = |group: u32| {
            let scaled = u64::from(self.validators).saturating_mul(group.into());
            scaled.checked_div(self.width(0).into()).unwrap_or(0) as usize
        };
        let groups = self.groups_under(committee);
        boundary(groups.start)..boundary(groups.end)
    }

    /// The time into the slot by which a level's representatives must send. The levels share the
    /// middle third of the slot. The leaves get two shares, because when a block is missed the
    /// votes are also signed in that time.
    pub fn compute_deadline_ms(&self, level: u8, slot_duration_ms: u64) -> u64 {
        let shares = self.depth() as u64;
        let elapsed = shares.saturating_add(level.into()).saturating_add(2);
        slot_duration_ms
            .saturating_mul(elapsed)
            .checked_div(shares.saturating_mul(3))
            .unwrap_or(0)
    }
}

/// The number of committees on each level, leaves first.
fn compute_widths(validators: u32, fanout: u32) -> Vec<u32> {
    let arity = (fanout as usize / REPRESENTATIVES) as u32;
    let parents = |width: &u32| (*width > arity).then(|| width.div_ceil(arity));
    std::iter::successors(Some(validators.div_ceil(fanout)), parents).collect()
}

/// A value for each committee of a tree.
#[derive(Debug, Default)]
pub(crate) struct PerCommittee<T>(Vec<Vec<T>>);

impl<T> PerCommittee<T> {
    pub(crate) fn new(shape: &Shape, value: impl Fn(CommitteeId) -> T) -> Self {
        Self(
            (0..=shape.top_level())
                .map(|level| shape.get_committees(level).map(&value).collect())
                .collect(),
        )
    }

    pub(crate) fn get(&self, CommitteeId { level, index }: CommitteeId) -> Option<&T> {
        self.0.get(usize::from(level))?.get(index as usize)
    }
}
