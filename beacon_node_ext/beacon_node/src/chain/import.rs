//! The last stage of block import: writing the block to the database and adding it to fork choice.

use std::sync::Arc;

use anyhow::Context;
use execution::PayloadStatus;
use fork_choice::BlockSummary;
use slog::{info, warn};
use state_processing::{Signatures, State, process_slots};
use types::{BeaconBlock, Preset, Slot, SlotCheckpoint};

use super::active_fork_choice::ActiveForkChoice;
use super::{Chain, ChainEvent, ExecutionPendingBlock, ImportError, SlotPhase, Tick};

impl<P: Preset> Chain<P> {
    /// Imports a block whose payload has the given status. `arrived` is when it reached this node,
    /// which decides the proposer boost.
    pub(crate) fn import_block(
        &mut self,
        processed: ExecutionPendingBlock<P>,
        payload: PayloadStatus,
        arrived: Tick,
    ) -> Result<(), ImportError> {
        let BeaconBlock {
            slot, parent_root, ..
        } = processed.block.message;
        if let PayloadStatus::Invalid {
            error,
            latest_valid,
        } = payload
        {
            let root = processed.root;
            warn!(self.log, "Dropping a block with an invalid payload";
                "root" => %root, "reason" => %error);
            self.on_invalid_child(SlotCheckpoint { slot, root }, parent_root, latest_valid)?;
            return Err(error.into());
        }
        if !self.invalid.admits(processed.root, &payload) {
            return Err(ImportError::KnownInvalid);
        }
        self.on_tick(arrived.slot)?;
        // Since the state transition, another copy may have been imported or finality may have
        // moved.
        if self.fork_choice.tree().get(&processed.root).is_some() {
            return Err(ImportError::Known);
        }
        self.fork_choice.tree().validate_block(parent_root, slot)?;
        Ok(self.commit(processed, payload == PayloadStatus::Valid, arrived)?)
    }

    fn commit(
        &mut self,
        processed: ExecutionPendingBlock<P>,
        is_verified: bool,
        arrived: Tick,
    ) -> anyhow::Result<()> {
        let block = processed.block.clone();
        let root = processed.root;
        let slot = block.message.slot;
        // Fork choice changes only once the block is on disk, so a failed write loses nothing.
        let is_timely = arrived.slot == slot && arrived.phase <= SlotPhase::Timely;
        let (fork_choice, abandoned) = self.on_block(&processed, is_timely)?;
        let abandoned: Vec<_> = abandoned.iter().map(BlockSummary::checkpoint).collect();
        self.store
            .put_block(root, &block, &abandoned)
            .context("cannot write to the chain database")?;
        self.adopt(fork_choice, processed);
        if is_verified {
            self.mark_verified(root);
        } else {
            self.unverified.insert(root);
        }
        self.update_head()?;
        _ = self
            .events
            .send(ChainEvent::block(slot, root, !is_verified));

        let finalized = self.fork_choice.tree().finalized();
        let body = &block.message.body;
        let aggregates = body.attestations.len()
            + body
                .wonderboom
                .as_ref()
                .map_or(0, |body| body.vote_aggregates.len());
        info!(self.log, "Imported a block";
            "slot" => %slot, "root" => %root, "aggregates" => aggregates,
            "optimistic" => !is_verified,
            "justified" => %self.fork_choice.justified().slot, "finalized" => %finalized.slot);
        let finalized_block = self
            .fork_choice
            .tree()
            .get(&finalized.root)
            .context("the finalized block is not in fork choice")?;
        self.states
            .snapshot_if_due(finalized.root, finalized_block.slot)
    }

    /// Applies the block to a copy of fork choice. Returns the copy, and the blocks that new
    /// finality prunes.
    fn on_block(
        &mut self,
        processed: &ExecutionPendingBlock<P>,
        timely: bool,
    ) -> anyhow::Result<(ActiveForkChoice<P>, Vec<BlockSummary>)> {
        let mut next = self.fork_choice.clone();
        let justified_state = self.justified_state()?;
        let ExecutionPendingBlock {
            block,
            root,
            post_state,
            ..
        } = processed;
        let abandoned = next.on_block(
            *root,
            &block.message,
            post_state,
            timely,
            self.slot,
            &justified_state,
        )?;
        Ok((next, abandoned))
    }

    /// Installs the result of [`Self::on_block`], and caches the block's post-state.
    fn adopt(&mut self, fork_choice: ActiveForkChoice<P>, processed: ExecutionPendingBlock<P>) {
        self.fork_choice = fork_choice;
        self.states
            .note_schedule(processed.root, &processed.post_state);
        self.keep_state(processed.root, Arc::new(processed.post_state));
    }

    /// Brings fork choice up to date with the database. Signatures were checked when the blocks
    /// were stored.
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
                .fork_choice
                .tree()
                .validate_block(block.message.parent_root, slot)
                .is_err()
            {
                self.store.delete_blocks(&[at])?;
                continue;
            }
            let replay = || -> anyhow::Result<ExecutionPendingBlock<P>> {
                let mut pre_state = State::clone(&*self.states.after(block.message.parent_root)?);
                process_slots(&mut pre_state, slot)?;
                Ok(ExecutionPendingBlock::new(
                    block,
                    root,
                    pre_state,
                    Signatures::skip(),
                )?)
            };
            let processed = replay().with_context(|| {
                format!("the block at slot {slot} does not apply; has config.yaml changed?")
            })?;
            let (fork_choice, abandoned) = self.on_block(&processed, false)?;
            self.delete(&abandoned)?;
            self.adopt(fork_choice, processed);
        }
        Ok(())
    }
}
