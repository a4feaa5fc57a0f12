//! Dispatches to the fork choice in force, and switches at the fork: from [Fulu's] to that of
//! spec/wonderboom/fork-choice.md.
//!
//! [Fulu's]: https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/fork-choice.md

use std::collections::HashMap;

use anyhow::Result;
use fork_choice::{BlockSummary, BlockTree, Error, ForkChoice, FuluForkChoice};
use state_processing::State;
use types::{
    AttestationData, BeaconBlock, BitSet, Config, ForkName, Gwei, Preset, Root, Slot,
    SlotCheckpoint, VoteData,
};

/// The fork choice for the current slot. The clock selects it, so a node that syncs after the fork
/// applies Wonderboom's rule to Fulu's blocks too.
#[derive(Clone)]
pub(super) enum ActiveForkChoice<P> {
    Fulu(FuluForkChoice<P>),
    Wonderboom(ForkChoice),
}

/// A candidate parent for a new block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Parent {
    pub(crate) root: Root,
    /// The new block can become the head only if its justified checkpoint is at least at this slot.
    pub(super) must_justify: Slot,
}

macro_rules! either {
    ($fork_choice:expr, $store:ident => $call:expr) => {
        match $fork_choice {
            ActiveForkChoice::Fulu($store) => $call,
            ActiveForkChoice::Wonderboom($store) => $call,
        }
    };
}

impl<P: Preset> ActiveForkChoice<P> {
    pub(super) fn new(anchor: SlotCheckpoint, config: &Config, now: Slot) -> Self {
        match config.fork_name_at(now.max(anchor.slot).epoch::<P>()) {
            ForkName::Fulu => Self::Fulu(FuluForkChoice::get_forkchoice_store(anchor)),
            _ => Self::Wonderboom(ForkChoice::get_forkchoice_store(anchor)),
        }
    }

    pub(super) fn tree(&self) -> &BlockTree {
        either!(self, store => store.tree())
    }

    pub(super) fn justified(&self) -> SlotCheckpoint {
        either!(self, store => store.justified())
    }

    /// Identifies the justified state: its block, and the slot to which that block's state is
    /// advanced.
    pub(super) fn justified_state_key(&self) -> SlotCheckpoint {
        match self {
            Self::Fulu(store) => store.justified(),
            Self::Wonderboom(store) => SlotCheckpoint {
                slot: Slot(0),
                ..store.justified()
            },
        }
    }

    /// Returns the blocks that can no longer become canonical.
    pub(super) fn on_tick(&mut self, slot: Slot, config: &Config) -> Vec<BlockSummary> {
        let Self::Fulu(store) = self else {
            return Vec::new();
        };
        let abandoned = store.on_tick(slot);
        if config.fork_name_at(slot.epoch::<P>()) != ForkName::Fulu {
            *self = Self::Wonderboom(store.clone().upgrade_store(slot));
        }
        abandoned
    }

    /// Returns the blocks that can no longer become canonical.
    pub(super) fn on_block(
        &mut self,
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
        timely: bool,
        slot: Slot,
        justified_state: &State<P>,
    ) -> Result<Vec<BlockSummary>, Error> {
        match self {
            Self::Fulu(store) => store.on_block(root, block, post_state, timely, justified_state),
            Self::Wonderboom(store) => {
                store.on_executed_block(root, block, post_state, timely, slot)
            }
        }
    }

    pub(super) fn on_attestations(&mut self, data: &AttestationData, attesters: &BitSet) {
        match self {
            Self::Fulu(store) => store.on_attestation(data, attesters),
            Self::Wonderboom(store) => store.count_attestations(data.beacon_block_root, attesters),
        }
    }

    pub(super) fn on_votes(&mut self, data: VoteData, voters: &BitSet, slot: Slot) {
        if let Self::Wonderboom(store) = self {
            store.on_vote_data(data, voters, slot);
        }
    }

    pub(super) fn on_equivocation(&mut self, validators: &BitSet) {
        match self {
            Self::Fulu(store) => store.on_attester_slashing(validators),
            Self::Wonderboom(store) => store.on_equivocation(validators),
        }
    }

    /// Removes a block with an invalid payload and its descendants, and returns them.
    pub(super) fn on_invalid_block(&mut self, root: Root) -> Result<Vec<BlockSummary>, Error> {
        either!(self, store => store.on_invalid_block(root))
    }

    pub(super) fn get_head(&self, slot: Slot, justified_state: &State<P>) -> Root {
        match self {
            Self::Fulu(store) => store.get_head(justified_state),
            Self::Wonderboom(store) => store.get_head(slot, justified_state),
        }
    }

    /// The block whose justified checkpoint is the source of a vote for `root`.
    pub(super) fn get_source_block(
        &self,
        root: Root,
        slot: Slot,
        justified_state: &State<P>,
    ) -> Root {
        match self {
            Self::Fulu(_) => root,
            Self::Wonderboom(store) => store.get_source_block(root, slot, justified_state),
        }
    }

    pub(super) fn weights(&self, justified_state: &State<P>) -> HashMap<Root, Gwei> {
        match self {
            Self::Fulu(store) => store.weights(justified_state, true),
            Self::Wonderboom(store) => store.weights(justified_state),
        }
    }

    /// The blocks that a proposer tries to build on, best first. Each fork has its own rule for
    /// reorging a late block.
    pub(super) fn get_proposal_parents(
        &self,
        head: Root,
        head_state: &State<P>,
        slot: Slot,
        on_time: bool,
        justified_state: &State<P>,
    ) -> Result<Vec<Parent>> {
        let preferred = match self {
            Self::Fulu(store) => Parent {
                root: store.get_proposer_head(head, head_state, justified_state, on_time)?,
                must_justify: Slot(0),
            },
            Self::Wonderboom(store) => Parent {
                root: store.get_heaviest(slot, justified_state),
                must_justify: store.justified().slot,
            },
        };
        let mut parents = Vec::new();
        if preferred.root != head {
            parents.push(preferred);
        }
        parents.push(Parent {
            root: head,
            must_justify: Slot(0),
        });
        Ok(parents)
    }
}
