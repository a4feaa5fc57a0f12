//! A block's way in. Each stage is a type, and only the last can be stored.

use std::sync::Arc;

use anyhow::Context;
use execution::PayloadError;
use fork_choice::ForkChoice;
use slog::info;
use state_processing::block::verify_block_signature;
use state_processing::{BlockError, Signatures, State, apply_block, process_slots};
use tree_hash::TreeHash;
use types::*;

use super::{Chain, ChainEvent, Moment, vote_for};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ImportError {
    #[error("the block is already known")]
    Known,
    #[error("its proposer has signed another block for this slot")]
    SecondProposal,
    #[error("slot {0} has not begun")]
    FutureSlot(Slot),
    #[error(transparent)]
    Position(#[from] fork_choice::Error),
    #[error(transparent)]
    Invalid(#[from] BlockError),
    #[error(transparent)]
    Payload(#[from] PayloadError),
    /// This node's fault, not the block's.
    #[error("{0:#}")]
    Internal(#[from] anyhow::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Gossip, or this node's validator client.
    Announced,
    /// Asked for, since a peer's chain builds on it. It may be its proposer's second for the slot.
    Fetched,
}

/// Signed by its slot's proposer and on a known parent: fit to be passed on.
pub(crate) struct ProposedBlock<P: Preset> {
    block: Arc<SignedBeaconBlock<P>>,
    root: Root,
    /// The parent's state at the block's slot.
    pre_state: State<P>,
}

/// Valid in every respect.
struct ExecutedBlock<P: Preset> {
    block: Arc<SignedBeaconBlock<P>>,
    root: Root,
    post_state: State<P>,
}

impl<P: Preset> ProposedBlock<P> {
    fn execute(self, signatures: Signatures) -> Result<ExecutedBlock<P>, ImportError> {
        let Self { block, root, pre_state: mut state } = self;
        execution::check_payload(&state.latest_execution_payload_header, &block.message)?;
        apply_block(&mut state, &block, signatures)?;
        Ok(ExecutedBlock { block, root, post_state: state })
    }
}

impl<P: Preset> Chain<P> {
    pub(crate) fn check_proposal(
        &mut self,
        block: Arc<SignedBeaconBlock<P>>,
        origin: Origin,
        now: Moment,
    ) -> Result<ProposedBlock<P>, ImportError> {
        let (root, BeaconBlock { slot, proposer_index, parent_root, .. }) =
            (block.message.tree_hash_root(), &block.message);
        if self.store.slot_of(root).map_err(anyhow::Error::from)?.is_some() {
            return Err(ImportError::Known);
        }
        if *slot > now.slot {
            return Err(ImportError::FutureSlot(*slot));
        }
        // The signature comes first: anything after it costs more, or sets off a search for the parent.
        let mut signature = Signatures::collect();
        verify_block_signature(&self.view().head_state, &block, &mut signature)?;
        signature.verify()?;
        self.fork_choice.validate_block(*parent_root, *slot)?;

        let pre_state = self.state_at(*parent_root, *slot)?;
        let (claimed, expected) = (*proposer_index, pre_state.proposer_at(*slot).map_err(BlockError::from)?);
        if claimed != expected {
            return Err(BlockError::WrongProposer { claimed, expected }.into());
        }
        if origin == Origin::Announced && !self.proposals.insert((*slot, claimed)) {
            return Err(ImportError::SecondProposal);
        }
        Ok(ProposedBlock { block, root, pre_state })
    }

    /// `arrived` is when the block reached this node, which decides the proposer boost.
    pub(crate) fn import(&mut self, proposed: ProposedBlock<P>, arrived: Moment) -> Result<(), ImportError> {
        // Another copy, or finality, may have got here since the proposal was checked.
        if self.fork_choice.block(&proposed.root).is_some() {
            return Err(ImportError::Known);
        }
        self.fork_choice.validate_block(proposed.block.message.parent_root, proposed.block.message.slot)?;
        let executed = proposed.execute(Signatures::collect())?;
        Ok(self.commit(executed, arrived)?)
    }

    fn commit(&mut self, executed: ExecutedBlock<P>, arrived: Moment) -> anyhow::Result<()> {
        let (block, root) = (executed.block.clone(), executed.root);
        let slot = block.message.slot;
        self.slot = self.slot.max(arrived.slot);
        // Fork choice changes only once the block is on disk, so a failed write loses nothing.
        let (fork_choice, abandoned) =
            self.weigh_in(&executed, arrived.slot == slot && arrived.before_vote_deadline)?;
        self.store.put_block(root, &block, &abandoned).context("cannot write to the chain database")?;
        let vote = vote_for(root, &executed.post_state, slot)?;
        self.adopt(fork_choice, executed);
        _ = self.events.send(ChainEvent::block(slot, root));
        self.update_head()?;
        let is_undisputed = arrived.is_early && self.view().head().root == root;
        if let Some(packer) = self.pool.packer(slot).filter(|_| arrived.slot == slot) {
            packer.expect_block(vote, is_undisputed);
        }

        let finalized = self.fork_choice.finalized();
        let aggregates = block.message.body.wonderboom.as_ref().map_or(0, |body| body.vote_aggregates.len());
        info!(self.log, "Imported a block";
            "slot" => %slot, "root" => %root, "aggregates" => aggregates,
            "justified" => %self.fork_choice.justified().slot, "finalized" => %finalized.slot);
        let finalized_block =
            self.fork_choice.block(&finalized.root).context("the finalized block is not in fork choice")?;
        self.states.snapshot_if_due(finalized.root, finalized_block.slot)
    }

    /// Fork choice as it would be with the block, and the blocks that this cuts off.
    fn weigh_in(
        &self,
        executed: &ExecutedBlock<P>,
        timely: bool,
    ) -> anyhow::Result<(ForkChoice, Vec<SlotCheckpoint>)> {
        let (mut next, ExecutedBlock { block, root, post_state }) = (self.fork_choice.clone(), executed);
        let abandoned = next.on_executed_block(*root, &block.message, post_state, timely, self.slot)?;
        Ok((
            next,
            abandoned.iter().map(|block| SlotCheckpoint { slot: block.slot, root: block.root }).collect(),
        ))
    }

    fn adopt(&mut self, fork_choice: ForkChoice, executed: ExecutedBlock<P>) {
        self.fork_choice = fork_choice;
        let (justified, finalized) = (self.fork_choice.justified(), self.fork_choice.finalized());
        self.states.insert(
            executed.root,
            Arc::new(executed.post_state),
            &[self.view().head().root, justified.root, finalized.root],
        );
        self.proposals.retain(|(slot, _)| *slot > finalized.slot);
    }

    /// Brings fork choice up to date with the database. Signatures were checked when the blocks were stored.
    pub(super) fn replay_after(&mut self, anchor: Slot) -> anyhow::Result<()> {
        for SlotCheckpoint { slot, root } in self.store.blocks_from(anchor.saturating_add(1), usize::MAX)? {
            let replay = || -> anyhow::Result<ExecutedBlock<P>> {
                let block = Arc::new(self.store.block(root)?.context("it is missing")?);
                let mut pre_state = State::clone(&*self.states.after(block.message.parent_root)?);
                process_slots(&mut pre_state, slot)?;
                Ok(ProposedBlock { block, root, pre_state }.execute(Signatures::skip())?)
            };
            let executed = replay().with_context(|| {
                format!("the block at slot {slot} does not apply; has config.yaml changed?")
            })?;
            let (fork_choice, _) = self.weigh_in(&executed, false)?;
            self.adopt(fork_choice, executed);
        }
        Ok(())
    }
}
