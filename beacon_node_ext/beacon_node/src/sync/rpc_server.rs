//! The serving side of sync: this node's status, and blocks by range, root and head.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use network::{BlockRequest, Responder, Status};
use slog::warn;
use ssz::Encode;
use types::{Checkpoint, Preset, Root, SlotCheckpoint};

use crate::Node;
use crate::chain::BeaconChainView;

/// How long a request by root waits for blocks that are being imported.
const IMPORT_WAIT: Duration = Duration::from_secs(1);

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
            // The network's tasks can outlive the node, and must not keep its database open.
            let chain = Arc::downgrade(&view);
            self.network
                .set_checkpoint_roots(move |epoch| chain.upgrade()?.checkpoint_root(epoch));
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
        // A block is relayed before it is stored, so a peer may already be asking for it.
        if let BlockRequest::Roots(roots) = &request {
            let imports = async {
                for root in roots {
                    self.imports.wait_for_import(*root).await;
                }
            };
            _ = tokio::time::timeout(IMPORT_WAIT, imports).await;
        }
        let view = self.view();
        // An empty response would mean that the slots were missed.
        if matches!(request, BlockRequest::Range { start, .. } if start < view.earliest_slot) {
            return responder.refuse_as_unavailable();
        }
        self.serve(move || send_blocks(&view, request, responder))
            .await;
    }

    /// Answers a peer's request for a block and its ancestors.
    pub(crate) async fn serve_ancestors(&self, root: Root, count: u64, responder: Responder) {
        let view = self.view();
        self.serve(move || send_ancestors(&view, root, count, responder))
            .await;
    }

    async fn serve(&self, send: impl FnOnce() -> Result<()> + Send + 'static) {
        if let Err(error) = self.rpc_executor.run(send).await.flatten() {
            warn!(self.log, "Could not answer a peer";
                "error" => format!("{error:#}"));
        }
    }
}

/// Sends the block `root` and then each parent, until `count` are sent or one is not stored.
fn send_ancestors<P: Preset>(
    view: &BeaconChainView<P>,
    root: Root,
    count: u64,
    responder: Responder,
) -> Result<()> {
    let mut outcome = Ok(());
    let blocks = view.ancestors(root).take(count as usize);
    let readable = blocks.map_while(|block| block.map_err(|error| outcome = Err(error)).ok());
    responder.respond(readable.map(|block| (block.message.slot, block.as_ssz_bytes())));
    outcome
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
