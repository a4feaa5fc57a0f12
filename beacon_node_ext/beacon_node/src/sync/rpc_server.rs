//! The serving side of sync: this node's status, and blocks by range and by root.

use anyhow::Result;
use network::{BlockRequest, Responder, Status};
use slog::{debug, warn};
use ssz::Encode;
use types::{Checkpoint, Preset, SlotCheckpoint};

use crate::Node;
use crate::chain::BeaconChainView;

impl<P: Preset> Node<P> {
    /// Gives the network this node's status whenever the chain changes.
    pub(super) async fn publish_status(&self) {
        let mut views = self.view.clone();
        loop {
            let view = views.borrow_and_update().clone();
            let Checkpoint {
                epoch: finalized_epoch,
                root: finalized_root,
            } = view.head_state.finalized_checkpoint;
            let SlotCheckpoint {
                slot: head_slot,
                root: head_root,
            } = view.head();
            let earliest_available_slot = view.earliest_slot;
            self.network.set_status(Status {
                finalized_root,
                finalized_epoch,
                head_root,
                head_slot,
                earliest_available_slot,
                ..Status::default()
            });
            if views.changed().await.is_err() {
                return;
            }
        }
    }

    /// Answers a peer's request for blocks.
    pub(crate) async fn serve_blocks(&self, request: BlockRequest, responder: Responder) {
        let view = self.view();
        // An empty response would mean that the slots were missed, so none is sent.
        if matches!(request, BlockRequest::Range { start, .. } if start < view.earliest_slot) {
            debug!(self.log, "Refused a request for blocks";
                "reason" => "its range starts before this node's history");
            return;
        }
        if let Err(error) = self
            .rpc_executor
            .run(move || send_blocks(&view, request, responder))
            .await
            .flatten()
        {
            warn!(self.log, "Could not answer a peer";
                "error" => format!("{error:#}"));
        }
    }
}

/// Reads the requested blocks from the database, and sends them.
fn send_blocks<P: Preset>(
    view: &BeaconChainView<P>,
    request: BlockRequest,
    responder: Responder,
) -> Result<()> {
    let roots = match request {
        BlockRequest::Roots(roots) => roots,

        BlockRequest::Range { start, count } => {
            let blocks = view.canonical_from(start, count as usize)?.into_iter();
            blocks
                .take_while(|block| block.slot < start.saturating_add(count))
                .map(|block| block.root)
                .collect()
        }
    };
    let mut outcome = Ok(());
    let blocks = roots
        .into_iter()
        .filter_map(|root| view.store().block(root).transpose());
    let readable = blocks.map_while(|block| block.map_err(|error| outcome = Err(error)).ok());
    responder.respond(readable.map(|block| (block.message.slot, block.as_ssz_bytes())));
    Ok(outcome?)
}
