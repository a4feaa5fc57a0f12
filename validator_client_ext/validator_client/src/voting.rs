//! The duties of a slot after the fork: selection proofs, votes and the sync committee bundle.
//!
//! See "Voting" in `spec/wonderboom/validator.md`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use slog::info;
use tree::Tree;
use types::{VoteData, with_preset};

use crate::duties::DutiesService;

/// How soon to try again while the gateway is not ready.
const GATEWAY_RETRY: Duration = Duration::from_millis(200);

impl DutiesService {
    pub(crate) async fn perform_wonderboom_duties(self: Arc<Self>, tree: Arc<Tree>) {
        let slot = tree.slot();
        self.record_outcome(
            "take seats",
            slot,
            self.send_selection_proofs(tree.clone()).await,
        );
        let data = match self.node.vote_data(slot).await {
            Ok(data) => data,
            Err(error) => return self.record_outcome("vote", slot, Err(error.into())),
        };
        self.record_outcome("vote", slot, self.vote(tree, data).await);
        // This comes after the votes because, once an epoch, fetching the sync duties sends every
        // validator index to the node.
        let bundle = async {
            let sync_duties = self.sync_duties_at(slot).await?;
            with_preset!(self.testnet.config.preset_base, P => self.send_sync_bundle::<P>(sync_duties, slot, data.target.root).await)
        };
        self.record_outcome("sign for the sync committee", slot, bundle.await);
    }

    /// With secret representatives, tells the gateway which of its seats are selected. Retries
    /// until the slot starts.
    async fn send_selection_proofs(&self, tree: Arc<Tree>) -> Result<()> {
        if tree.basis().is_secret() {
            let slot = tree.slot();
            let selected = self
                .signer
                .call(move |signer| signer.sign_selection_proofs(&tree))
                .await?;
            // The gateway opens the slot at the same time as this process, and may be a little
            // behind.
            while let Err(error) = self
                .gateway
                .client()?
                .send_seats(slot, selected.clone())
                .await
            {
                ensure!(!self.clock.until(slot, 0).is_zero(), error);
                tokio::time::sleep(GATEWAY_RETRY).await;
            }
        }
        Ok(())
    }

    async fn vote(&self, tree: Arc<Tree>, data: VoteData) -> Result<()> {
        let slot = tree.slot();
        let bundles = self
            .signer
            .call(move |signer| signer.sign_votes(&tree, data))
            .await??;
        let count = bundles.len();
        // Keys that have used a higher source than the node's keep theirs.
        let source = bundles.iter().map(|bundle| bundle.data.source.slot).min();
        if let Some(source) = source {
            self.gateway.client()?.send_votes(slot, bundles).await?;
            info!(self.log, "Voted"; "slot" => %slot, "head" => %data.target.root, "source" => %source, "bundles" => count);
        }
        Ok(())
    }
}
