//! The chain as it stood after its latest change.

use std::sync::Arc;

use anyhow::{Context, Result};
use api::Finality;
use fork_choice::{BlockSummary, ForkChoice};
use state_processing::{State, process_slots};
use store::Store;
use types::*;

use super::states::States;

pub(crate) struct View<P: Preset> {
    pub(crate) finality: Finality,
    pub(crate) head_state: Arc<State<P>>,
    pub(crate) genesis_root: Root,
    /// The canonical blocks from the head back to the finalized one. Older ones are all canonical.
    recent: Vec<SlotCheckpoint>,
    /// Every block that descends from the finalized one.
    unfinalized: Vec<BlockSummary>,
    states: States<P>,
}

impl<P: Preset> View<P> {
    pub(super) fn new(
        fork_choice: &ForkChoice,
        head: Root,
        genesis_root: Root,
        states: &States<P>,
    ) -> Result<Self> {
        let recent: Vec<_> = fork_choice
            .ancestry(&head)
            .map(|block| SlotCheckpoint { slot: block.slot, root: block.root })
            .collect();
        let head = *recent.first().context("the head is not in fork choice")?;
        Ok(Self {
            finality: Finality {
                head,
                justified: fork_choice.justified(),
                finalized: fork_choice.finalized(),
            },
            head_state: states.after(head.root)?,
            genesis_root,
            recent,
            unfinalized: fork_choice.blocks().copied().collect(),
            states: states.clone(),
        })
    }

    pub(crate) fn head(&self) -> SlotCheckpoint {
        self.finality.head
    }

    pub(crate) fn store(&self) -> &Store<P> {
        &self.states.store
    }

    pub(crate) fn unfinalized(&self) -> &[BlockSummary] {
        &self.unfinalized
    }

    /// The latest canonical block at or before `slot`.
    pub(crate) fn latest_block(&self, slot: Slot) -> Result<SlotCheckpoint> {
        match self.recent.iter().find(|block| block.slot <= slot) {
            Some(block) => Ok(*block),
            None => self.store().latest_block(slot)?.context("the genesis block is not in the database"),
        }
    }

    pub(crate) fn is_canonical(&self, block: SlotCheckpoint) -> Result<bool> {
        Ok(self.latest_block(block.slot)? == block)
    }

    /// The first `limit` canonical blocks from `start` on.
    pub(crate) fn canonical_from(&self, start: Slot, limit: usize) -> Result<Vec<SlotCheckpoint>> {
        let oldest_recent = self.recent.last().map_or(Slot(0), |block| block.slot);
        let older = self
            .store()
            .blocks_from(start, limit)?
            .into_iter()
            .take_while(|block| block.slot < oldest_recent);
        Ok(older
            .chain(self.recent.iter().rev().filter(|block| block.slot >= start).copied())
            .take(limit)
            .collect())
    }

    /// The last block before an epoch, or the genesis block.
    pub(crate) fn block_before(&self, epoch: Epoch) -> Result<Root> {
        Ok(self.latest_block(epoch.saturating_start_slot::<P>().saturating_sub(1))?.root)
    }

    pub(crate) fn state_after(&self, root: Root) -> Result<Arc<State<P>>> {
        self.states.after(root)
    }

    /// The canonical state at `slot`, whether or not that slot has a block.
    pub(crate) fn state_at(&self, slot: Slot) -> Result<Arc<State<P>>> {
        let mut state = self.state_after(self.latest_block(slot)?.root)?;
        if state.slot < slot {
            process_slots(Arc::make_mut(&mut state), slot)?;
        }
        Ok(state)
    }
}
