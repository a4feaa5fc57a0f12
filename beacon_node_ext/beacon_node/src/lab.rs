//! The node's gossip validation without sockets, threads or a clock, for the test vectors.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use execution::PayloadStatus;
use network::{MessageAcceptance, Topic};
use slog::Logger;
use state_processing::State;
use store::Store;
use tree_hash::TreeHash;
use types::{Checkpoint, ForkedContainer, Preset, Root, SignedBeaconBlock, Slot, SlotCheckpoint};

use crate::chain::{
    AuthenticatedBlock, BlockSource, BlockVerifier, Chain, DecodedBlock, GossipVerifiedBlock,
    ImportError, SlotPhase, Tick, VERIFICATION_BUDGET,
};
use crate::gossip_verification::{PoolMessage, ShufflingCache, VerificationContext, current_slots};
use crate::pools::{MessagePools, PrecheckedBatch, PublishRoute};

/// What a node has found out about a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockVerdict {
    /// It is imported, and its payload is valid.
    Valid,
    /// It is imported, and its payload is not verified.
    Optimistic,
    /// It has failed the state transition, so the execution client has not seen it.
    Failed,
    /// It was refused after the execution client had seen it.
    RefusedAfterExecution,
}

/// A validation result, and the reason for it unless it is `Accept`.
pub type Validation = (MessageAcceptance, Option<String>);

/// A chain and its pools, which validate messages as a running node does.
pub struct GossipValidator<P: Preset> {
    store: Arc<Store<P>>,
    chain: Chain<P>,
    verifier: Arc<BlockVerifier>,
    pools: MessagePools<P>,
    shufflings: ShufflingCache,
}

impl<P: Preset> GossipValidator<P> {
    /// Starts a chain in a new `database`. `state` is trusted to follow from `anchor`.
    pub fn new(database: &Path, anchor: &SignedBeaconBlock<P>, state: State<P>) -> Result<Self> {
        let store = Arc::new(Store::open(database)?);
        let checkpoint = SlotCheckpoint {
            slot: anchor.message.slot,
            root: anchor.message.tree_hash_root(),
        };
        store.put_block(checkpoint.root, anchor, &[])?;
        Ok(Self {
            chain: chain_at(&store, checkpoint, state)?,
            store,
            verifier: Arc::default(),
            pools: MessagePools::default(),
            shufflings: ShufflingCache::default(),
        })
    }

    /// Imports a block, or records that it is invalid.
    pub fn add_block(&mut self, block: SignedBeaconBlock<P>, verdict: BlockVerdict) -> Result<()> {
        let slot = block.message.slot;
        let block = DecodedBlock::new(Arc::new(block));
        let payload = match verdict {
            BlockVerdict::Valid => PayloadStatus::Valid,
            BlockVerdict::Optimistic => PayloadStatus::Unverified,
            BlockVerdict::Failed => {
                self.verifier.note_failed(block.root());
                return Ok(());
            }
            BlockVerdict::RefusedAfterExecution => {
                self.verifier.note_invalid(block.root());
                return Ok(());
            }
        };
        let verified = self.verify_block(block, BlockSource::Rpc, slot)?;
        Ok(self.import(verified, payload)?)
    }

    /// Leaves only `checkpoint` in fork choice, as its finality would. The head state stands in for
    /// its state.
    pub fn set_finalized(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let state = State::clone(&self.chain.view().head_state);
        let checkpoint = checkpoint.compute_slot_checkpoint::<P>();
        self.chain = chain_at(&self.store, checkpoint, state)?;
        Ok(())
    }

    /// Validates the SSZ of a message that arrives `elapsed_ms` after genesis, and keeps it if it
    /// is accepted. Fails if it cannot be decoded.
    pub fn validate(&mut self, topic: Topic, bytes: &[u8], elapsed_ms: u64) -> Result<Validation> {
        let view = self.chain.view();
        let config = view.head_state.config().clone();
        let now = current_slots(&config, elapsed_ms);
        let malformed = |error| anyhow::anyhow!("its SSZ is malformed: {error:?}");
        if topic == Topic::Block {
            let block = SignedBeaconBlock::from_ssz_bytes_with_config(bytes, &config);
            let block = DecodedBlock::new(Arc::new(block.map_err(malformed)?));
            match self.verify_block(block, BlockSource::Gossip, *now.end()) {
                // A block is forwarded before its state transition, which may yet fail.
                Ok(verified) => _ = self.import(verified, PayloadStatus::Valid),
                Err(error) => return Ok((error.acceptance(), Some(error.to_string()))),
            }
            return Ok((MessageAcceptance::Accept, None));
        }
        let message = PoolMessage::decode(topic, bytes).map_err(malformed)?;
        let context = VerificationContext {
            view,
            blocks: self.verifier.clone(),
            now,
        };
        let prechecked = PrecheckedBatch::new(vec![message], &self.shufflings, context);
        let verified = self.pools.deduplicate(prechecked).verify_signatures();
        let mut results = self.pools.insert_verified(verified, PublishRoute::Gossip);
        match results.pop() {
            Some((_, Ok(_))) => Ok((MessageAcceptance::Accept, None)),
            Some((_, Err(error))) => Ok((error.acceptance(), Some(error.to_string()))),
            None => bail!("a message has no result"),
        }
    }

    fn verify_block(
        &self,
        block: DecodedBlock<P>,
        source: BlockSource,
        now: Slot,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let view = self.chain.view();
        let verifier = &self.verifier;
        let mut budget = VERIFICATION_BUDGET;
        match verifier.verify_block_for_gossip(&view, block, source, now, &mut budget)? {
            AuthenticatedBlock::GossipVerified(verified) => Ok(verified),
            AuthenticatedBlock::AfterGap(it) => verifier.verify_proposer_after_gap(&view, it, now),
        }
    }

    fn import(
        &mut self,
        verified: GossipVerifiedBlock<P>,
        payload: PayloadStatus,
    ) -> Result<(), ImportError> {
        let arrived = Tick {
            slot: verified.checkpoint().slot,
            phase: SlotPhase::Late,
        };
        let view = self.chain.view();
        let processed = self.verifier.apply_state_transition(&view, verified)?;
        self.chain.import_block(processed, payload, arrived)
    }
}

fn chain_at<P: Preset>(
    store: &Arc<Store<P>>,
    anchor: SlotCheckpoint,
    state: State<P>,
) -> Result<Chain<P>> {
    let config = state.config().clone();
    let now = state.slot;
    let log = Logger::root(slog::Discard, slog::o!());
    Chain::anchored(
        store.clone(),
        config,
        Root::ZERO,
        anchor,
        Some(state),
        now,
        log,
    )
}
