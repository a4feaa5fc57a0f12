//! Drives a block from gossip, the API or sync through verification, the execution layer and into
//! the chain. The stages are in `chain::block_verification`.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Context;
use execution::PayloadStatus;
use slog::warn;
use tokio::sync::{Semaphore, watch};
use types::{Preset, Root, Slot, SlotCheckpoint};

use crate::Node;
use crate::chain::{
    AuthenticatedBlock, BeaconChainView, BlockSource, BlockVerifier, ChainEvent, DecodedBlock,
    ExecutionPendingBlock, GossipVerifiedBlock, ImportError, SlotPhase, Tick,
};
use crate::gossip_verification::Operation;
use crate::slasher::SlasherInput;

/// The state that concurrent block imports share.
pub(crate) struct BlockImports {
    pub(crate) verifier: Arc<BlockVerifier>,
    /// The roots of the blocks that are being imported.
    in_flight: watch::Sender<HashSet<Root>>,
    /// Allows one state advance over a long gap at a time. Blocks that need none do not wait for
    /// it.
    gap_permit: Arc<Semaphore>,
    /// The latest slot whose block arrived within that slot, and how many milliseconds into it.
    arrival: Mutex<(Slot, u64)>,
}

/// Marks a block as being imported until it is dropped.
pub(crate) struct InFlightGuard {
    in_flight: watch::Sender<HashSet<Root>>,
    block: SlotCheckpoint,
    arrived: Tick,
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        self.in_flight
            .send_modify(|roots| _ = roots.remove(&self.block.root));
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

    async fn mark_in_flight(&self, block: SlotCheckpoint, arrived: Tick) -> InFlightGuard {
        while !self
            .in_flight
            .send_if_modified(|roots| roots.insert(block.root))
        {
            self.wait_for_import(block.root).await;
        }
        InFlightGuard {
            in_flight: self.in_flight.clone(),
            block,
            arrived,
        }
    }

    fn note_arrival(&self, slot: Slot, at_ms: u64) {
        *self.arrival.lock().unwrap_or_else(PoisonError::into_inner) = (slot, at_ms);
    }

    /// How many milliseconds into `slot` its block arrived, if it has.
    pub(crate) fn arrival_in(&self, slot: Slot) -> Option<u64> {
        let (latest, at_ms) = *self.arrival.lock().unwrap_or_else(PoisonError::into_inner);
        (latest == slot).then_some(at_ms)
    }
}

impl<P: Preset> Node<P> {
    /// Runs one verification stage on a blocking thread, against the latest view.
    pub(crate) async fn run_verifier<R: Send + 'static>(
        &self,
        stage: impl FnOnce(&BlockVerifier, &BeaconChainView<P>) -> Result<R, ImportError>
        + Send
        + 'static,
    ) -> Result<R, ImportError> {
        let verifier = self.imports.verifier.clone();
        let view = self.view();
        tokio::task::spawn_blocking(move || stage(&verifier, &view))
            .await
            .context("a thread has stopped")?
    }

    /// Runs [`BlockVerifier::verify_block_for_gossip`], and publishes a slashing for any double
    /// proposal that it finds.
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
        let (outcome, left) = self
            .run_verifier(move |verifier, view| {
                let outcome = verifier.verify_block_for_gossip(view, block, source, now, &mut left);
                Ok((outcome, left))
            })
            .await?;
        *budget = left;
        for slashing in self.imports.verifier.take_evidence() {
            let header = slashing.signed_header_1.message;
            warn!(self.log, "Found a double proposal";
                "slot" => %header.slot, "proposer" => %header.proposer_index);
            let node = self.clone();
            tokio::spawn(async move {
                node.publish_slashings(vec![Operation::ProposerSlashing(slashing).into()])
                    .await
            });
        }
        outcome
    }

    /// Finishes the proposer check if it needs a state advance. Then waits for the block's slot to
    /// begin, since the proposer's clock may be slightly ahead.
    pub(crate) async fn verify_proposer(
        &self,
        signed: AuthenticatedBlock<P>,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let verified = match signed {
            AuthenticatedBlock::GossipVerified(verified) => verified,
            AuthenticatedBlock::AfterGap(block) => {
                let permit = self.imports.gap_permit.clone().acquire_owned().await;
                let now = self.clock.now();
                // The job holds the permit, because it keeps running if its caller is cancelled.
                self.run_verifier(move |verifier, view| {
                    let _permit = permit;
                    verifier.verify_proposer_after_gap(view, block, now)
                })
                .await?
            }
        };
        self.clock.sleep_until(verified.checkpoint().slot, 0).await;
        Ok(verified)
    }

    /// Imports a block, and calls `propagate` as soon as it may be forwarded, which is before its
    /// state transition.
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

    /// Takes a block through the three steps below.
    pub(crate) async fn import_block(
        &self,
        verified: GossipVerifiedBlock<P>,
    ) -> Result<(), ImportError> {
        let in_flight = self.begin_import(verified.checkpoint()).await;
        let processed = self.apply_state_transition(verified).await?;
        self.finish_import(in_flight, processed).await
    }

    /// Notes when the block arrived, and waits until no other copy of it is being imported.
    pub(crate) async fn begin_import(&self, block: SlotCheckpoint) -> InFlightGuard {
        let arrived = self.now();
        if arrived.slot == block.slot {
            self.imports
                .note_arrival(block.slot, self.clock.ms_into(block.slot));
        }
        self.imports.mark_in_flight(block, arrived).await
    }

    /// Checks every consensus rule, and shows the block's votes to the slasher.
    pub(crate) async fn apply_state_transition(
        &self,
        verified: GossipVerifiedBlock<P>,
    ) -> Result<ExecutionPendingBlock<P>, ImportError> {
        let (processed, slasher_input) = self
            .run_verifier(|verifier, view| {
                let processed = verifier.apply_state_transition(view, verified)?;
                let slasher_input = SlasherInput::in_block(&processed)?;
                Ok((processed, slasher_input))
            })
            .await?;
        self.slasher_queue.push(slasher_input);
        Ok(processed)
    }

    /// Verifies the payload and stores the block. If it arrived in its own slot, tells the vote
    /// pool to expect votes for it.
    pub(crate) async fn finish_import(
        &self,
        in_flight: InFlightGuard,
        processed: ExecutionPendingBlock<P>,
    ) -> Result<(), ImportError> {
        let InFlightGuard { block, arrived, .. } = in_flight;
        let payload = self
            .execution
            .verify_and_notify_new_payload(&processed.parent_payload, &processed.block.message)
            .await?;
        if matches!(payload, PayloadStatus::Invalid { .. }) {
            self.imports.verifier.note_invalid(processed.root);
        }
        self.chain
            .call(move |chain| chain.import_block(processed, payload, arrived))
            .await??;
        drop(in_flight);
        if arrived.slot == block.slot {
            let view = self.view();
            let is_early = arrived.phase == SlotPhase::Early;
            self.votes
                .call(move |pool| pool.update_slot_view(&view, block, is_early))
                .await??;
        }
        Ok(())
    }
}
