//! A slot after the fork.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use slog::info;
use tree::Tree;
use types::*;

use crate::duties::Duties;

/// How soon to try again while the gateway is not ready.
const GATEWAY_RETRY: Duration = Duration::from_millis(200);

impl Duties {
    pub(crate) async fn serve_tree(self: Arc<Self>, tree: Arc<Tree>) {
        let slot = tree.slot();
        self.report("take seats", slot, self.prove_seats(tree.clone()).await);
        let data = match self.node.vote_data(slot).await {
            Ok(data) => data,
            Err(error) => return self.report("vote", slot, Err(error.into())),
        };
        self.report("vote", slot, self.vote(tree, data).await);
        // Once an epoch, asking for the seats sends every index. The votes do not wait for that.
        let bundle = async {
            let seats = self.sync_seats(slot).await?;
            with_preset!(self.testnet.config.preset_base, P => self.send_sync_bundle::<P>(seats, slot, data.target.root).await)
        };
        self.report("sign for the sync committee", slot, bundle.await);
    }

    async fn prove_seats(&self, tree: Arc<Tree>) -> Result<()> {
        if tree.basis().is_secret() {
            let slot = tree.slot();
            let selected = self
                .signer
                .call(move |signer| signer.prove_seats(&tree))
                .await?;
            // The gateway opens the slot at the same moment as this process, and may be a little behind.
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
        if count > 0 {
            self.gateway.client()?.send_votes(slot, bundles).await?;
            info!(self.log, "Voted"; "slot" => %slot, "head" => %data.target.root, "source" => %data.source.slot, "bundles" => count);
        }
        Ok(())
    }
}
