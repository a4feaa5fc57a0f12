//! The earlier names of items that have been renamed or moved.

use std::ops::Range;
use std::sync::Arc;

use types::{Config, Slot, ValidatorIndex, VoteAggregate, VoteData};

use crate::{
    Aggregator, ChainView, CommitteeId, KeyedTree, Packer, Refusal, Report, SeatBits, SeatProof,
    Shape, StateView, Tree, TreeBasis, compute_fanout, get_tree, lab,
};

// A type alias cannot stand for a trait, or for an enum in a `use` of its variants. These are
// re-exports, on which `#[deprecated]` has no effect.
#[doc(hidden)]
pub use crate::ChainView as Ledger;
#[doc(hidden)]
pub use crate::lab::{Rule, SignatureScheme};

/// The earlier name of [`SeatBits`].
#[deprecated(note = "use `SeatBits`")]
pub type Seats = SeatBits;

/// The earlier name of [`StateView`].
#[deprecated(note = "use `StateView`")]
pub type StateLedger<'a, P> = StateView<'a, P>;

/// The earlier name of [`compute_fanout`].
#[deprecated(note = "use `compute_fanout`")]
pub fn choose_fanout(validators: u32, config: &Config) -> u64 {
    compute_fanout(validators, config)
}

/// The earlier name of [`lab::pack_votes_with_rule`].
#[deprecated(note = "use `pack_votes`, or `lab::pack_votes_with_rule` for a baseline rule")]
pub fn pack_block<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    ledger: &impl ChainView,
    rule: Rule,
) -> Vec<VoteAggregate> {
    lab::pack_votes_with_rule(packers, ledger, rule)
}

impl Tree {
    /// The earlier name of [`get_tree`].
    #[deprecated(note = "use `get_tree`")]
    pub fn new(basis: Arc<TreeBasis>, slot: Slot) -> Self {
        get_tree(basis, slot)
    }

    /// The earlier name of [`Self::shuffling`].
    #[deprecated(note = "use `shuffling`")]
    pub fn row(&self) -> impl Iterator<Item = ValidatorIndex> {
        self.shuffling()
    }

    /// The earlier name of [`Self::get_seat_holders`].
    #[deprecated(note = "use `get_seat_holders`")]
    pub fn seats(&self, committee: CommitteeId) -> impl Iterator<Item = ValidatorIndex> {
        self.get_seat_holders(committee)
    }
}

impl Shape {
    /// The earlier name of [`Self::get_span`].
    #[deprecated(note = "use `get_span`")]
    pub fn span(&self, committee: CommitteeId) -> Range<usize> {
        self.get_span(committee)
    }

    /// The earlier name of [`Self::get_committees`].
    #[deprecated(note = "use `get_committees`")]
    pub fn level(&self, level: u8) -> impl Iterator<Item = CommitteeId> + use<> {
        self.get_committees(level)
    }

    /// The earlier name of [`Self::get_children`].
    #[deprecated(note = "use `get_children`")]
    pub fn children(&self, committee: CommitteeId) -> impl Iterator<Item = CommitteeId> + use<> {
        self.get_children(committee)
    }

    /// The earlier name of [`Self::compute_deadline_ms`].
    #[deprecated(note = "use `compute_deadline_ms`")]
    pub fn deadline_ms(&self, level: u8, slot_duration_ms: u64) -> u64 {
        self.compute_deadline_ms(level, slot_duration_ms)
    }

    /// The earlier name of [`Self::compute_tree_cost`].
    #[deprecated(note = "use `compute_tree_cost`")]
    pub fn modelled_ns(&self, config: &Config) -> u128 {
        self.compute_tree_cost(config)
    }
}

impl SeatProof {
    /// The earlier name of [`Self::is_selected`].
    #[deprecated(note = "use `is_selected`")]
    pub fn selects(&self) -> bool {
        self.is_selected()
    }
}

impl KeyedTree {
    /// The earlier name of [`Self::are_valid_selection_proofs`].
    #[deprecated(note = "use `are_valid_selection_proofs`")]
    pub fn are_genuine(&self, proofs: &[SeatProof]) -> Vec<bool> {
        self.are_valid_selection_proofs(proofs)
    }

    /// The earlier name of [`Self::are_representatives`].
    #[deprecated(note = "use `are_representatives`")]
    pub fn are_proven(&self, reports: &[Report]) -> Vec<bool> {
        self.are_representatives(reports)
    }
}

impl Aggregator {
    /// The earlier name of [`Self::add_known_data`].
    #[deprecated(note = "use `add_known_data`")]
    pub fn know(&mut self, data: VoteData) {
        self.add_known_data(data);
    }

    /// The earlier name of [`Self::check_report`].
    #[deprecated(note = "use `check_report`")]
    pub fn awaits(&mut self, report: &Report) -> Result<(), Refusal> {
        self.check_report(report)
    }
}

impl Packer {
    /// The earlier name of [`Self::update_slot_view`].
    #[deprecated(note = "use `update_slot_view`")]
    pub fn expect_block(&mut self, data: VoteData, is_undisputed: bool) {
        self.update_slot_view(data, is_undisputed);
    }
}
