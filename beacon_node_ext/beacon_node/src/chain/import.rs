//! Taking an executed block into the database and fork choice.

use std::sync::Arc;

use anyhow::Context;
use execution::PayloadStatus;
use fork_choice::BlockSummary;
use slog::info;
use state_processing::{Signatures, State, process_slots};
use types::*;

use super::heads::Heads;
use super::{Chain, ChainEvent, ExecutedBlock, ImportError, Moment, Phase};

impl<P: Preset> Chain<P> {
    /// `arrived` is when the block reached this node, which decides the proposer boost.
    pub(crate) fn import(
        &mut self,
        executed: ExecutedBlock<P>,
        payload: PayloadStatus,
        arrived: Moment,
    ) -> Result<(), ImportError> {
        let BeaconBlock {
            slot, parent_root, ..
        } = executed.block.message;
        if let PayloadStatus::Invalid {
            error,
            latest_valid,
        } = payload
        {
            self.on_invalid_child(parent_root, latest_valid)?;
            return Err(error.into());
        }
        self.tick(arrived.slot)?;
        // Another copy, or finality, may have got here since the block was executed.
        if self.heads.tree().get(&executed.root).is_some() {
            return Err(ImportError::Known);
        }
        self.heads.tree().validate_block(parent_root, slot)?;
        Ok(self.commit(executed, payload == PayloadStatus::Valid, arrived)?)
    }

    fn commit(
        &mut self,
        executed: ExecutedBlock<P>,
        is_verified: bool,
        arrived: Moment,
    ) -> anyhow::Result<()> {
        let block = executed.block.clone();
        let root = executed.root;
        let slot = block.message.slot;
        // Fork choice changes only once the block is on disk, so a failed write loses nothing.
        let (heads, abandoned) = self.weigh_in(
            &executed,
            arrived.slot == slot && arrived.phase <= Phase::Timely,
        )?;
        let abandoned: Vec<_> = abandoned.iter().map(BlockSummary::checkpoint).collect();
        self.store
            .put_block(root, &block, &abandoned)
            .context("cannot write to the chain database")?;
        self.adopt(heads, executed);
        if is_verified {
            self.mark_verified(root);
        } else {
            self.unverified.insert(root);
        }
        self.update_head()?;
        _ = self
            .events
            .send(ChainEvent::block(slot, root, !is_verified));

        let finalized = self.heads.tree().finalized();
        let body = &block.message.body;
        let aggregates = body.attestations.len()
            + body
                .wonderboom
                .as_ref()
                .map_or(0, |body| body.vote_aggregates.len());
        info!(self.log, "Imported a block";
            "slot" => %slot, "root" => %root, "aggregates" => aggregates, "optimistic" => !is_verified,
            "justified" => %self.heads.justified().slot, "finalized" => %finalized.slot);
        let finalized_block = self
            .heads
            .tree()
            .get(&finalized.root)
            .context("the finalized block is not in fork choice")?;
        self.states
            .snapshot_if_due(finalized.root, finalized_block.slot)
    }

    /// Fork choice as it would be with the block, and the blocks that this cuts off.
    fn weigh_in(
        &mut self,
        executed: &ExecutedBlock<P>,
        timely: bool,
    ) -> anyhow::Result<(Heads<P>, Vec<BlockSummary>)> {
        let mut next = self.heads.clone();
        let scale = self.scale()?;
        let ExecutedBlock {
            block,
            root,
            post_state,
            ..
        } = executed;
        let abandoned = next.on_block(
            (*root, &block.message, post_state),
            timely,
            self.slot,
            &scale,
        )?;
        Ok((next, abandoned))
    }

    fn adopt(&mut self, heads: Heads<P>, executed: ExecutedBlock<P>) {
        self.heads = heads;
        self.states
            .note_schedule(executed.root, &executed.post_state);
        self.keep_state(executed.root, Arc::new(executed.post_state));
    }

    /// Brings fork choice up to date with the database. Signatures were checked when the blocks were stored.
    pub(super) fn replay_after(&mut self, anchor: Slot) -> anyhow::Result<()> {
        for at in self
            .store
            .blocks_from(anchor.saturating_add(1), usize::MAX)?
        {
            let SlotCheckpoint { slot, root } = at;
            let block = Arc::new(
                self.store
                    .block(root)?
                    .with_context(|| format!("the block at slot {slot} is missing"))?,
            );
            // Under Fulu, finality can have moved while the node was down.
            if self
                .heads
                .tree()
                .validate_block(block.message.parent_root, slot)
                .is_err()
            {
                self.store.delete_blocks(&[at])?;
                continue;
            }
            let replay = || -> anyhow::Result<ExecutedBlock<P>> {
                let mut pre_state = State::clone(&*self.states.after(block.message.parent_root)?);
                process_slots(&mut pre_state, slot)?;
                Ok(ExecutedBlock::new(
                    block,
                    root,
                    pre_state,
                    Signatures::skip(),
                )?)
            };
            let executed = replay().with_context(|| {
                format!("the block at slot {slot} does not apply; has config.yaml changed?")
            })?;
            let (heads, abandoned) = self.weigh_in(&executed, false)?;
            self.delete(&abandoned)?;
            self.adopt(heads, executed);
        }
        Ok(())
    }
}
