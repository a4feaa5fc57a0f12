//! A block's way into the chain, whether it comes from gossip, the API or sync.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Context;
use execution::PayloadStatus;
use network::Topic;
use slog::warn;
use ssz::Encode;
use tokio::sync::{Semaphore, watch};
use types::{Preset, Root, SignedBeaconBlock, Slot};

use crate::Node;
use crate::chain::{
    AuthenticatedBlock, BlockSource, BlockVerifier, ChainEvent, ChainView, DecodedBlock,
    GossipVerifiedBlock, ImportError, SlotPhase, Tick, VERIFICATION_BUDGET,
};
use crate::gossip_verification::Operation;
use crate::slasher::SlasherInput;

/// The blocks that are on their way.
pub(crate) struct BlockImports {
    pub(crate) verifier: Arc<BlockVerifier>,
    in_flight: watch::Sender<HashSet<Root>>,
    /// One gap is crossed at a time, and no block that needs none waits for that.
    gap_permit: Arc<Semaphore>,
    /// The latest slot to have had a block in its own time, and how far into it that came.
    arrival: Mutex<(Slot, u64)>,
}

/// A block's place among those in flight.
struct InFlightGuard<'a>(&'a BlockImports, Root);

impl Drop for InFlightGuard<'_> {
    fn drop(&mut self) {
        self.0
            .in_flight
            .send_modify(|roots| _ = roots.remove(&self.1));
    }
}

impl BlockImports {
    pub(crate) fn new() -> Self {
        Self {
            verifier: Arc::default(),
            in_flight: watch::Sender::default(),
            gap_permit: Arc::new(Semaphore::new(1)),
            arrival: Mutex::default(),
        }
    }

    /// Waits until no copy of this block is being imported.
    pub(crate) async fn wait_for_import(&self, root: Root) {
        _ = self
            .in_flight
            .subscribe()
            .wait_for(|roots| !roots.contains(&root))
            .await;
    }

    async fn begin_import(&self, root: Root) -> InFlightGuard<'_> {
        while !self.in_flight.send_if_modified(|roots| roots.insert(root)) {
            self.wait_for_import(root).await;
        }
        InFlightGuard(self, root)
    }

    /// How many milliseconds into `slot` its block came, if it has.
    pub(crate) fn arrival_in(&self, slot: Slot) -> Option<u64> {
        let (latest, at_ms) = *self.arrival.lock().unwrap_or_else(PoisonError::into_inner);
        (latest == slot).then_some(at_ms)
    }
}

impl<P: Preset> Node<P> {
    /// Runs a stage on a thread of its own.
    pub(crate) async fn run_verifier<R: Send + 'static>(
        &self,
        stage: impl FnOnce(&BlockVerifier, &ChainView<P>) -> Result<R, ImportError> + Send + 'static,
    ) -> Result<R, ImportError> {
        let verifier = self.imports.verifier.clone();
        let view = self.view();
        tokio::task::spawn_blocking(move || stage(&verifier, &view))
            .await
            .context("a thread has stopped")?
    }

    /// Spreads and imports a block from this node's validator client.
    pub(crate) async fn publish_block(
        self: &Arc<Self>,
        block: Arc<SignedBeaconBlock<P>>,
    ) -> Result<(), ImportError> {
        let Some(release_ms) = self.proposer.release_ms(self.clock.slot_ms()) else {
            return Ok(());
        };
        if block.message.slot <= self.clock.now() {
            self.clock.sleep_until(block.message.slot, release_ms).await;
        }
        let mut budget = VERIFICATION_BUDGET;
        let signed = self
            .verify_block_for_gossip(
                DecodedBlock::new(block.clone()),
                BlockSource::Gossip,
                &mut budget,
            )
            .await?;
        self.import_gossip_block(signed, || {
            self.network.publish(Topic::Block, block.as_ssz_bytes())
        })
        .await
    }

    /// Checks a block's proposer and signature, and denounces a second one. See [`BlockVerifier::check`].
    pub(crate) async fn verify_block_for_gossip(
        self: &Arc<Self>,
        block: DecodedBlock<P>,
        source: BlockSource,
        budget: &mut usize,
    ) -> Result<AuthenticatedBlock<P>, ImportError> {
        let now = *self
            .clock
            .now_within(self.testnet.config.maximum_gossip_clock_disparity)
            .end();
        let mut left = *budget;
        let outcome;
        (outcome, *budget) = self
            .run_verifier(move |verifier, view| {
                Ok((
                    verifier.verify_block_for_gossip(view, block, source, now, &mut left),
                    left,
                ))
            })
            .await?;
        for slashing in self.imports.verifier.take_evidence() {
            let header = slashing.signed_header_1.message;
            warn!(self.log, "Found a double proposal"; "slot" => %header.slot, "proposer" => %header.proposer_index);
            let node = self.clone();
            tokio::spawn(async move {
                node.publish_slashings(vec![Operation::ProposerSlashing(slashing).into()])
                    .await
            });
        }
        outcome
    }

    /// Establishes who may propose, and waits out the little by which the proposer's clock may be ahead.
    pub(crate) async fn verify_proposer(
        &self,
        signed: AuthenticatedBlock<P>,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let verified = match signed {
            AuthenticatedBlock::GossipVerified(verified) => verified,
            AuthenticatedBlock::AfterGap(block) => {
                let permit = self.imports.gap_permit.clone().acquire_owned().await;
                let now = self.clock.now();
                // The turn goes with the job, which runs on even if its caller gives up.
                self.run_verifier(move |verifier, view| {
                    (
                        verifier.verify_proposer_after_gap(view, block, now),
                        drop(permit),
                    )
                        .0
                })
                .await?
            }
        };
        self.clock.sleep_until(verified.checkpoint().slot, 0).await;
        Ok(verified)
    }

    /// Calls `pass_on` as soon as the block may be spread, which is before it is executed.
    pub(crate) async fn import_gossip_block(
        &self,
        signed: AuthenticatedBlock<P>,
        propagate: impl FnOnce(),
    ) -> Result<(), ImportError> {
        let verified = self.verify_proposer(signed).await?;
        propagate();
        let block = verified.checkpoint();
        _ = self
            .events
            .send(ChainEvent::block_gossip(block.slot, block.root));
        self.import_block(verified).await
    }

    pub(crate) async fn import_block(
        &self,
        verified: GossipVerifiedBlock<P>,
    ) -> Result<(), ImportError> {
        let block = verified.checkpoint();
        let arrived = self.now();
        let is_on_time = arrived.slot == block.slot;
        if is_on_time {
            *self
                .imports
                .arrival
                .lock()
                .unwrap_or_else(PoisonError::into_inner) =
                (block.slot, self.clock.ms_into(block.slot));
        }
        let in_flight = self.imports.begin_import(block.root).await;
        self.process_and_store(verified, arrived).await?;
        drop(in_flight);
        if is_on_time {
            let view = self.view();
            let is_early = arrived.phase == SlotPhase::Early;
            self.votes
                .call(move |pool| pool.expect_block(&view, block, is_early))
                .await??;
        }
        Ok(())
    }

    /// The execution client hears only of blocks that are valid by every consensus rule.
    async fn process_and_store(
        &self,
        verified: GossipVerifiedBlock<P>,
        arrived: Tick,
    ) -> Result<(), ImportError> {
        let (processed, seen) = self
            .run_verifier(|verifier, view| {
                let processed = verifier.apply_state_transition(view, verified)?;
                let seen = SlasherInput::in_block(&processed)?;
                Ok((processed, seen))
            })
            .await?;
        self.slasher_queue.push(seen);
        let payload = self
            .execution
            .verify(&processed.parent_payload, &processed.block.message)
            .await?;
        if matches!(payload, PayloadStatus::Invalid { .. }) {
            self.imports.verifier.note_invalid(processed.root);
        }
        self.chain
            .call(move |chain| chain.import_block(processed, payload, arrived))
            .await?
    }
}
