//! Sends `forkchoiceUpdated` to an external execution client, and passes the head's payload status
//! back to the chain.

use std::time::Duration;

use anyhow::{Result, anyhow};
use execution::{Engine, ForkchoiceState, PayloadStatus};
use slog::{info, warn};
use types::{BeaconState, Preset, Root, Slot, SlotCheckpoint};

use crate::Node;
use crate::chain::BeaconChainView;

/// The most new payloads that one update sends to a client that is behind.
const REPLAY_BATCH: usize = 256;
/// A client that is offline is tried again after a slot divided by this. Duties are refused until it
/// answers, so waiting for the next slot would lose them.
const RETRY_DELAY_DIVISOR: u64 = 8;

impl<P: Preset> BeaconChainView<P> {
    /// The head, safe and finalized payload hashes if `head` is the head state. The genesis block
    /// gives the zero hash, which the Engine API reads as none.
    pub(crate) fn forkchoice_state(&self, head: &BeaconState<P>) -> Result<ForkchoiceState> {
        let hash = |checkpoint: SlotCheckpoint| -> Result<Root> {
            Ok(self
                .store()
                .block(checkpoint.root)?
                .map_or(Root::ZERO, |block| {
                    block.message.body.execution_payload.block_hash
                }))
        };
        let safe = hash(self.finality.justified)?;
        let finalized = hash(self.finality.finalized)?;
        Ok(ForkchoiceState {
            head: head.latest_execution_payload_header.block_hash,
            safe,
            finalized,
        })
    }
}

impl<P: Preset> Node<P> {
    /// Sends an update whenever the head or a checkpoint changes. Fails only if the chain can no
    /// longer be followed.
    pub(crate) async fn run_execution_updates(&self) -> Result<()> {
        let Some(engine) = self.execution.engine() else {
            return std::future::pending().await;
        };
        let mut views = self.view.clone();
        let mut last_sent = None;
        let mut last_error = None;
        loop {
            let view = views.borrow_and_update().clone();
            // The update is repeated in each slot, since the client may have restarted or caught
            // up.
            let update = Some((view.finality, self.clock.now()));
            if last_sent != update || !engine.is_online() {
                last_sent = update;
                let forkchoice = view.forkchoice_state(&view.head_state)?;
                let outcome = match engine.forkchoice_updated(forkchoice).await {
                    Ok(PayloadStatus::Unverified) => self.replay_payloads(engine, &view).await,
                    // Optimistic sync has no way back from valid, so this is for the operator.
                    Ok(PayloadStatus::Invalid { error, .. }) if !view.is_head_optimistic() => {
                        Err(anyhow!("the head had been verified, but now {error}"))
                    }
                    outcome => outcome
                        .map(|status| Some((view.head().root, status)))
                        .map_err(Into::into),
                };
                let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
                // A lasting error is logged once.
                if error != last_error {
                    match &error {
                        Some(error) => {
                            warn!(self.log, "Cannot use the execution client"; "error" => error)
                        }
                        None => info!(self.log, "The execution client is back"),
                    }
                    last_error = error;
                }
                if let Ok(Some((root, status))) = outcome {
                    self.chain
                        .call(move |chain| chain.on_payload_status(root, status))
                        .await??;
                }
            }
            let delay = Duration::from_millis(self.clock.slot_ms() / RETRY_DELAY_DIVISOR);
            _ = tokio::time::timeout(delay, views.changed()).await;
        }
    }

    /// Sends the client the payloads after its own head, so that it can catch up without peers of
    /// its own. Returns the status of the last one that it could verify.
    async fn replay_payloads(
        &self,
        engine: &Engine,
        view: &BeaconChainView<P>,
    ) -> Result<Option<(Root, PayloadStatus)>> {
        let seconds = engine
            .latest_timestamp()
            .await?
            .saturating_sub(self.testnet.genesis_time);
        let engine_slot = Slot(seconds.saturating_mul(1000).div_ceil(self.clock.slot_ms()));
        // After the finalized block, the client's head may be on another branch.
        let first = engine_slot
            .min(view.finality.finalized.slot)
            .saturating_add(1);
        let mut last_status = None;
        let mut reached = None;
        let mut new = 0;
        for SlotCheckpoint { slot, root } in view.canonical_from(
            first,
            engine_slot.0.saturating_sub(first.0) as usize + REPLAY_BATCH,
        )? {
            let Some(block) = view.store().block(root)? else {
                break;
            };
            match engine.new_payload(&block.message).await? {
                PayloadStatus::Valid => {
                    reached = Some(block.message.body.execution_payload.block_hash)
                }
                PayloadStatus::Unverified => break,
                invalid => return Ok(Some((root, invalid))),
            }
            new += usize::from(slot > engine_slot);
            last_status = Some((root, PayloadStatus::Valid));
        }
        if let Some(head) = reached.filter(|_| new > 0) {
            engine
                .forkchoice_updated(ForkchoiceState {
                    head,
                    ..ForkchoiceState::default()
                })
                .await?;
            info!(self.log, "Sent missed payloads to the execution client"; "count" => new);
        }
        Ok(last_status)
    }
}
