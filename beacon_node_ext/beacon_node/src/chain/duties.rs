//! What validators ask of the chain: votes, attestations, proposers and the parent of a new block.
//! See spec/wonderboom/validator.md.

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use fork_choice::BlockSummary;

use tree::MAX_VOTE_DATA;
use types::{AttestationData, Checkpoint, Preset, Root, Slot, SlotCheckpoint, VoteData};

use super::active_fork_choice::Parent;
use super::{BeaconChainView, PartialBlock, SlotPhase, Tick};

impl<P: Preset> BeaconChainView<P> {
    /// The votes that honest validators could cast in `slot` for the latest known blocks, the
    /// head's first.
    pub(crate) fn known_votes(&self, slot: Slot) -> Vec<VoteData> {
        let mut blocks: Vec<_> = self
            .tree
            .iter()
            .filter(|block| block.slot <= slot)
            .collect();
        blocks.sort_by_key(|block| (block.root != self.head().root, Reverse(block.slot)));
        // In the state, the genesis source has the zero root.
        let source = |block: &BlockSummary| {
            let holder = self
                .fork_choice
                .get_source_block(block.root, slot, &self.justified_state);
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

    /// Advances the head state to `slot` ahead of time.
    pub(crate) fn prepare(&self, slot: Slot) -> Result<()> {
        self.advance(self.head().root, slot).map(drop)
    }

    /// Runs the epoch transition ahead of `first`, an epoch's first slot, if the block of the slot
    /// before has arrived.
    pub(crate) fn prepare_epoch(&self, first: Slot) -> Result<()> {
        if self.head().slot.saturating_add(1) == first {
            self.prepare(first)
        } else {
            Ok(())
        }
    }

    /// The head's root. Fails if the head is after `slot` or optimistic, since nothing may then be
    /// signed for it.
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
            .get_source_block(root, slot, &self.justified_state);
        // After the fork, empty slots change no checkpoint. A Fulu block's state has yet to be
        // upgraded.
        let source = match &self.state_after(holder)?.wonderboom {
            Some(votes) => votes.get_latest_justified(),
            None => self
                .advance(holder, slot)?
                .wonderboom()?
                .get_latest_justified(),
        };
        Ok(VoteData {
            source,
            target: SlotCheckpoint { slot, root },
        })
    }

    /// An honest validator's vote in `slot`.
    pub(crate) fn get_vote_data(&self, slot: Slot) -> Result<VoteData> {
        self.get_vote_for(self.verified_head(slot)?, slot)
    }

    /// The vote as if no block of `slot` had arrived. It is used when the proposer has equivocated:
    /// a vote for one version would tell the proposer which node the voter uses.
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

    /// What an attester signs for `slot`. `now` is the current slot, which may be later.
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

    /// The verified blocks that the proposer of `slot` tries to build on, best first.
    pub(crate) fn get_proposal_parents(&self, slot: Slot, now: Tick) -> Result<Vec<Parent>> {
        let head = self.verified_head(slot)?;
        let on_time = now.phase == SlotPhase::Early;
        let mut parents = self.fork_choice.get_proposal_parents(
            head,
            &self.head_state,
            slot,
            on_time,
            &self.justified_state,
        )?;
        parents.retain(|parent| !self.is_optimistic(parent.root));
        Ok(parents)
    }

    /// Starts a block for `slot` on `parent`.
    pub(crate) fn partial_block(&self, parent: Parent, slot: Slot) -> Result<PartialBlock<P>> {
        let state = self.advance(parent.root, slot)?;
        Ok(PartialBlock {
            parent,
            proposer_index: state.proposer_at(slot)?,
            state,
        })
    }
}

/// The head is optimistic, so nothing may be signed for it.
#[derive(Debug, thiserror::Error)]
#[error("the execution client has not verified the head's payload")]
pub(crate) struct OptimisticHead;
