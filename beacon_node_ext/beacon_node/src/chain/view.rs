//! The chain as it stood after its latest change.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use api::Finality;
use fork_choice::{BlockSummary, BlockTree};
use state_processing::{State, process_slots};
use store::Store;
use types::*;

use super::heads::Heads;
use super::states::States;

pub(crate) struct View<P: Preset> {
    pub(crate) finality: Finality,
    pub(crate) head_state: Arc<State<P>>,
    pub(crate) genesis_root: Root,
    /// The slot of the first block here: 0, unless the node started from a checkpoint.
    pub(crate) earliest_slot: Slot,
    /// The finalized block and its descendants.
    pub(crate) tree: BlockTree,
    /// How often the head has left its branch since the node started.
    pub(crate) reorgs: u64,
    /// The canonical blocks from the head back to the finalized one. Older ones are all canonical.
    recent: Vec<SlotCheckpoint>,
    unverified: HashSet<Root>,
    states: States<P>,
}

/// A node that started from a checkpoint has nothing before it.
#[derive(Debug, thiserror::Error)]
#[error("this node's history starts at slot {0}")]
pub(crate) struct BeforeHistory(Slot);

impl<P: Preset> View<P> {
    pub(super) fn first(heads: &Heads<P>, genesis_root: Root, states: &States<P>) -> Result<Self> {
        let earliest = states.store.blocks_from(Slot(0), 1)?.pop().context("it has no blocks")?;
        Self::new(heads, heads.justified().root, (genesis_root, earliest.slot), HashSet::new(), states)
    }

    pub(super) fn next(
        &self,
        heads: &Heads<P>,
        head: Root,
        unverified: &HashSet<Root>,
        states: &States<P>,
    ) -> Result<Self> {
        let next =
            Self::new(heads, head, (self.genesis_root, self.earliest_slot), unverified.clone(), states)?;
        Ok(Self { reorgs: self.reorgs + u64::from(!next.is_canonical(self.head())?), ..next })
    }

    fn new(
        heads: &Heads<P>,
        head: Root,
        (genesis_root, earliest_slot): (Root, Slot),
        unverified: HashSet<Root>,
        states: &States<P>,
    ) -> Result<Self> {
        let tree = heads.tree().clone();
        let recent: Vec<_> = tree.ancestry(&head).map(BlockSummary::checkpoint).collect();
        let head = *recent.first().context("the head is not in fork choice")?;
        Ok(Self {
            finality: Finality { head, justified: heads.justified(), finalized: tree.finalized() },
            head_state: states.after(head.root)?,
            genesis_root,
            earliest_slot,
            tree,
            reorgs: 0,
            recent,
            unverified,
            states: states.clone(),
        })
    }

    /// Whether the block's payload is still unverified. Blocks before the finalized one share its status.
    pub(crate) fn is_optimistic(&self, root: Root) -> bool {
        self.unverified.contains(if self.tree.get(&root).is_some() {
            &root
        } else {
            &self.finality.finalized.root
        })
    }

    pub(crate) fn is_head_optimistic(&self) -> bool {
        self.is_optimistic(self.head().root)
    }

    pub(crate) fn head(&self) -> SlotCheckpoint {
        self.finality.head
    }

    pub(crate) fn store(&self) -> &Store<P> {
        &self.states.store
    }

    /// The latest canonical block at or before `slot`.
    pub(crate) fn latest_block(&self, slot: Slot) -> Result<SlotCheckpoint> {
        match self.recent.iter().find(|block| block.slot <= slot) {
            Some(block) => Ok(*block),
            None => Ok(self.store().latest_block(slot)?.ok_or(BeforeHistory(self.earliest_slot))?),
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
    pub(crate) fn block_before(&self, epoch: Epoch) -> Root {
        let slot = epoch.saturating_start_slot::<P>().saturating_sub(1);
        let stored = || self.latest_block(slot).map_or(self.genesis_root, |block| block.root);
        self.head_state.get_block_root_at_slot(slot).unwrap_or_else(|_| stored())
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
