//! The chain: stored blocks, their states, fork choice and the pool of votes.

mod duties;
mod events;
mod import;
mod pool;
mod region_pool;
mod states;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
pub(crate) use events::ChainEvent;
use fork_choice::ForkChoice;
pub(crate) use import::{ImportError, Origin};
use slog::Logger;
use state_processing::{State, genesis_block, process_slots};
use store::Store;
use tokio::sync::{broadcast, watch};
use tree_hash::TreeHash;
use types::*;
pub(crate) use view::View;

use self::pool::VotePool;
use self::states::States;
use crate::{HonestProposer, Proposer};

/// Events that a slow subscriber may fall behind by before its stream ends.
const EVENT_QUEUE: usize = 256;

/// The time, as far as the chain's rules depend on it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) slot: Slot,
    pub(crate) before_vote_deadline: bool,
    /// In the first half of the time to that deadline. A block that is here by now reaches everyone before they vote.
    pub(crate) is_early: bool,
}

pub(crate) struct Chain<P: Preset> {
    store: Arc<Store<P>>,
    states: States<P>,
    fork_choice: ForkChoice,
    /// The post-state of the justified block, whose balances weigh the votes.
    scale: (Root, Arc<State<P>>),
    /// A block's state carried forward through empty slots, so that this is done ahead and only once.
    advanced: Option<(Root, State<P>)>,
    pool: VotePool,
    pub(crate) proposer: Arc<dyn Proposer>,
    /// Gossip passes on one block for each proposer and slot.
    proposals: BTreeSet<(Slot, ValidatorIndex)>,
    slot: Slot,
    view: watch::Sender<Arc<View<P>>>,
    events: broadcast::Sender<ChainEvent>,
    log: Logger,
}

impl<P: Preset> Chain<P> {
    /// Starts from the latest snapshot, or from genesis, and replays the blocks stored after it.
    pub(crate) fn open(
        store: Store<P>,
        genesis: BeaconState<P>,
        config: Arc<Config>,
        now: Slot,
        log: Logger,
    ) -> Result<Self> {
        let store = Arc::new(store);
        let mut states = States::new(store.clone(), config.clone());
        let genesis_root =
            BeaconBlockHeader { state_root: genesis.tree_hash_root(), ..genesis.latest_block_header }
                .tree_hash_root();
        let anchor = match store.latest_snapshot(Slot(u64::MAX))? {
            Some(anchor) => anchor,
            None => {
                let mut state = State::new(genesis, config).context("the genesis state is invalid")?;
                state.votes().context("the genesis state is invalid")?;
                store.put_block(
                    genesis_root,
                    &genesis_block(&mut state).context("the genesis state is invalid")?,
                    &[],
                )?;
                store.put_snapshot(genesis_root, &state)?;
                states.insert(genesis_root, Arc::new(state), &[]);
                SlotCheckpoint { slot: Slot(0), root: genesis_root }
            }
        };
        ensure!(
            store.slot_of(genesis_root)? == Some(Slot(0)),
            "it is from another network: its genesis block is not {genesis_root}"
        );

        let state = states.after(anchor.root)?;
        states.insert(anchor.root, state.clone(), &[]);
        let fork_choice = ForkChoice::new(anchor);
        let view = View::new(&fork_choice, anchor.root, genesis_root, &states)?;
        let mut chain = Self {
            store,
            states,
            fork_choice,
            pool: VotePool::new(state.genesis_validators_root),
            scale: (anchor.root, state),
            advanced: None,
            proposer: Arc::new(HonestProposer),
            proposals: BTreeSet::new(),
            slot: now,
            view: watch::Sender::new(Arc::new(view)),
            events: broadcast::Sender::new(EVENT_QUEUE),
            log,
        };
        chain.replay_after(anchor.slot)?;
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

    /// Does ahead of `slot` what does not depend on its block: the state's advance, the tree and its key sums.
    pub(crate) fn prepare(&mut self, slot: Slot) -> Result<()> {
        let head = self.view().head();
        if head.slot < slot {
            self.state_at(head.root, slot)?;
        }
        self.open_pool_for(slot)
    }

    /// Counts the latest votes on gossip, and chooses the head for `slot`.
    pub(crate) fn on_slot(&mut self, slot: Slot) -> Result<()> {
        self.slot = self.slot.max(slot);
        self.pool.forget_before(self.slot.saturating_sub(P::SLOTS_PER_EPOCH));
        let is_known = |data: &VoteData| self.fork_choice.block(&data.target.root).is_some();
        for votes in self.pool.largest(self.slot.saturating_sub(2)..self.slot, is_known) {
            self.fork_choice.on_votes(votes.data.target, &votes.signers, self.slot);
        }
        self.update_head()?;
        let view = self.view();
        if let Some(packer) = self.pool.packer(self.slot).filter(|_| view.head().slot < self.slot) {
            packer.expect(vote_for(view.head().root, &view.head_state, self.slot)?);
        }
        self.pool.expect_rivals(self.slot);
        Ok(())
    }

    fn update_head(&mut self) -> Result<()> {
        let justified = self.fork_choice.justified().root;
        if self.scale.0 != justified {
            self.scale = (justified, self.states.after(justified)?);
        }
        let (old, head) = (self.view(), self.fork_choice.head(self.slot, &*self.scale.1));
        let new = Arc::new(View::new(&self.fork_choice, head, old.genesis_root, &self.states)?);
        self.view.send_replace(new.clone());
        for event in ChainEvent::between(&old, &new)? {
            _ = self.events.send(event);
        }
        Ok(())
    }

    /// A canonical state in `epoch` or the one before. Either knows the epoch's proposers and trees.
    fn state_knowing(&mut self, epoch: Epoch) -> Result<State<P>> {
        let first_slot = Epoch::saturating_start_slot::<P>;
        let block = self.view().latest_block(first_slot(epoch.saturating_add(1)).saturating_sub(1))?;
        // After a long outage, going back to the epoch's start would mean crossing the whole gap again.
        let advanced = self
            .advanced
            .as_ref()
            .filter(|(root, state)| *root == block.root && state.current_epoch() <= epoch);
        self.state_at(
            block.root,
            first_slot(epoch.saturating_sub(1)).max(advanced.map_or(Slot(0), |(_, state)| state.slot)),
        )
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

/// Empty slots change no checkpoint, so the block's own state gives the source.
fn vote_for<P: Preset>(root: Root, post_state: &State<P>, slot: Slot) -> Result<VoteData> {
    Ok(VoteData { source: post_state.votes()?.justified(), target: SlotCheckpoint { slot, root } })
}
