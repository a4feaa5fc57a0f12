//! Blocks' post-states: recent ones from memory, and the rest by replay from a snapshot.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use anyhow::{Context, Result};
use bls::KeyTable;
use fork_choice::BlockTree;
use state_processing::{Signatures, State, state_transition};
use store::Store;
use types::{Config, Preset, Root, Slot, SlotCheckpoint, ValidatorIndex};

use super::BeforeHistory;
use super::state_advance_cache::StateAdvanceCache;

/// States share unchanged data, so each costs little more memory than what its block changed.
const RECENT_STATES: usize = 64;
/// The least number of slots between two snapshots on disk, and so about the longest replay.
const SNAPSHOT_INTERVAL: u64 = 256;

/// The recent post-states and proposer schedules. Each view has a cheap clone.
#[derive(Clone)]
pub(crate) struct StateCache<P: Preset> {
    pub(super) store: Arc<Store<P>>,
    config: Arc<Config>,
    /// Oldest first.
    recent: VecDeque<(Root, Arc<State<P>>)>,
    /// One for each block in fork choice, so that a proposer can be checked without a state.
    schedules: HashMap<Root, Arc<ProposerSchedule>>,
    pub(super) advance_cache: Arc<StateAdvanceCache<P>>,
}

/// The proposers of a block's descendants, in its epoch and the next. Blocks within an epoch do not
/// change it.
pub(super) struct ProposerSchedule {
    first_slot: Slot,
    proposers: Vec<ValidatorIndex>,
    pub(super) keys: KeyTable,
}

impl ProposerSchedule {
    pub(super) fn proposer(&self, slot: Slot) -> Option<ValidatorIndex> {
        self.proposers
            .get(usize::try_from(slot.0.checked_sub(self.first_slot.0)?).ok()?)
            .copied()
    }
}

impl<P: Preset> StateCache<P> {
    pub(super) fn new(store: Arc<Store<P>>, config: Arc<Config>) -> Self {
        let advance_cache = Arc::new(StateAdvanceCache::new());
        Self {
            store,
            config,
            recent: VecDeque::new(),
            schedules: HashMap::new(),
            advance_cache,
        }
    }

    /// Records the proposer schedule of block `root`, whose post-state is `state`.
    pub(super) fn note_schedule(&mut self, root: Root, state: &State<P>) {
        let first_slot = state.get_current_epoch().saturating_start_slot::<P>();
        let inherited = self.schedules.get(&state.latest_block_header.parent_root);
        let schedule = match inherited.filter(|inherited| inherited.first_slot == first_slot) {
            Some(inherited) => inherited.clone(),
            None => Arc::new(ProposerSchedule {
                first_slot,
                proposers: state.proposer_lookahead.to_vec(),
                keys: state.keys().clone(),
            }),
        };
        self.schedules.insert(root, schedule);
    }

    pub(super) fn schedule(&self, root: Root) -> Option<&ProposerSchedule> {
        self.schedules.get(&root).map(Arc::as_ref)
    }

    pub(super) fn forget_schedules_outside(&mut self, tree: &BlockTree) {
        self.schedules.retain(|root, _| tree.get(root).is_some());
    }

    /// Caches a post-state. If the cache is full, evicts the oldest state that is not of a `pinned`
    /// block.
    pub(super) fn insert(&mut self, root: Root, state: Arc<State<P>>, pinned: &[Root]) {
        if self.in_memory(root).is_none() {
            self.recent.push_back((root, state));
        }
        if self.recent.len() > RECENT_STATES
            && let Some(oldest) = self
                .recent
                .iter()
                .position(|(root, _)| !pinned.contains(root))
        {
            self.recent.remove(oldest);
        }
    }

    fn in_memory(&self, root: Root) -> Option<&Arc<State<P>>> {
        self.recent
            .iter()
            .rev()
            .find(|(block, _)| *block == root)
            .map(|(_, state)| state)
    }

    /// The post-state of a stored block.
    pub(super) fn after(&self, root: Root) -> Result<Arc<State<P>>> {
        let mut missing = Vec::new();
        let mut cursor = root;
        let mut state = loop {
            if let Some(state) = self.in_memory(cursor) {
                break state.clone();
            }
            let block = self
                .store
                .block(cursor)?
                .with_context(|| format!("block {cursor} is not in the database"))?;
            let at = SlotCheckpoint {
                slot: block.message.slot,
                root: cursor,
            };
            let snapshot = self.store.latest_snapshot(at.slot)?;
            if snapshot.ok_or(BeforeHistory::State(at.slot))? == at {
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
            state_transition(Arc::make_mut(&mut state), block, Signatures::skip()).with_context(
                || {
                    format!(
                        "the stored block at slot {} does not apply",
                        block.message.slot
                    )
                },
            )?;
        }
        Ok(state)
    }

    /// Writes the state after a finalized block to disk, if the last one there is old enough.
    pub(super) fn snapshot_if_due(&self, root: Root, slot: Slot) -> Result<()> {
        let last = self
            .store
            .latest_snapshot(Slot(u64::MAX))?
            .unwrap_or_default();
        if last.slot.saturating_add(SNAPSHOT_INTERVAL) <= slot {
            self.store.put_snapshot(root, &*self.after(root)?)?;
        }
        Ok(())
    }
}
