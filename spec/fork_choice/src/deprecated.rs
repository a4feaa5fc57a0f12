//! Former names of released items. Each forwards to the current name.

use bitmap::BitSet;
use state_processing::State;
use types::{AttestationData, BeaconBlock, Preset, Root, Slot, SlotCheckpoint};

// A trait cannot have a deprecated alias, so this name gives no warning.
#[doc(hidden)]
pub use crate::JustifiedBalances as Scale;
use crate::{BlockSummary, BlockTree, Error, ForkChoice, FuluForkChoice, JustifiedBalances};

impl BlockTree {
    /// The former name of [`Self::get_ancestor`].
    #[deprecated(note = "use `get_ancestor`")]
    pub fn ancestor(&self, root: &Root, slot: Slot) -> Option<Root> {
        self.get_ancestor(root, slot)
    }
}

impl ForkChoice {
    /// The former name of [`Self::get_forkchoice_store`].
    #[deprecated(note = "use `get_forkchoice_store`")]
    pub fn new(anchor: SlotCheckpoint) -> Self {
        Self::get_forkchoice_store(anchor)
    }

    /// The former name of [`Self::get_head`].
    #[deprecated(note = "use `get_head`")]
    pub fn head(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        self.get_head(current_slot, balances)
    }

    /// The former name of [`Self::get_heaviest`].
    #[deprecated(note = "use `get_heaviest`")]
    pub fn heaviest(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        self.get_heaviest(current_slot, balances)
    }

    /// The former name of [`Self::count_attestations`].
    #[deprecated(note = "use `count_attestations`")]
    pub fn on_attestations(&mut self, head: Root, attesters: &BitSet) {
        self.count_attestations(head, attesters)
    }
}

impl<P: Preset> FuluForkChoice<P> {
    /// The former name of [`Self::get_forkchoice_store`].
    #[deprecated(note = "use `get_forkchoice_store`")]
    pub fn new(block: SlotCheckpoint) -> Self {
        Self::get_forkchoice_store(block)
    }

    /// The former name of [`Self::on_block`].
    #[deprecated(note = "use `on_block`")]
    pub fn on_executed_block(
        &mut self,
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
        timely: bool,
        justified_state: &State<P>,
    ) -> Result<Vec<BlockSummary>, Error> {
        self.on_block(root, block, post_state, timely, justified_state)
    }

    /// The former name of [`Self::on_attestation`].
    #[deprecated(note = "use `on_attestation`")]
    pub fn on_attestations(&mut self, data: &AttestationData, attesters: &BitSet) {
        self.on_attestation(data, attesters)
    }

    /// The former name of [`Self::on_attester_slashing`].
    #[deprecated(note = "use `on_attester_slashing`")]
    pub fn on_equivocation(&mut self, validators: &BitSet) {
        self.on_attester_slashing(validators)
    }

    /// The former name of [`Self::get_head`].
    #[deprecated(note = "use `get_head`")]
    pub fn head(&self, justified_state: &State<P>) -> Root {
        self.get_head(justified_state)
    }

    /// The former name of [`Self::get_proposer_head`].
    #[deprecated(note = "use `get_proposer_head`")]
    pub fn proposer_head(
        &self,
        head: Root,
        head_state: &State<P>,
        justified_state: &State<P>,
        on_time: bool,
    ) -> Result<Root, Error> {
        self.get_proposer_head(head, head_state, justified_state, on_time)
    }

    /// The former name of [`Self::upgrade_store`].
    #[deprecated(note = "use `upgrade_store`")]
    pub fn into_wonderboom(self, fork_slot: Slot) -> ForkChoice {
        self.upgrade_store(fork_slot)
    }
}
