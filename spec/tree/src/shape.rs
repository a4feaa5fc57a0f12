//! A tree's geometry, which depends only on the validator count and the fanout.

use std::ops::Range;

use types::Config;
use types::constants::{MAX_FANOUT, MIN_FANOUT};

use crate::REPRESENTATIVES;

/// Level 0 holds the leaf committees, one for each leaf group.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, ssz_derive::Encode, ssz_derive::Decode,
)]
pub struct CommitteeId {
    pub level: u8,
    pub index: u32,
}

impl CommitteeId {
    pub fn leaf(group: u32) -> Self {
        Self { level: 0, index: group }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shape {
    validators: u32,
    /// Child committees per parent: `m / 16`.
    arity: u32,
    /// Committees per level, leaves first.
    widths: Vec<u32>,
}

impl Shape {
    /// `None` without validators, or for a fanout that is not a multiple of 16 from 32 to 4096.
    pub fn new(validators: u32, fanout: u64) -> Option<Self> {
        if validators == 0 || !types::is_valid_fanout(fanout) {
            return None;
        }
        let (fanout, arity) = (fanout as u32, fanout as u32 / REPRESENTATIVES as u32);
        let parents = |width: &u32| (*width > arity).then(|| width.div_ceil(arity));
        Some(Self {
            validators,
            arity,
            widths: std::iter::successors(Some(validators.div_ceil(fanout)), parents).collect(),
        })
    }

    /// The number of committees on each level, leaves first.
    pub fn widths(&self) -> &[u32] {
        &self.widths
    }

    /// The levels of committees, plus the proposer.
    pub fn depth(&self) -> usize {
        self.widths.len() + 1
    }

    /// The level whose committees publish on gossip.
    pub fn top_level(&self) -> u8 {
        (self.widths.len() - 1) as u8
    }

    fn width(&self, level: u8) -> u32 {
        self.widths.get(usize::from(level)).copied().unwrap_or(0)
    }

    pub fn contains(&self, committee: CommitteeId) -> bool {
        committee.index < self.width(committee.level)
    }

    pub fn level(&self, level: u8) -> impl Iterator<Item = CommitteeId> + use<> {
        (0..self.width(level)).map(move |index| CommitteeId { level, index })
    }

    /// `None` on the top level.
    pub fn parent(&self, CommitteeId { level, index }: CommitteeId) -> Option<CommitteeId> {
        (level < self.top_level()).then(|| CommitteeId { level: level + 1, index: index / self.arity })
    }

    /// Empty for a leaf committee.
    pub fn children(&self, committee: CommitteeId) -> impl Iterator<Item = CommitteeId> + use<> {
        let (level, first) = (committee.level.saturating_sub(1), committee.index.saturating_mul(self.arity));
        let end =
            if committee.level == 0 { 0 } else { first.saturating_add(self.arity).min(self.width(level)) };
        (first..end).map(move |index| CommitteeId { level, index })
    }

    /// The stretch of the shuffled validators that a committee covers; empty if there is no such committee.
    pub fn span(&self, committee: CommitteeId) -> Range<usize> {
        if !self.contains(committee) {
            return 0..0;
        }
        let (groups, groups_below) =
            (u64::from(self.width(0)), u64::from(self.arity).pow(committee.level.into()));
        let boundary = |index: u32| {
            (u64::from(self.validators) * groups.min(u64::from(index) * groups_below) / groups) as usize
        };
        boundary(committee.index)..boundary(committee.index + 1)
    }

    /// How long after the slot's start a level's seats must send. The levels share the middle
    /// third. The leaves get two shares: when a block is missed, the votes are signed in theirs.
    pub fn deadline_ms(&self, level: u8, slot_duration_ms: u64) -> u64 {
        let shares = self.depth() as u64;
        slot_duration_ms.saturating_mul(shares + u64::from(level) + 2) / (3 * shares)
    }
}

/// The configured fanout or, if that is zero, the one that is fastest in the paper's cost model.
pub fn choose_fanout(validators: u32, config: &Config) -> u64 {
    if config.wonderboom_fanout != 0 {
        return config.wonderboom_fanout;
    }
    let fanouts = (MIN_FANOUT..=MAX_FANOUT).step_by(REPRESENTATIVES);
    let costs =
        fanouts.filter_map(|fanout| Some((modelled_ns(&Shape::new(validators, fanout)?, config), fanout)));
    costs.min().map_or(MIN_FANOUT, |(_, fanout)| fanout)
}

/// The time from a block's arrival to the next proposer's result, if every seat verifies every
/// message. With 64-bit costs and a 32-bit count, no term comes near 128 bits.
fn modelled_ns(shape: &Shape, config: &Config) -> u128 {
    let [verify, add_key, add_signature, hop, cores] = [
        config.wonderboom_cost_verify_ns,
        config.wonderboom_cost_add_key_ns,
        config.wonderboom_cost_add_signature_ns,
        config.wonderboom_cost_hop_ns,
        config.wonderboom_cost_cores.max(1),
    ]
    .map(u128::from);
    let (validators, arity, seats) =
        (u128::from(shape.validators), u128::from(shape.arity), REPRESENTATIVES as u128);
    let fanout = arity * seats;
    let block_check = validators * add_key + verify;
    let leaf = fanout * (verify + add_signature);
    let above = (1..shape.depth() as u32).map(|height| {
        fanout * verify + arity * add_signature + validators.min(fanout * arity.pow(height)) * seats * add_key
    });
    (block_check + leaf + above.sum::<u128>()) / cores + hop * shape.depth() as u128
}
