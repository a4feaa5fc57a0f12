//! The chain: stored blocks, their states and fork choice.
//!
//! [`Chain`] runs on its own thread, where it imports verified blocks and chooses the head.
//! Everything else, block verification included, reads a [`BeaconChainView`].

mod active_fork_choice;
mod block_verification;
mod duties;
mod events;
mod import;
mod invalid_payloads;
mod justification_proof;
mod optimistic_sync;
mod partial_block;
mod startup;
mod state_advance_cache;
mod state_cache;
#[cfg(test)]
mod tests;
mod tree_cache;
mod view;

use std::collections::HashSet;
use std::sync::Arc;

pub(crate) use active_fork_choice::Parent;
use anyhow::{Context, Result};
pub(crate) use duties::OptimisticHead;
pub(crate) use events::ChainEvent;
use fork_choice::BlockSummary;
pub(crate) use partial_block::{PartialBlock, ProposerInputs};
pub(crate) use startup::{Anchor, BadStartingPoint, StartupInputs, genesis_block_of};
pub(crate) use tree_cache::TreeCache;

pub(crate) use block_verification::{
    AuthenticatedBlock, BlockSource, BlockVerifier, DecodedBlock, ExecutionPendingBlock,
    GossipVerifiedBlock, ImportError, VERIFICATION_BUDGET,
};
use slog::Logger;
use state_processing::{State, process_slots};
use store::Store;
use tokio::sync::{broadcast, watch};
use tree::VerifiedVotes;
use types::{AttestationData, BitSet, Config, Preset, Root, Slot, SlotCheckpoint};
pub(crate) use view::{BeaconChainView, BeforeHistory};

use self::active_fork_choice::ActiveForkChoice;
use self::invalid_payloads::InvalidPayloads;
use self::state_cache::StateCache;

/// Events that a slow subscriber may fall behind by before its stream ends.
const EVENT_QUEUE: usize = 256;

/// A point in time, as precise as the chain's rules need it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tick {
    pub(crate) slot: Slot,
    pub(crate) phase: SlotPhase,
}

/// A part of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SlotPhase {
    /// The first sixth of the slot. A block that has arrived by now reaches everyone before they
    /// vote.
    Early,
    /// Up to the voting deadline, a third into the slot.
    Timely,
    /// After the voting deadline.
    Late,
}

/// The attestations and attester equivocations that the pools have verified, and that fork choice
/// has yet to count.
#[derive(Default)]
pub(crate) struct PendingAttestations {
    pub(crate) attestations: Vec<(AttestationData, BitSet)>,
    pub(crate) equivocators: BitSet,
}

/// The mutable chain, which only its worker thread touches.
pub(crate) struct Chain<P: Preset> {
    config: Arc<Config>,
    store: Arc<Store<P>>,
    states: StateCache<P>,
    fork_choice: ActiveForkChoice<P>,
    /// The justified state, whose balances weigh the votes, under its checkpoint.
    justified_state: (SlotCheckpoint, Arc<State<P>>),
    /// The blocks in fork choice whose payloads the execution client has yet to verify.
    unverified: HashSet<Root>,
    invalid: InvalidPayloads,
    slot: Slot,
    view: watch::Sender<Arc<BeaconChainView<P>>>,
    events: broadcast::Sender<ChainEvent>,
    log: Logger,
}

impl<P: Preset> Chain<P> {
    /// Starts from the latest snapshot, and replays the blocks stored after it. With an external
    /// execution client, which may have changed since, their payloads count as unverified.
    pub(crate) fn open(
        start: StartupInputs<P>,
        has_engine: bool,
        now: Slot,
        log: Logger,
    ) -> Result<Self> {
        let StartupInputs {
            store,
            config,
            genesis,
            checkpoint,
        } = start;
        let startup::StartingPoint {
            genesis_root,
            anchor,
            state,
        } = startup::initialize_store(&store, &config, genesis, checkpoint)?;
        let store = Arc::new(store);
        let mut chain = Self::anchored(store, config, genesis_root, anchor, state, now, log)?;
        // The clock may have been set back since the blocks were stored.
        let latest = chain.store.latest_block(Slot(u64::MAX))?.unwrap_or(anchor);
        chain.on_tick(now.max(latest.slot))?;
        chain.replay_after(anchor.slot)?;
        if has_engine {
            chain.unverified = chain
                .fork_choice
                .tree()
                .iter()
                .map(|block| block.root)
                .filter(|root| *root != genesis_root)
                .collect();
        }
        chain.update_head()?;
        Ok(chain)
    }

    /// A chain with only `anchor` in fork choice. Its post-state is `state`, or the stored one.
    pub(crate) fn anchored(
        store: Arc<Store<P>>,
        config: Arc<Config>,
        genesis_root: Root,
        anchor: SlotCheckpoint,
        state: Option<State<P>>,
        now: Slot,
        log: Logger,
    ) -> Result<Self> {
        let mut states = StateCache::new(store.clone(), config.clone());
        let state = state.map_or_else(|| states.after(anchor.root), |state| Ok(Arc::new(state)))?;
        states.insert(anchor.root, state.clone(), &[]);
        states.note_schedule(anchor.root, &state);
        let fork_choice = ActiveForkChoice::new(anchor, &config, now);
        let view = BeaconChainView::first(&fork_choice, genesis_root, &states)?;
        let invalid = InvalidPayloads::new(&store.invalid_blocks()?);
        Ok(Self {
            config,
            store,
            states,
            fork_choice,
            justified_state: (anchor, state),
            unverified: HashSet::new(),
            invalid,
            slot: Slot(0),
            view: watch::Sender::new(Arc::new(view)),
            events: broadcast::Sender::new(EVENT_QUEUE),
            log,
        })
    }

    /// Subscribes to the view, which is replaced after each change.
    pub(crate) fn watch(&self) -> watch::Receiver<Arc<BeaconChainView<P>>> {
        self.view.subscribe()
    }

    /// The channel of the chain's events for the API.
    pub(crate) fn events(&self) -> broadcast::Sender<ChainEvent> {
        self.events.clone()
    }

    /// The latest view.
    pub(crate) fn view(&self) -> Arc<BeaconChainView<P>> {
        self.view.borrow().clone()
    }

    /// Counts pending attestations and gossiped votes, and chooses the head for `slot`.
    pub(crate) fn on_slot(
        &mut self,
        slot: Slot,
        pending: PendingAttestations,
        votes: &[VerifiedVotes],
    ) -> Result<()> {
        self.store
            .check_writable()
            .context("cannot write to the chain database")?;
        self.on_tick(slot)?;
        self.fork_choice.on_equivocation(&pending.equivocators);
        for (data, attesters) in &pending.attestations {
            self.fork_choice.on_attestations(data, attesters);
        }
        for votes in votes {
            self.fork_choice
                .on_votes(votes.data, &votes.signers, self.slot);
        }
        self.update_head()
    }

    /// Moves fork choice to `slot`. Under Fulu this can advance finality, and so prune blocks.
    fn on_tick(&mut self, slot: Slot) -> Result<()> {
        if slot > self.slot {
            let mut fork_choice = self.fork_choice.clone();
            let abandoned = fork_choice.on_tick(slot, &self.config);
            self.delete(&abandoned)?;
            self.fork_choice = fork_choice;
            self.slot = slot;
        }
        Ok(())
    }

    fn delete(&self, blocks: &[BlockSummary]) -> Result<()> {
        let blocks: Vec<_> = blocks.iter().map(BlockSummary::checkpoint).collect();
        self.store
            .delete_blocks(&blocks)
            .context("cannot write to the chain database")
    }

    /// The justified state, reloaded if the justified checkpoint has changed.
    fn justified_state(&mut self) -> Result<Arc<State<P>>> {
        let wanted = self.fork_choice.justified_state_key();
        if self.justified_state.0 != wanted {
            let mut state = self.states.after(wanted.root)?;
            self.keep_state(wanted.root, state.clone());
            if state.slot < wanted.slot {
                process_slots(Arc::make_mut(&mut state), wanted.slot)?;
            }
            self.justified_state = (wanted, state);
        }
        Ok(self.justified_state.1.clone())
    }

    fn keep_state(&mut self, root: Root, state: Arc<State<P>>) {
        let pinned = [
            self.view().head(),
            self.fork_choice.justified(),
            self.fork_choice.tree().finalized(),
        ]
        .map(|it| it.root);
        self.states.insert(root, state, &pinned);
    }

    /// Runs fork choice, and publishes the new view and its events.
    fn update_head(&mut self) -> Result<()> {
        let old = self.view();
        let justified_state = self.justified_state()?;
        self.unverified
            .retain(|root| self.fork_choice.tree().get(root).is_some());
        self.invalid
            .forget_up_to(self.fork_choice.tree().finalized().slot);
        self.states
            .forget_schedules_outside(self.fork_choice.tree());
        let head = self.fork_choice.get_head(self.slot, &justified_state);
        self.keep_state(head, self.states.after(head)?);
        let new = Arc::new(old.next(
            &self.fork_choice,
            head,
            justified_state,
            &self.unverified,
            &self.invalid,
            &self.states,
        )?);
        self.view.send_replace(new.clone());
        for event in ChainEvent::between(&old, &new)? {
            _ = self.events.send(event);
        }
        Ok(())
    }
}
