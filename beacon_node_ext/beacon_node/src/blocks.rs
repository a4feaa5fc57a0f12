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
    BlockVerifier, ChainEvent, DOUBTS_FOR_A_BLOCK, ImportError, Moment, Origin, ParsedBlock, Phase,
    ProposedBlock, SignedBlock, View,
};
use crate::pools::Operation;
use crate::seen::Seen;

/// The blocks that are on their way.
pub(crate) struct Imports {
    pub(crate) verifier: Arc<BlockVerifier>,
    in_flight: watch::Sender<HashSet<Root>>,
    /// One gap is crossed at a time, and no block that needs none waits for that.
    gap_turn: Arc<Semaphore>,
    /// The latest slot to have had a block in its own time, and how far into it that came.
    arrival: Mutex<(Slot, u64)>,
}

/// A block's place among those in flight.
struct Flight<'a>(&'a Imports, Root);

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        self.0
            .in_flight
            .send_modify(|roots| _ = roots.remove(&self.1));
    }
}

impl Imports {
    pub(crate) fn new() -> Self {
        Self {
            verifier: Arc::default(),
            in_flight: watch::Sender::default(),
            gap_turn: Arc::new(Semaphore::new(1)),
            arrival: Mutex::default(),
        }
    }

    /// Waits until no copy of this block is being imported.
    pub(crate) async fn settled(&self, root: Root) {
        _ = self
            .in_flight
            .subscribe()
            .wait_for(|roots| !roots.contains(&root))
            .await;
    }

    async fn take_off(&self, root: Root) -> Flight<'_> {
        while !self.in_flight.send_if_modified(|roots| roots.insert(root)) {
            self.settled(root).await;
        }
        Flight(self, root)
    }

    /// How many milliseconds into `slot` its block came, if it has.
    pub(crate) fn arrival_in(&self, slot: Slot) -> Option<u64> {
        let (latest, at_ms) = *self.arrival.lock().unwrap_or_else(PoisonError::into_inner);
        (latest == slot).then_some(at_ms)
    }
}

impl<P: Preset> Node<P> {
    /// Runs a stage on a thread of its own.
    pub(crate) async fn verify<R: Send + 'static>(
        &self,
        stage: impl FnOnce(&BlockVerifier, &View<P>) -> Result<R, ImportError> + Send + 'static,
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
        let mut doubts = DOUBTS_FOR_A_BLOCK;
        let signed = self
            .check(
                ParsedBlock::new(block.clone()),
                Origin::Announced,
                &mut doubts,
            )
            .await?;
        self.import_announced(signed, || {
            self.network.publish(Topic::Block, block.as_ssz_bytes())
        })
        .await
    }

    /// Checks a block's proposer and signature, and denounces a second one. See [`BlockVerifier::check`].
    pub(crate) async fn check(
        self: &Arc<Self>,
        block: ParsedBlock<P>,
        origin: Origin,
        doubts: &mut usize,
    ) -> Result<SignedBlock<P>, ImportError> {
        let now = *self
            .clock
            .now_within(self.testnet.config.maximum_gossip_clock_disparity)
            .end();
        let mut left = *doubts;
        let outcome;
        (outcome, *doubts) = self
            .verify(move |verifier, view| {
                Ok((verifier.check(view, block, origin, now, &mut left), left))
            })
            .await?;
        for slashing in self.imports.verifier.take_evidence() {
            let header = slashing.signed_header_1.message;
            warn!(self.log, "Found a double proposal"; "slot" => %header.slot, "proposer" => %header.proposer_index);
            let node = self.clone();
            tokio::spawn(async move {
                node.denounce(vec![Operation::ProposerSlashing(slashing).into()])
                    .await
            });
        }
        outcome
    }

    /// Establishes who may propose, and waits out the little by which the proposer's clock may be ahead.
    pub(crate) async fn prove(
        &self,
        signed: SignedBlock<P>,
    ) -> Result<ProposedBlock<P>, ImportError> {
        let proposed = match signed {
            SignedBlock::Proposed(proposed) => proposed,
            SignedBlock::AfterGap(block) => {
                let turn = self.imports.gap_turn.clone().acquire_owned().await;
                let now = self.clock.now();
                // The turn goes with the job, which runs on even if its caller gives up.
                self.verify(move |verifier, view| {
                    (verifier.cross_gap(view, block, now), drop(turn)).0
                })
                .await?
            }
        };
        self.clock.sleep_until(proposed.checkpoint().slot, 0).await;
        Ok(proposed)
    }

    /// Calls `pass_on` as soon as the block may be spread, which is before it is executed.
    pub(crate) async fn import_announced(
        &self,
        signed: SignedBlock<P>,
        pass_on: impl FnOnce(),
    ) -> Result<(), ImportError> {
        let proposed = self.prove(signed).await?;
        pass_on();
        let block = proposed.checkpoint();
        _ = self
            .events
            .send(ChainEvent::block_gossip(block.slot, block.root));
        self.import(proposed).await
    }

    pub(crate) async fn import(&self, proposed: ProposedBlock<P>) -> Result<(), ImportError> {
        let block = proposed.checkpoint();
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
        let flight = self.imports.take_off(block.root).await;
        self.execute_and_store(proposed, arrived).await?;
        drop(flight);
        if is_on_time {
            let view = self.view();
            let is_early = arrived.phase == Phase::Early;
            self.votes
                .call(move |pool| pool.expect_block(&view, block, is_early))
                .await??;
        }
        Ok(())
    }

    /// The execution client hears only of blocks that are valid by every consensus rule.
    async fn execute_and_store(
        &self,
        proposed: ProposedBlock<P>,
        arrived: Moment,
    ) -> Result<(), ImportError> {
        let (executed, seen) = self
            .verify(|verifier, view| {
                let executed = verifier.execute(view, proposed)?;
                let seen = Seen::in_block(&executed)?;
                Ok((executed, seen))
            })
            .await?;
        self.unsearched.push(seen);
        let payload = self
            .execution
            .verify(&executed.parent_payload, &executed.block.message)
            .await?;
        if matches!(payload, PayloadStatus::Invalid { .. }) {
            self.imports.verifier.note_invalid(executed.root);
        }
        self.chain
            .call(move |chain| chain.import(executed, payload, arrived))
            .await?
    }
}
