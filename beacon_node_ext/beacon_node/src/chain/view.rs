//! An immutable snapshot of the chain.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use api::Finality;
use bls::KeyTable;
use fork_choice::{BlockSummary, BlockTree};
use state_processing::{State, process_slots};
use store::Store;
use types::{Epoch, Gwei, Preset, Root, SignedBeaconBlock, Slot, SlotCheckpoint, ValidatorIndex};

use super::active_fork_choice::ActiveForkChoice;
use super::invalid_payloads::InvalidPayloads;
use super::state_cache::StateCache;

/// The chain as it was after its latest change. Any thread can read it without a lock.
pub(crate) struct BeaconChainView<P: Preset> {
    pub(crate) finality: Finality,
    pub(crate) head_state: Arc<State<P>>,
    pub(crate) genesis_root: Root,
    /// Every canonical block from this slot on is here. It is 0, unless the node started from a
    /// checkpoint and backfill has yet to finish.
    pub(crate) earliest_slot: Slot,
    /// The finalized block and its descendants.
    pub(crate) tree: BlockTree,
    /// How often the head has left its branch since the node started.
    pub(crate) reorgs: u64,
    /// The canonical blocks from the head back to the finalized one. Older ones are all canonical.
    recent: Vec<SlotCheckpoint>,
    /// The head before a block of the current head's slot replaced it.
    pub(super) earlier_head: Root,
    pub(super) fork_choice: ActiveForkChoice<P>,
    /// The justified state, whose balances weigh the votes.
    pub(crate) justified_state: Arc<State<P>>,
    /// The optimistic blocks.
    unverified: HashSet<Root>,
    pub(super) invalid: InvalidPayloads,
    states: StateCache<P>,
}

/// The request is for a slot before the checkpoint that this node started from.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BeforeHistory {
    #[error("this node's history starts at slot {0}")]
    Block(Slot),
    #[error("this node started from a checkpoint after slot {0}, and has no earlier states")]
    State(Slot),
}

impl<P: Preset> BeaconChainView<P> {
    /// The view of a chain that has only its anchor in fork choice.
    pub(super) fn first(
        fork_choice: &ActiveForkChoice<P>,
        genesis_root: Root,
        states: &StateCache<P>,
    ) -> Result<Self> {
        let anchor = fork_choice.justified();
        let state = states.after(anchor.root)?;
        Ok(Self {
            finality: Finality {
                head: anchor,
                justified: anchor,
                finalized: anchor,
            },
            head_state: state.clone(),
            genesis_root,
            earliest_slot: earliest_slot(&states.store)?,
            tree: fork_choice.tree().clone(),
            reorgs: 0,
            recent: vec![anchor],
            earlier_head: anchor.root,
            fork_choice: fork_choice.clone(),
            justified_state: state,
            unverified: HashSet::new(),
            invalid: InvalidPayloads::default(),
            states: states.clone(),
        })
    }

    /// The view that follows this one, with `head` as its head.
    pub(super) fn next(
        &self,
        fork_choice: &ActiveForkChoice<P>,
        head: Root,
        justified_state: Arc<State<P>>,
        unverified: &HashSet<Root>,
        invalid: &InvalidPayloads,
        states: &StateCache<P>,
    ) -> Result<Self> {
        let tree = fork_choice.tree().clone();
        let recent: Vec<_> = tree.ancestry(&head).map(BlockSummary::checkpoint).collect();
        let head = *recent.first().context("the head is not in fork choice")?;
        let mut next = Self {
            finality: Finality {
                head,
                justified: fork_choice.justified(),
                finalized: tree.finalized(),
            },
            head_state: states.after(head.root)?,
            genesis_root: self.genesis_root,
            earliest_slot: match self.earliest_slot {
                Slot(0) => Slot(0),
                _ => earliest_slot(&states.store)?,
            },
            tree,
            reorgs: self.reorgs,
            recent,
            earlier_head: if self.head().slot < head.slot {
                self.head().root
            } else {
                self.earlier_head
            },
            fork_choice: fork_choice.clone(),
            justified_state,
            unverified: unverified.clone(),
            invalid: invalid.clone(),
            states: states.clone(),
        };
        next.reorgs += u64::from(!next.is_canonical(self.head())?);
        Ok(next)
    }

    /// For each block in fork choice, the stake behind it and its descendants.
    pub(crate) fn weights(&self) -> HashMap<Root, Gwei> {
        self.fork_choice.weights(&self.justified_state)
    }

    /// Whether the block's payload is still unverified. Blocks before the finalized one share its
    /// status.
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
            None => Ok(self
                .store()
                .latest_block(slot)?
                .ok_or(BeforeHistory::Block(self.earliest_slot))?),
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
            .chain(
                self.recent
                    .iter()
                    .rev()
                    .filter(|block| block.slot >= start)
                    .copied(),
            )
            .take(limit)
            .collect())
    }

    /// The block `root` and then each parent, for as long as they are stored.
    pub(crate) fn ancestors(
        &self,
        root: Root,
    ) -> impl Iterator<Item = Result<SignedBeaconBlock<P>>> {
        let mut next = Some(root);
        std::iter::from_fn(move || {
            let block = self.store().block(next.take()?).transpose()?;
            next = block.as_ref().ok().map(|block| block.message.parent_root);
            Some(block.map_err(Into::into))
        })
    }

    /// The root of `epoch`'s checkpoint on the canonical chain, unless that is before the history.
    pub(crate) fn checkpoint_root(&self, epoch: Epoch) -> Option<Root> {
        let block = self.latest_block(epoch.saturating_start_slot::<P>());
        Some(block.ok()?.root)
    }

    /// The last canonical block before `epoch` (its dependent root), or the genesis block.
    pub(crate) fn block_before(&self, epoch: Epoch) -> Root {
        let slot = epoch.saturating_start_slot::<P>().saturating_sub(1);
        let stored = || {
            self.latest_block(slot)
                .map_or(self.genesis_root, |block| block.root)
        };
        self.head_state
            .get_block_root_at_slot(slot)
            .unwrap_or_else(|_| stored())
    }

    /// The post-state of a stored block. It may take a replay.
    pub(crate) fn state_after(&self, root: Root) -> Result<Arc<State<P>>> {
        self.states.after(root)
    }

    /// The canonical state at `slot`, whether or not that slot has a block.
    pub(crate) fn state_at(&self, slot: Slot) -> Result<Arc<State<P>>> {
        let block = self.latest_block(slot)?;
        if block == self.head() && block.slot < slot {
            return Ok(Arc::new(self.advance(block.root, slot)?));
        }
        let mut state = self.state_after(block.root)?;
        if state.slot < slot {
            process_slots(Arc::make_mut(&mut state), slot)?;
        }
        Ok(state)
    }

    /// The post-state of block `root`, advanced to `slot` unless it is already there or later.
    /// Callers share that work and may block on each other, so this must not be called from a rayon
    /// thread.
    pub(crate) fn advance(&self, root: Root, slot: Slot) -> Result<State<P>> {
        let state = self.state_after(root)?;
        if state.slot >= slot {
            return Ok(State::clone(&state));
        }
        self.states
            .advance_cache
            .advance(root, &state, slot, self.head().root)
    }

    /// The latest cached advance of block `root`'s post-state that is not past `slot`.
    pub(crate) fn advanced(&self, root: Root, slot: Slot) -> Option<State<P>> {
        self.states.advance_cache.furthest(root, slot)
    }

    /// A canonical state in `epoch` or the one before. Either determines the epoch's proposers,
    /// committees and trees.
    pub(crate) fn state_for_duties(&self, epoch: Epoch) -> Result<State<P>> {
        self.state_between(epoch.saturating_sub(1), epoch)
    }

    /// A canonical state in one of the epochs from `first` to `last`.
    pub(crate) fn state_between(&self, first: Epoch, last: Epoch) -> Result<State<P>> {
        let first_slot = first.saturating_start_slot::<P>();
        let last_slot = last_slot_of::<P>(last);
        let block = self.latest_block(last_slot)?;
        // Prefer a cached state: after a long outage, advancing from the block again would repeat
        // the whole gap.
        match self
            .advanced(block.root, last_slot)
            .filter(|state| state.slot >= first_slot)
        {
            Some(state) => Ok(state),
            None => self.advance(block.root, first_slot),
        }
    }

    /// The proposer of a child of `parent` in `slot`, if that is known without advancing a state.
    pub(super) fn proposer_on(&self, parent: Root, slot: Slot) -> Option<ValidatorIndex> {
        let after_gap = || {
            self.advanced(parent, last_slot_of::<P>(slot.epoch::<P>()))?
                .proposer_at(slot)
                .ok()
        };
        self.states
            .schedule(parent)?
            .proposer(slot)
            .or_else(after_gap)
    }

    /// The validators' public keys as of a block in fork choice.
    pub(super) fn keys_after(&self, root: Root) -> Option<&KeyTable> {
        self.states.schedule(root).map(|schedule| &schedule.keys)
    }
}

fn earliest_slot<P: Preset>(store: &Store<P>) -> Result<Slot> {
    let first = store.blocks_from(Slot(0), 1)?.pop();
    Ok(first.context("it has no blocks")?.slot)
}

fn last_slot_of<P: Preset>(epoch: Epoch) -> Slot {
    epoch
        .saturating_add(1)
        .saturating_start_slot::<P>()
        .saturating_sub(1)
}
