//! Whether a proposer under Fulu should build on the head, or reorg it.

use bitmap::BitSet;
use state_processing::{BlockError, State};
use types::{Gwei, Preset, Root, ValidatorIndex};

use super::{FuluForkChoice, calculate_committee_fraction};
use crate::{BlockSummary, Error};

impl<P: Preset> FuluForkChoice<P> {
    /// The parent for a block in the current slot: the head's parent if the head is weak, and came
    /// late or from an equivocating proposer. `on_time` says that the slot has only just begun.
    pub fn get_proposer_head(
        &self,
        head: Root,
        head_state: &State<P>,
        justified_state: &State<P>,
        on_time: bool,
    ) -> Result<Root, Error> {
        let Some(block) = self.tree.get(&head) else {
            return Ok(head);
        };
        let Some(details) = self.details.get(&head) else {
            return Ok(head);
        };
        let Some(parent) = self.tree.get(&block.parent) else {
            return Ok(head);
        };
        if block.slot.saturating_add(1) != self.slot {
            return Ok(head);
        }

        let weights = self.weights(justified_state, false);
        let get_weight = |root| weights.get(&root).copied().unwrap_or(0);
        let is_weak = self.is_head_weak(block, get_weight(head), head_state, justified_state)?;
        let is_head_late = !details.timely;
        let is_epoch_boundary = self.slot.0.is_multiple_of(P::SLOTS_PER_EPOCH);
        let is_ffg_competitive = block.justified == parent.justified;
        let is_safe_to_reorg = is_head_late
            && on_time
            && !is_epoch_boundary
            && is_ffg_competitive
            && self.is_finalization_ok(justified_state)
            && parent.slot.saturating_add(1) == block.slot
            && is_parent_strong(get_weight(parent.root), justified_state);
        let equivocated = self.is_proposer_equivocation(block, details.proposer);
        Ok(if is_weak && (is_safe_to_reorg || equivocated) {
            parent.root
        } else {
            head
        })
    }

    /// Equivocators in the head's slot count as its supporters, so that new evidence of
    /// equivocation cannot make a head weak.
    fn is_head_weak(
        &self,
        head: &BlockSummary,
        weight: Gwei,
        head_state: &State<P>,
        justified_state: &State<P>,
    ) -> Result<bool, BlockError> {
        let committees = head_state.committees(head.slot.epoch::<P>())?;
        let members = committees
            .iter()
            .filter(|(slot, ..)| *slot == head.slot)
            .flat_map(|(.., members)| members);
        let equivocators =
            BitSet::from_members(0, members.copied()).intersection(&self.votes.equivocating);
        let weight = weight.saturating_add(justified_state.get_stake(&equivocators)?);
        let threshold = justified_state.config().reorg_head_weight_threshold;
        Ok(weight < calculate_committee_fraction(justified_state, threshold))
    }

    fn is_finalization_ok(&self, justified_state: &State<P>) -> bool {
        let finalized = self.tree.finalized().slot.epoch::<P>();
        let epochs_since = self.get_current_store_epoch().0.saturating_sub(finalized.0);
        epochs_since <= justified_state.config().reorg_max_epochs_since_finalization
    }

    /// Whether the store has another block from `proposer` for the slot of `block`.
    fn is_proposer_equivocation(&self, block: &BlockSummary, proposer: ValidatorIndex) -> bool {
        self.tree
            .iter()
            .filter(|other| other.slot == block.slot && other.root != block.root)
            .filter_map(|other| self.details.get(&other.root))
            .any(|other| other.proposer == proposer)
    }
}

fn is_parent_strong<P: Preset>(weight: Gwei, justified_state: &State<P>) -> bool {
    let threshold = justified_state.config().reorg_parent_weight_threshold;
    weight > calculate_committee_fraction(justified_state, threshold)
}
