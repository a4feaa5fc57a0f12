//! Registering the validators' region.

use std::sync::Arc;

use anyhow::Result;
use slog::info;
use types::{Epoch, Region};

use crate::duties::Duties;

impl Duties {
    /// Sends a change in each epoch until the chain has it, and then no more. To register again
    /// after a return to random placement would put the validators back where they were censored.
    pub(crate) async fn register_region(self: Arc<Self>, region: Region) {
        let (mut slot, mut sent_in) = (self.clock.now(), None);
        loop {
            // By the first slot, the gateway has peers.
            slot = slot.saturating_add(1).max(self.clock.now());
            self.clock.sleep_until(slot, self.clock.vote_deadline_ms()).await;
            match self.try_to_register(region, &mut sent_in).await {
                Ok(true) => return info!(self.log, "The region is on chain"; "region" => %region),
                outcome => self.report("Did not register the region", slot, outcome.map(drop)),
            }
        }
    }

    /// True once every validator has the region.
    async fn try_to_register(&self, region: Region, sent_in: &mut Option<Epoch>) -> Result<bool> {
        let (regions, slot) = (self.node.regions().await?, self.clock.now());
        let sign = move |signer: &mut crate::signer::Signer| {
            (signer.sign_region(region, &regions, slot), signer.next_to_search().is_none())
        };
        let (change, all_found) = self.signer.call(sign).await?;
        let Some(change) = change else { return Ok(all_found) };
        if *sent_in != Some(change.message.epoch) {
            self.gateway()?.publish_region_change(&change).await?;
            *sent_in = Some(change.message.epoch);
        }
        Ok(false)
    }
}
