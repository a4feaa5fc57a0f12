//! A block's way in. Each stage is a type, and only the last can be stored.

use std::sync::Arc;

use anyhow::Context;
use execution::{EngineError, PayloadError, PayloadStatus};
use fork_choice::BlockSummary;
use slog::info;
use state_processing::block::verify_block_signature;
use state_processing::{BlockError, Signatures, State, apply_block, process_slots};
use tree_hash::TreeHash;
use types::*;

use super::heads::Heads;
use super::{Chain, ChainEvent, Moment, Phase};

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
    /// The block is not imported, and will be fetched again.
    #[error(transparent)]
    Engine(#[from] EngineError),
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
    pub(crate) block: Arc<SignedBeaconBlock<P>>,
    pub(crate) root: Root,
    /// The parent's state at the block's slot.
    pub(crate) pre_state: State<P>,
}

/// Valid by every consensus rule.
struct ExecutedBlock<P: Preset> {
    block: Arc<SignedBeaconBlock<P>>,
    root: Root,
    post_state: State<P>,
}

impl<P: Preset> ProposedBlock<P> {
    fn execute(self, signatures: Signatures) -> Result<ExecutedBlock<P>, ImportError> {
        let Self { block, root, pre_state: mut state } = self;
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
        let (mut signature, mut registry) = (Signatures::collect(), self.view().head_state.clone());
        // A node that is behind, or on another branch, may not know the proposer yet.
        if registry.validator(*proposer_index).is_err() {
            self.heads.tree().validate_block(*parent_root, *slot)?;
            registry = self.states.after(*parent_root)?;
        }
        verify_block_signature(&registry, &block, &mut signature)?;
        signature.verify()?;
        self.heads.tree().validate_block(*parent_root, *slot)?;

        let pre_state = self.state_at(*parent_root, *slot)?;
        let (claimed, expected) = (*proposer_index, pre_state.proposer_at(*slot).map_err(BlockError::from)?);
        if claimed != expected {
            return Err(BlockError::WrongProposer { claimed, expected }.into());
        }
        if origin == Origin::Announced
            && *self.proposals.entry((*slot, claimed)).or_insert(Some(root)) != Some(root)
        {
            return Err(ImportError::SecondProposal);
        }
        Ok(ProposedBlock { block, root, pre_state })
    }

    /// `arrived` is when the block reached this node, which decides the proposer boost.
    pub(crate) fn import(
        &mut self,
        proposed: ProposedBlock<P>,
        payload: PayloadStatus,
        arrived: Moment,
    ) -> Result<(), ImportError> {
        let BeaconBlock { slot, parent_root, proposer_index, .. } = proposed.block.message;
        self.proposals.entry((slot, proposer_index)).and_modify(|root| *root = None);
        if let PayloadStatus::Invalid { error, latest_valid } = payload {
            // A payload on another parent says nothing of this block's ancestors.
            if proposed.block.message.body.execution_payload.parent_hash
                == proposed.pre_state.latest_execution_payload_header.block_hash
            {
                self.on_invalid_child(parent_root, latest_valid)?;
            }
            return Err(error.into());
        }
        self.tick(arrived.slot)?;
        // Another copy, or finality, may have got here since the proposal was checked.
        if self.heads.tree().get(&proposed.root).is_some() {
            return Err(ImportError::Known);
        }
        self.heads.tree().validate_block(parent_root, slot)?;
        let executed = proposed.execute(Signatures::collect())?;
        Ok(self.commit(executed, payload == PayloadStatus::Valid, arrived)?)
    }

    fn commit(
        &mut self,
        executed: ExecutedBlock<P>,
        is_verified: bool,
        arrived: Moment,
    ) -> anyhow::Result<()> {
        let (block, root) = (executed.block.clone(), executed.root);
        let slot = block.message.slot;
        // Fork choice changes only once the block is on disk, so a failed write loses nothing.
        let (heads, abandoned) =
            self.weigh_in(&executed, arrived.slot == slot && arrived.phase <= Phase::Timely)?;
        let abandoned: Vec<_> = abandoned.iter().map(BlockSummary::checkpoint).collect();
        self.store.put_block(root, &block, &abandoned).context("cannot write to the chain database")?;
        self.pool.on_block(&block.message.body, &executed.post_state)?;
        self.adopt(heads, executed);
        if is_verified {
            self.mark_verified(root);
        } else {
            self.unverified.insert(root);
        }
        self.update_head()?;
        _ = self.events.send(ChainEvent::block(slot, root, !is_verified));
        if arrived.slot == slot && self.pool.packer(slot).is_some() {
            let (vote, is_undisputed) = (
                self.vote_for(root, slot)?,
                arrived.phase == Phase::Early && self.view().head().root == root,
            );
            self.pool.packer(slot).into_iter().for_each(|packer| packer.expect_block(vote, is_undisputed));
        }

        let (finalized, body) = (self.heads.tree().finalized(), &block.message.body);
        let aggregates =
            body.attestations.len() + body.wonderboom.as_ref().map_or(0, |body| body.vote_aggregates.len());
        info!(self.log, "Imported a block";
            "slot" => %slot, "root" => %root, "aggregates" => aggregates, "optimistic" => !is_verified,
            "justified" => %self.heads.justified().slot, "finalized" => %finalized.slot);
        let finalized_block =
            self.heads.tree().get(&finalized.root).context("the finalized block is not in fork choice")?;
        self.states.snapshot_if_due(finalized.root, finalized_block.slot)
    }

    /// Fork choice as it would be with the block, and the blocks that this cuts off.
    fn weigh_in(
        &mut self,
        executed: &ExecutedBlock<P>,
        timely: bool,
    ) -> anyhow::Result<(Heads<P>, Vec<BlockSummary>)> {
        let (mut next, scale, ExecutedBlock { block, root, post_state }) =
            (self.heads.clone(), self.scale()?, executed);
        let abandoned = next.on_block((*root, &block.message, post_state), timely, self.slot, &scale)?;
        Ok((next, abandoned))
    }

    fn adopt(&mut self, heads: Heads<P>, executed: ExecutedBlock<P>) {
        self.heads = heads;
        self.keep_state(executed.root, Arc::new(executed.post_state));
        let finalized = self.heads.tree().finalized();
        self.proposals.retain(|(slot, _), _| *slot > finalized.slot);
    }

    /// Brings fork choice up to date with the database. Signatures were checked when the blocks were stored.
    pub(super) fn replay_after(&mut self, anchor: Slot) -> anyhow::Result<()> {
        for at in self.store.blocks_from(anchor.saturating_add(1), usize::MAX)? {
            let SlotCheckpoint { slot, root } = at;
            let block = Arc::new(
                self.store.block(root)?.with_context(|| format!("the block at slot {slot} is missing"))?,
            );
            // Under Fulu, finality can have moved while the node was down.
            if self.heads.tree().validate_block(block.message.parent_root, slot).is_err() {
                self.store.delete_blocks(&[at])?;
                continue;
            }
            let replay = || -> anyhow::Result<ExecutedBlock<P>> {
                let mut pre_state = State::clone(&*self.states.after(block.message.parent_root)?);
                process_slots(&mut pre_state, slot)?;
                Ok(ProposedBlock { block, root, pre_state }.execute(Signatures::skip())?)
            };
            let executed = replay().with_context(|| {
                format!("the block at slot {slot} does not apply; has config.yaml changed?")
            })?;
            let (heads, abandoned) = self.weigh_in(&executed, false)?;
            self.delete(&abandoned)?;
            self.adopt(heads, executed);
        }
        Ok(())
    }
}
