//! The task that feeds the slasher and publishes what it finds.

use anyhow::Result;
use slog::warn;
use tokio::task::spawn_blocking;
use types::{Preset, Slot};

use super::{Slasher, SlasherInput};
use crate::Node;
use crate::gossip_verification::{MessageError, PoolMessage};
use crate::pools::{AdmissionResult, PublishRoute};

impl<P: Preset> Node<P> {
    /// Searches once a slot, after the previous slot's reports have stopped arriving.
    pub(crate) async fn run_slasher(&self) -> Result<()> {
        let mut slasher = Slasher::default();
        let mut next = self.clock.now();
        loop {
            let last = next;
            next = self.clock.next_to_prepare(last).await;
            let mut seen = Vec::new();
            // If a search has run long, the slots that it missed are still in the pool of votes.
            for slot in last.0.max(next.0.saturating_sub(P::SLOTS_PER_EPOCH))..next.0 {
                seen.push(
                    self.take_slasher_input(Slot(slot).saturating_sub(1))
                        .await?,
                );
            }
            let observations = self
                .pools
                .call(|pools| pools.take_observed_attestations())
                .await?;
            let head = self.view().head_state.clone();
            // Evidence is verified against the head, so it is held back while the node syncs.
            let now = (!self.is_syncing()).then(|| self.clock.now());
            let search = move || {
                slasher.observe_attestations::<P>(observations, &[]);
                for SlasherInput {
                    votes,
                    attestations,
                } in seen
                {
                    slasher.observe_attestations(Vec::new(), &attestations);
                    slasher.observe_votes::<P>(&votes);
                }
                let mut offences = Vec::new();
                if let Some(now) = now {
                    offences =
                        slasher.due::<P>(now, head.get_slashed_indices(), head.validators.len());
                }
                let due: Vec<_> = offences
                    .into_iter()
                    .filter_map(|it| Some((PoolMessage::from(it.evidence()?), it)))
                    .collect();
                (due, slasher)
            };
            let (due, returned) = spawn_blocking(search).await?;
            slasher = returned;
            let (evidence, offences): (Vec<_>, Vec<_>) = due.into_iter().unzip();
            if evidence.is_empty() {
                continue;
            }
            warn!(self.log, "Found slashable votes";
                "slot" => %next.saturating_sub(2), "slashings" => evidence.len());
            for (offence, outcome) in offences
                .into_iter()
                .zip(self.pool_and_publish(evidence).await?)
            {
                if outcome == Err(MessageError::PoolFull) {
                    slasher.put_back(offence);
                }
            }
        }
    }

    /// Pools and publishes evidence that this node has found. It is sent from the node's own
    /// address: an offender can show each node a different offence, and would learn the node's
    /// gateway if that published it.
    pub(crate) async fn publish_slashings(&self, evidence: Vec<PoolMessage<P>>) -> Result<()> {
        self.pool_and_publish(evidence).await.map(drop)
    }

    async fn pool_and_publish(
        &self,
        evidence: Vec<PoolMessage<P>>,
    ) -> Result<Vec<AdmissionResult>> {
        let results = self.admit(evidence, PublishRoute::Gossip).await?;
        for (message, outcome) in &results {
            if let Ok(topics) = outcome {
                for topic in topics {
                    self.network.publish(*topic, message.encode());
                }
            }
        }
        Ok(results.into_iter().map(|(_, outcome)| outcome).collect())
    }
}
