//! Answers validators' requests that depend on the time, as in spec/wonderboom/validator.md.

use std::sync::Arc;

use anyhow::Result;
use network::Topic;
use types::{Preset, Slot, VoteData};

use crate::Node;
use crate::chain::BeaconChainView;
use crate::gossip_verification::Operation;

/// After a block arrives, the vote is held for a slot divided by this. Peers forward the block that
/// they received, so an equivocation shows within that time.
const EQUIVOCATION_WAIT_DIVISOR: u64 = 24;

impl<P: Preset> Node<P> {
    /// Runs a job for validators on the duty executor. It may take an epoch transition.
    pub(crate) async fn run_duty_job<R: Send + 'static>(
        &self,
        job: impl FnOnce(&BeaconChainView<P>) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let view = self.view();
        self.duty_executor.run(move || job(&view)).await?
    }

    /// Like [`Self::run_duty_job`], after recomputing the head for `slot`.
    pub(crate) async fn run_duty_job_in_slot<R: Send + 'static>(
        &self,
        slot: Slot,
        job: impl FnOnce(&BeaconChainView<P>) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.recompute_head(slot).await?;
        self.run_duty_job(job).await
    }

    /// Passes the pools' pending votes and attestations to fork choice, and has it choose the head
    /// for `slot`.
    pub(crate) async fn recompute_head(&self, slot: Slot) -> Result<()> {
        let _guard = self.head_update_lock.lock().await;
        let for_pools = self.view();
        let for_votes = self.view();
        let votes = self
            .votes
            .call(move |pool| pool.on_slot(&for_votes, slot))
            .await?;
        let pending = self
            .pools
            .call(move |pools| pools.on_slot(slot, &for_pools))
            .await??;
        self.chain
            .call(move |chain| chain.on_slot(slot, pending, &votes))
            .await?
    }

    /// Waits for the slot's block or the vote deadline, and then for any equivocating block to
    /// show.
    pub(crate) async fn await_block(&self, slot: Slot) {
        let mut views = self.view.clone();
        let deadline_ms = self.clock.vote_deadline_ms();
        let block_is_in = async {
            views
                .wait_for(|view| view.head().slot >= slot && !view.is_head_optimistic())
                .await
                .is_ok()
        };
        _ = tokio::time::timeout(self.clock.until(slot, deadline_ms), block_is_in).await;
        if let Some(arrived_ms) = self.imports.arrival_in(slot) {
            let wait_ms = self.clock.slot_ms() / EQUIVOCATION_WAIT_DIVISOR;
            self.clock
                .sleep_until(slot, arrived_ms.min(deadline_ms) + wait_ms)
                .await;
        }
    }

    /// The vote for `slot`. It leaves out the slot's block if its proposer has equivocated.
    pub(crate) async fn get_vote_data(self: Arc<Self>, slot: Slot) -> Result<VoteData> {
        self.recompute_head(slot).await?;
        let view = self.view();
        let avoids_block = view.head().slot == slot && self.has_equivocated(&view).await?;
        let for_job = view.clone();
        let vote = self
            .run_duty_job(move |_| match avoids_block {
                true => for_job.vote_data_without_block(slot),
                false => for_job.get_vote_data(slot),
            })
            .await?;
        if avoids_block || view.head().slot < slot {
            // Spawned, so that the validators do not wait for the pool's thread.
            tokio::spawn(async move {
                self.votes
                    .call(move |pool| pool.packer(slot).map(|packer| packer.expect(vote)))
                    .await
            });
        }
        Ok(vote)
    }

    /// Whether the head's proposer has equivocated, by this node's observation or a pooled
    /// slashing.
    async fn has_equivocated(&self, view: &BeaconChainView<P>) -> Result<bool> {
        let state = view.head_state.clone();
        let header = view.head_state.latest_block_header;
        if self.imports.verifier.is_equivocation(&header) {
            return Ok(true);
        }
        let slashes_proposer = move |operation: &Operation<P>| match operation {
            Operation::ProposerSlashing(slashing) => {
                slashing.signed_header_1.message.proposer_index == header.proposer_index
            }
            _ => false,
        };
        self.pools
            .call(move |pools| {
                pools
                    .operations(Topic::ProposerSlashing, &state)
                    .iter()
                    .any(slashes_proposer)
            })
            .await
    }
}
