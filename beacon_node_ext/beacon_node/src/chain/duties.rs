//! What validators ask of the chain: what to vote for, who proposes, and a block to sign.

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use api::ProposerDuty;

use fork_choice::BlockSummary;

use tree::MAX_VOTE_DATA;
use types::*;

use super::active_fork_choice::Parent;
use super::{ChainView, PartialBlock, SlotPhase, Tick};

impl<P: Preset> ChainView<P> {
    /// The votes that this slot could have for the latest blocks here.
    pub(crate) fn known_votes(&self, slot: Slot) -> Vec<VoteData> {
        let mut blocks: Vec<_> = self
            .tree
            .iter()
            .filter(|block| block.slot <= slot)
            .collect();
        blocks.sort_by_key(|block| (block.root != self.head().root, Reverse(block.slot)));
        // On the chain, the first source has the zero root.
        let source = |block: &BlockSummary| {
            let holder = self
                .fork_choice
                .source_block(block.root, slot, &self.justified_state);
            let justified = self.tree.get(&holder).unwrap_or(block).justified;
            if justified.slot == Slot(0) {
                SlotCheckpoint::default()
            } else {
                justified
            }
        };
        let votes = blocks.iter().map(|block| VoteData {
            source: source(block),
            target: SlotCheckpoint {
                slot,
                root: block.root,
            },
        });
        votes.take(MAX_VOTE_DATA - 1).collect()
    }

    /// Does ahead of `slot` what does not depend on its block.
    pub(crate) fn prepare(&self, slot: Slot) -> Result<()> {
        self.advance(self.head().root, slot).map(drop)
    }

    /// Does the epoch transition ahead of `first`, an epoch's first slot, if the block of the slot before is in.
    pub(crate) fn prepare_epoch(&self, first: Slot) -> Result<()> {
        if self.head().slot.saturating_add(1) == first {
            self.prepare(first)
        } else {
            Ok(())
        }
    }

    /// The head, which must be fit to sign for in `slot`.
    fn verified_head(&self, slot: Slot) -> Result<Root> {
        let head = self.head();
        ensure!(
            head.slot <= slot,
            "the head is at slot {}, past slot {slot}",
            head.slot
        );
        ensure!(!self.is_optimistic(head.root), OptimisticHead);
        Ok(head.root)
    }

    /// An honest validator's vote in `slot`, if its head is `root`.
    pub(crate) fn get_vote_for(&self, root: Root, slot: Slot) -> Result<VoteData> {
        let holder = self
            .fork_choice
            .source_block(root, slot, &self.justified_state);
        // After the fork, empty slots change no checkpoint. A Fulu block's state has yet to be upgraded.
        let source = match &self.state_after(holder)?.wonderboom {
            Some(votes) => votes.justified(),
            None => self.advance(holder, slot)?.votes()?.justified(),
        };
        Ok(VoteData {
            source,
            target: SlotCheckpoint { slot, root },
        })
    }

    pub(crate) fn get_vote_data(&self, slot: Slot) -> Result<VoteData> {
        self.get_vote_for(self.verified_head(slot)?, slot)
    }

    /// The vote of a node that has had no block of `slot`. A vote for one version of a block would tell its
    /// proposer which node the voter uses.
    pub(crate) fn vote_data_without_block(&self, slot: Slot) -> Result<VoteData> {
        let earlier = self
            .tree
            .get(&self.earlier_head)
            .filter(|block| block.slot < slot);
        let root = match earlier {
            Some(block) if self.head().slot == slot && !self.is_optimistic(block.root) => {
                block.root
            }
            _ => self.latest_block(slot.saturating_sub(1))?.root,
        };
        self.verified_head(slot)?;
        self.get_vote_for(root, slot)
    }

    /// `now` is the current slot, which may be later than the attestation's.
    pub(crate) fn attestation_data(&self, slot: Slot, now: Slot) -> Result<AttestationData> {
        self.verified_head(now)?;
        let epoch = slot.epoch::<P>();
        let head = self.latest_block(slot)?;
        let first_slot = epoch.saturating_start_slot::<P>();
        let state = self.advance(head.root, first_slot)?;
        let target = Checkpoint {
            epoch,
            root: self.latest_block(first_slot)?.root,
        };
        Ok(AttestationData {
            slot,
            index: 0,
            beacon_block_root: head.root,
            source: state.current_justified_checkpoint,
            target,
        })
    }

    pub(crate) fn proposer_duties(&self, epoch: Epoch) -> Result<Vec<ProposerDuty>> {
        let state = self.state_for_duties(epoch)?;
        let first = epoch.saturating_start_slot::<P>();
        let duty = |slot| {
            let validator_index = state.proposer_at(slot)?;
            Ok(ProposerDuty {
                pubkey: state.validator(validator_index)?.pubkey,
                validator_index,
                slot,
            })
        };
        (0..P::SLOTS_PER_EPOCH)
            .map(|offset| duty(first.saturating_add(offset)))
            .collect()
    }

    /// What to try to build the block of `slot` on, in turn.
    pub(crate) fn parents(&self, slot: Slot, now: Tick) -> Result<Vec<Parent>> {
        let head = (self.verified_head(slot)?, &*self.head_state);
        let mut parents = self.fork_choice.parents(
            head,
            slot,
            now.phase == SlotPhase::Early,
            &self.justified_state,
        )?;
        parents.retain(|parent| !self.is_optimistic(parent.root));
        Ok(parents)
    }

    pub(crate) fn partial_block(&self, parent: Parent, slot: Slot) -> Result<PartialBlock<P>> {
        let state = self.advance(parent.root, slot)?;
        Ok(PartialBlock {
            parent,
            proposer_index: state.proposer_at(slot)?,
            state,
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the execution client has not verified the head's payload")]
pub(crate) struct OptimisticHead;
