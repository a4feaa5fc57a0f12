//! The chain: stored blocks, their states, fork choice and the pool of votes.

mod drawn;
mod duties;
mod events;
mod heads;
mod import;
mod open;
mod payloads;
mod pool;
mod region_pool;
mod states;
#[cfg(test)]
mod tests;
mod view;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result};
pub(crate) use drawn::DrawnTrees;
pub(crate) use duties::{Draft, Filling, Unverified};
use environment::Pipeline;
pub(crate) use events::ChainEvent;
use fork_choice::BlockSummary;
pub(crate) use import::{ImportError, Origin, ProposedBlock};
pub(crate) use open::{Anchor, Start};
use slog::Logger;
use state_processing::{State, process_slots};
use store::Store;
use tokio::sync::{broadcast, watch};
use types::*;
pub(crate) use view::{BeforeHistory, View};

use self::heads::Heads;
use self::pool::VotePool;
use self::states::States;

/// Events that a slow subscriber may fall behind by before its stream ends.
const EVENT_QUEUE: usize = 256;

/// The time, as far as the chain's rules depend on it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) slot: Slot,
    pub(crate) phase: Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    /// The first sixth of the slot. A block that is here by now reaches everyone before they vote.
    Early,
    /// Up to the voting deadline, a third into the slot.
    Timely,
    Late,
}

/// What the pools have verified since fork choice last heard from them.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) attestations: Vec<(AttestationData, BitSet)>,
    pub(crate) equivocators: BitSet,
}

pub(crate) struct Chain<P: Preset> {
    config: Arc<Config>,
    store: Arc<Store<P>>,
    states: States<P>,
    heads: Heads<P>,
    /// The state whose balances weigh the votes.
    scale: (SlotCheckpoint, Arc<State<P>>),
    /// A block's state carried forward through empty slots, so that this is done ahead and only once.
    advanced: Option<(Root, State<P>)>,
    /// The blocks in fork choice whose payloads the execution client has yet to verify.
    unverified: HashSet<Root>,
    pool: VotePool,
    /// Gossip passes on one block for each proposer and slot.
    /// A block may come again until its payload is judged; its root is then cleared.
    proposals: BTreeMap<(Slot, ValidatorIndex), Option<Root>>,
    slot: Slot,
    view: watch::Sender<Arc<View<P>>>,
    events: broadcast::Sender<ChainEvent>,
    log: Logger,
}

impl<P: Preset> Chain<P> {
    /// Starts from the latest snapshot, and replays the blocks stored after it. With an external
    /// execution client, which may have changed since, their payloads count as unverified.
    pub(crate) fn open(start: Start<P>, has_engine: bool, now: Slot, log: Logger) -> Result<Self> {
        let Start { store, config, genesis, checkpoint } = start;
        let open::Bounds { genesis_root, anchor, state } =
            open::establish(&store, &config, genesis, checkpoint)?;
        let store = Arc::new(store);
        let mut states = States::new(store.clone(), config.clone());
        let state = state.map_or_else(|| states.after(anchor.root), |state| Ok(Arc::new(state)))?;
        states.insert(anchor.root, state.clone(), &[]);
        let heads = Heads::new(anchor, &config, now);
        let view = View::first(&heads, genesis_root, &states)?;
        let mut chain = Self {
            config,
            store,
            states,
            heads,
            pool: VotePool::new(state.genesis_validators_root),
            scale: (anchor, state),
            advanced: None,
            unverified: HashSet::new(),
            proposals: BTreeMap::new(),
            slot: Slot(0),
            view: watch::Sender::new(Arc::new(view)),
            events: broadcast::Sender::new(EVENT_QUEUE),
            log,
        };
        // The clock may have been set back since the blocks were stored.
        let latest = chain.store.latest_block(Slot(u64::MAX))?.unwrap_or(anchor);
        chain.tick(now.max(latest.slot))?;
        chain.replay_after(anchor.slot)?;
        if has_engine {
            chain.unverified = chain
                .heads
                .tree()
                .iter()
                .map(|block| block.root)
                .filter(|root| *root != genesis_root)
                .collect();
        }
        chain.update_head()?;
        Ok(chain)
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<View<P>>> {
        self.view.subscribe()
    }

    pub(crate) fn events(&self) -> broadcast::Sender<ChainEvent> {
        self.events.clone()
    }

    fn view(&self) -> Arc<View<P>> {
        self.view.borrow().clone()
    }

    fn pipeline(&self, slot: Slot) -> Pipeline {
        Pipeline::in_slot::<P>(&self.config, slot)
    }

    /// Does ahead of `slot` what does not depend on its block: the state's advance, the tree and its key sums.
    pub(crate) fn prepare(&mut self, slot: Slot) -> Result<()> {
        let head = self.view().head();
        if head.slot < slot {
            self.state_at(head.root, slot)?;
        }
        self.open_pool_for(slot)
    }

    /// Does the costliest part of preparing `first`, an epoch's first slot: the basis of its trees and, if the
    /// block of the slot before is in, the epoch transition.
    pub(crate) fn prepare_epoch(&mut self, first: Slot) -> Result<()> {
        let head = self.view().head();
        if head.slot.saturating_add(1) == first {
            self.state_at(head.root, first)?;
        }
        self.tree_basis(first.epoch::<P>()).map(drop)
    }

    /// Counts the latest attestations or votes on gossip, and chooses the head for `slot`.
    pub(crate) fn on_slot(&mut self, slot: Slot, news: News) -> Result<()> {
        self.store.check_writable().context("cannot write to the chain database")?;
        self.tick(slot)?;
        self.heads.on_equivocation(&news.equivocators);
        for (data, attesters) in &news.attestations {
            self.heads.on_attestations(data, attesters);
        }
        self.pool.forget_before(self.slot.saturating_sub(P::SLOTS_PER_EPOCH));
        let is_known = |data: &VoteData| self.heads.tree().get(&data.target.root).is_some();
        for votes in self.pool.largest(self.slot.saturating_sub(2)..self.slot, is_known) {
            self.heads.on_votes(votes.data.target, &votes.signers, self.slot);
        }
        self.update_head()?;
        let head = self.view().head();
        if head.slot < self.slot && self.pool.packer(self.slot).is_some() {
            let vote = self.vote_for(head.root, self.slot)?;
            self.pool.packer(self.slot).into_iter().for_each(|packer| packer.expect(vote));
        }
        self.pool.expect_rivals(self.slot);
        Ok(())
    }

    /// Under Fulu, finality moves when an epoch begins.
    fn tick(&mut self, slot: Slot) -> Result<()> {
        if slot > self.slot {
            let mut heads = self.heads.clone();
            let abandoned = heads.on_tick(slot, &self.config);
            self.delete(&abandoned)?;
            (self.heads, self.slot) = (heads, slot);
        }
        Ok(())
    }

    fn delete(&self, blocks: &[BlockSummary]) -> Result<()> {
        let blocks: Vec<_> = blocks.iter().map(BlockSummary::checkpoint).collect();
        self.store.delete_blocks(&blocks).context("cannot write to the chain database")
    }

    fn scale(&mut self) -> Result<Arc<State<P>>> {
        let wanted = self.heads.scale();
        if self.scale.0 != wanted {
            let mut state = self.states.after(wanted.root)?;
            self.keep_state(wanted.root, state.clone());
            if state.slot < wanted.slot {
                process_slots(Arc::make_mut(&mut state), wanted.slot)?;
            }
            self.scale = (wanted, state);
        }
        Ok(self.scale.1.clone())
    }

    fn keep_state(&mut self, root: Root, state: Arc<State<P>>) {
        let pinned =
            [self.view().head(), self.heads.justified(), self.heads.tree().finalized()].map(|it| it.root);
        self.states.insert(root, state, &pinned);
    }

    fn update_head(&mut self) -> Result<()> {
        let (old, scale) = (self.view(), self.scale()?);
        self.unverified.retain(|root| self.heads.tree().get(root).is_some());
        let head = self.heads.head(self.slot, &scale);
        self.keep_state(head, self.states.after(head)?);
        let new = Arc::new(old.next(&self.heads, head, &self.unverified, &self.states)?);
        self.view.send_replace(new.clone());
        for event in ChainEvent::between(&old, &new)? {
            _ = self.events.send(event);
        }
        Ok(())
    }

    /// For each block in fork choice, the stake behind it and its descendants.
    pub(crate) fn weights(&mut self) -> Result<HashMap<Root, Gwei>> {
        let scale = self.scale()?;
        Ok(self.heads.weights(&scale))
    }

    /// A canonical state in `epoch` or the one before. Either knows the epoch's proposers, committees and trees.
    pub(crate) fn state_knowing(&mut self, epoch: Epoch) -> Result<State<P>> {
        self.state_between(epoch.saturating_sub(1), epoch)
    }

    /// A canonical state in one of the epochs from `first` to `last`.
    pub(crate) fn state_between(&mut self, first: Epoch, last: Epoch) -> Result<State<P>> {
        let first_slot = Epoch::saturating_start_slot::<P>;
        let block = self.view().latest_block(first_slot(last.saturating_add(1)).saturating_sub(1))?;
        // After a long outage, going back to the epoch's start would mean crossing the whole gap again.
        let advanced = self
            .advanced
            .as_ref()
            .filter(|(root, state)| *root == block.root && state.current_epoch() <= last);
        self.state_at(block.root, first_slot(first).max(advanced.map_or(Slot(0), |(_, state)| state.slot)))
    }

    /// An honest validator's vote in `slot`, if its head is `root`.
    fn vote_for(&mut self, root: Root, slot: Slot) -> Result<VoteData> {
        // After the fork, empty slots change no checkpoint. A Fulu block's state has yet to be upgraded.
        let source = match &self.states.after(root)?.wonderboom {
            Some(votes) => votes.justified(),
            None => self.state_at(root, slot)?.votes()?.justified(),
        };
        Ok(VoteData { source, target: SlotCheckpoint { slot, root } })
    }

    /// The state after block `root`, carried forward to `slot` unless it is there or past it.
    fn state_at(&mut self, root: Root, slot: Slot) -> Result<State<P>> {
        let mut state = match &self.advanced {
            Some((block, state)) if *block == root && state.slot <= slot => state.clone(),
            _ => State::clone(&*self.states.after(root)?),
        };
        if state.slot < slot {
            process_slots(&mut state, slot)?;
            state.root()?;
            if root == self.view().head().root
                && self.advanced.as_ref().is_none_or(|(block, old)| *block != root || old.slot < slot)
            {
                self.advanced = Some((root, state.clone()));
            }
        }
        Ok(state)
    }
}
