//! The chain: stored blocks, their states and fork choice.
//!
//! [`Chain`] has a thread that takes in executed blocks and chooses the head. All else, the checking of blocks
//! included, works from a [`View`].

mod advances;
mod drawn;
mod duties;
mod events;
mod heads;
mod import;
mod open;
mod parsed;
mod payloads;
mod proofs;
mod proposals;
mod states;
#[cfg(test)]
mod tests;
mod verification;
mod view;

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result};
pub(crate) use drawn::DrawnTrees;
pub(crate) use duties::{Draft, Filling, Unverified};
pub(crate) use events::ChainEvent;
use fork_choice::BlockSummary;
pub(crate) use open::{Anchor, Start};
pub(crate) use parsed::{DOUBTS_FOR_A_BLOCK, ParsedBlock};
use slog::Logger;
use state_processing::{State, process_slots};
use store::Store;
use tokio::sync::{broadcast, watch};
use tree::VerifiedVotes;
use types::*;
pub(crate) use verification::{
    BlockVerifier, ExecutedBlock, ImportError, Origin, ProposedBlock, SignedBlock,
};
pub(crate) use view::{BeforeHistory, View};

use self::heads::Heads;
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
    /// The blocks in fork choice whose payloads the execution client has yet to verify.
    unverified: HashSet<Root>,
    slot: Slot,
    view: watch::Sender<Arc<View<P>>>,
    events: broadcast::Sender<ChainEvent>,
    log: Logger,
}

impl<P: Preset> Chain<P> {
    /// Starts from the latest snapshot, and replays the blocks stored after it. With an external
    /// execution client, which may have changed since, their payloads count as unverified.
    pub(crate) fn open(start: Start<P>, has_engine: bool, now: Slot, log: Logger) -> Result<Self> {
        let Start {
            store,
            config,
            genesis,
            checkpoint,
        } = start;
        let open::Bounds {
            genesis_root,
            anchor,
            state,
        } = open::establish(&store, &config, genesis, checkpoint)?;
        let store = Arc::new(store);
        let mut states = States::new(store.clone(), config.clone());
        let state = state.map_or_else(|| states.after(anchor.root), |state| Ok(Arc::new(state)))?;
        states.insert(anchor.root, state.clone(), &[]);
        states.note_schedule(anchor.root, &state);
        let heads = Heads::new(anchor, &config, now);
        let view = View::first(&heads, genesis_root, &states)?;
        let mut chain = Self {
            config,
            store,
            states,
            heads,
            scale: (anchor, state),
            unverified: HashSet::new(),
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

    /// Counts the latest attestations or votes on gossip, and chooses the head for `slot`.
    pub(crate) fn on_slot(
        &mut self,
        slot: Slot,
        news: News,
        votes: &[VerifiedVotes],
    ) -> Result<()> {
        self.store
            .check_writable()
            .context("cannot write to the chain database")?;
        self.tick(slot)?;
        self.heads.on_equivocation(&news.equivocators);
        for (data, attesters) in &news.attestations {
            self.heads.on_attestations(data, attesters);
        }
        for votes in votes {
            self.heads.on_votes(votes.data, &votes.signers, self.slot);
        }
        self.update_head()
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
        self.store
            .delete_blocks(&blocks)
            .context("cannot write to the chain database")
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
        let pinned = [
            self.view().head(),
            self.heads.justified(),
            self.heads.tree().finalized(),
        ]
        .map(|it| it.root);
        self.states.insert(root, state, &pinned);
    }

    fn update_head(&mut self) -> Result<()> {
        let old = self.view();
        let scale = self.scale()?;
        self.unverified
            .retain(|root| self.heads.tree().get(root).is_some());
        self.states.forget_schedules_outside(self.heads.tree());
        let head = self.heads.head(self.slot, &scale);
        self.keep_state(head, self.states.after(head)?);
        let new = Arc::new(old.next(&self.heads, head, scale, &self.unverified, &self.states)?);
        self.view.send_replace(new.clone());
        for event in ChainEvent::between(&old, &new)? {
            _ = self.events.send(event);
        }
        Ok(())
    }
}
