//! Broadcasts and imports a block that is posted to the API.

use std::str::FromStr;
use std::sync::Arc;

use anyhow::Context;
use execution::{PayloadError, PayloadStatus};
use network::Topic;
use slog::warn;
use ssz::Encode;
use types::{Preset, SignedBeaconBlock};

use crate::Node;
use crate::block_import::InFlightGuard;
use crate::chain::{
    BlockSource, ChainEvent, DecodedBlock, ExecutionPendingBlock, GossipVerifiedBlock, ImportError,
    VERIFICATION_BUDGET,
};

/// The Beacon API's `broadcast_validation`: what a block must pass before it is broadcast.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum BroadcastValidation {
    /// The conditions for forwarding it.
    #[default]
    Gossip,
    /// The state transition too.
    Consensus,
    /// The state transition, after which its proposer must not be known to have signed another.
    ConsensusAndEquivocation,
}

impl FromStr for BroadcastValidation {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text {
            "gossip" => Ok(Self::Gossip),
            "consensus" => Ok(Self::Consensus),
            "consensus_and_equivocation" => Ok(Self::ConsensusAndEquivocation),
            _ => Err(()),
        }
    }
}

/// Why a posted block was not imported, and whether it has left the node.
#[derive(Debug)]
pub(crate) enum PublishError {
    BeforeBroadcast(ImportError),
    AfterBroadcast(ImportError),
}

impl From<ImportError> for PublishError {
    fn from(reason: ImportError) -> Self {
        Self::BeforeBroadcast(reason)
    }
}

impl<P: Preset> Node<P> {
    /// Broadcasts a block once it has passed `validation`, and imports it.
    pub(crate) async fn publish_block(
        self: &Arc<Self>,
        block: Arc<SignedBeaconBlock<P>>,
        validation: BroadcastValidation,
    ) -> Result<(), PublishError> {
        let Some(release_ms) = self.proposer.release_ms(self.clock.slot_ms()) else {
            return Ok(());
        };
        if block.message.slot <= self.clock.now() {
            self.clock.sleep_until(block.message.slot, release_ms).await;
        }
        let verified = self.verify_posted_block(block.clone()).await?;
        let checkpoint = verified.checkpoint();
        if validation == BroadcastValidation::Gossip {
            self.network.publish(Topic::Block, block.as_ssz_bytes());
        }
        _ = self
            .events
            .send(ChainEvent::block_gossip(checkpoint.slot, checkpoint.root));
        let in_flight = self.begin_import(checkpoint).await;
        // Spawned, so that a block that has left is imported even if the caller hangs up. The guard
        // allows one such task for each block.
        let node = self.clone();
        let task = tokio::spawn(async move {
            let outcome = node
                .finish_publication(in_flight, verified, validation)
                .await;
            if let Err(PublishError::AfterBroadcast(reason)) = &outcome
                && !matches!(reason, ImportError::Known)
            {
                warn!(node.log, "Published a block that could not be imported";
                    "slot" => %checkpoint.slot, "root" => %checkpoint.root, "reason" => %reason);
            }
            outcome
        });
        task.await
            .context("a task has stopped")
            .map_err(ImportError::Internal)?
    }

    async fn verify_posted_block(
        self: &Arc<Self>,
        block: Arc<SignedBeaconBlock<P>>,
    ) -> Result<GossipVerifiedBlock<P>, ImportError> {
        let has_blobs = !block.message.body.blob_kzg_commitments.is_empty();
        let mut budget = VERIFICATION_BUDGET;
        let signed = self
            .verify_block_for_gossip(DecodedBlock::new(block), BlockSource::Gossip, &mut budget)
            .await?;
        // This node could not send the data columns, without which nobody can import the block.
        if has_blobs {
            return Err(PayloadError::Blobs.into());
        }
        self.verify_proposer(signed).await
    }

    async fn finish_publication(
        &self,
        in_flight: InFlightGuard,
        verified: GossipVerifiedBlock<P>,
        validation: BroadcastValidation,
    ) -> Result<(), PublishError> {
        let processed = self.apply_state_transition(verified).await;
        let processed = if validation == BroadcastValidation::Gossip {
            processed.map_err(PublishError::AfterBroadcast)?
        } else {
            let processed = processed?;
            self.check_embedded_payload(&processed).await?;
            let bytes = processed.block.as_ssz_bytes();
            let header = &processed.post_state.latest_block_header;
            if validation == BroadcastValidation::ConsensusAndEquivocation
                && self.imports.verifier.is_equivocation(header)
            {
                return Err(ImportError::RepeatProposal.into());
            }
            self.network.publish(Topic::Block, bytes);
            processed
        };
        self.finish_import(in_flight, processed)
            .await
            .map_err(PublishError::AfterBroadcast)
    }

    /// The consensus levels leave out only the execution of transactions. The embedded execution
    /// layer has none, so all its checks come before the broadcast.
    async fn check_embedded_payload(
        &self,
        processed: &ExecutionPendingBlock<P>,
    ) -> Result<(), ImportError> {
        if self.execution.engine().is_some() {
            return Ok(());
        }
        let status = self
            .execution
            .verify_and_notify_new_payload(&processed.parent_payload, &processed.block.message)
            .await?;
        match status {
            PayloadStatus::Invalid { error, .. } => {
                self.imports.verifier.note_invalid(processed.root);
                Err(error.into())
            }
            _ => Ok(()),
        }
    }
}
