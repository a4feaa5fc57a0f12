//! The states after blocks: recent ones from memory, the rest by replay.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};
use state_processing::{Signatures, State, state_transition};
use store::Store;
use types::*;

/// States share all that they have in common, so each costs little more than what its block changed.
const RECENT_STATES: usize = 64;
/// The least number of slots between two states on disk, and so about the longest replay.
const SNAPSHOT_INTERVAL: u64 = 256;

#[derive(Clone)]
pub(crate) struct States<P: Preset> {
    pub(super) store: Arc<Store<P>>,
    config: Arc<Config>,
    /// Oldest first.
    recent: VecDeque<(Root, Arc<State<P>>)>,
}

impl<P: Preset> States<P> {
    pub(super) fn new(store: Arc<Store<P>>, config: Arc<Config>) -> Self {
        Self { store, config, recent: VecDeque::new() }
    }

    /// Makes room by forgetting the oldest state that is not after one of the `pinned` blocks.
    pub(super) fn insert(&mut self, root: Root, state: Arc<State<P>>, pinned: &[Root]) {
        if self.in_memory(root).is_none() {
            self.recent.push_back((root, state));
        }
        if self.recent.len() > RECENT_STATES
            && let Some(oldest) = self.recent.iter().position(|(root, _)| !pinned.contains(root))
        {
            self.recent.remove(oldest);
        }
    }

    fn in_memory(&self, root: Root) -> Option<&Arc<State<P>>> {
        self.recent.iter().rev().find(|(block, _)| *block == root).map(|(_, state)| state)
    }

    /// The post-state of a stored block.
    pub(super) fn after(&self, root: Root) -> Result<Arc<State<P>>> {
        let (mut missing, mut cursor) = (Vec::new(), root);
        let mut state = loop {
            if let Some(state) = self.in_memory(cursor) {
                break state.clone();
            }
            let block = self
                .store
                .block(cursor)?
                .with_context(|| format!("block {cursor} is not in the database"))?;
            let at = SlotCheckpoint { slot: block.message.slot, root: cursor };
            if self.store.latest_snapshot(at.slot)? == Some(at) {
                let mut state = State::new(self.store.snapshot(at)?, self.config.clone())?;
                anyhow::ensure!(
                    state.root()? == block.message.state_root,
                    "the stored state at slot {} is damaged",
                    at.slot
                );
                break Arc::new(state);
            }
            cursor = block.message.parent_root;
            missing.push(block);
        };
        for block in missing.iter().rev() {
            state_transition(Arc::make_mut(&mut state), block, Signatures::skip())
                .with_context(|| format!("the stored block at slot {} does not apply", block.message.slot))?;
        }
        Ok(state)
    }

    /// Writes the state after a finalized block to disk, if the last one there is old enough.
    pub(super) fn snapshot_if_due(&self, root: Root, slot: Slot) -> Result<()> {
        let last = self.store.latest_snapshot(Slot(u64::MAX))?.unwrap_or_default();
        if last.slot.saturating_add(SNAPSHOT_INTERVAL) <= slot {
            self.store.put_snapshot(root, &*self.after(root)?)?;
        }
        Ok(())
    }
}
