//! The node's own work in each slot, and the validators' that depends on the time.

use std::sync::Arc;

use anyhow::Result;
use environment::Pipeline;
use network::Topic;
use slog::warn;
use types::*;

use crate::Node;
use crate::chain::{Moment, Phase, View};
use crate::pools::Operation;

/// The part of a slot for which a node holds its vote after a block has come. Its peers pass on the block that
/// they got, so that is the time in which it finds out whether they got another.
const EQUIVOCATION_WAIT_DIVISOR: u64 = 24;

impl<P: Preset> Node<P> {
    pub(crate) fn now(&self) -> Moment {
        let slot = self.clock.now();
        let deadline = self.clock.vote_deadline_ms();
        let mut ends = [(deadline / 2, Phase::Early), (deadline, Phase::Timely)].into_iter();
        let current = ends.find(|(end_ms, _)| !self.clock.until(slot, *end_ms).is_zero());
        Moment {
            slot,
            phase: current.map_or(Phase::Late, |(_, phase)| phase),
        }
    }

    /// Runs a job for validators, which may take an epoch transition.
    pub(crate) async fn for_duty<R: Send + 'static>(
        &self,
        job: impl FnOnce(&View<P>) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let view = self.view();
        self.duty_readers.run(move || job(&view)).await?
    }

    /// Runs a job for validators, once the chain has counted all that is known and chosen its head for `slot`.
    pub(crate) async fn in_slot<R: Send + 'static>(
        &self,
        slot: Slot,
        job: impl FnOnce(&View<P>) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.choose_head(slot).await?;
        self.for_duty(job).await
    }

    async fn choose_head(&self, slot: Slot) -> Result<()> {
        let _turn = self.head_turn.lock().await;
        let for_pools = self.view();
        let for_votes = self.view();
        let votes = self
            .votes
            .call(move |pool| pool.on_slot(&for_votes, slot))
            .await?;
        let news = self
            .pools
            .call(move |pools| pools.on_slot(slot, &for_pools))
            .await??;
        self.chain
            .call(move |chain| chain.on_slot(slot, news, &votes))
            .await?
    }

    /// Waits until the slot's block is in and no other version of it has followed, or else for the deadline.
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

    pub(crate) async fn vote_data(self: Arc<Self>, slot: Slot) -> Result<VoteData> {
        self.choose_head(slot).await?;
        let view = self.view();
        let shuns_block = view.head().slot == slot && self.has_equivocated(&view).await?;
        let for_job = view.clone();
        let vote = self
            .for_duty(move |_| match shuns_block {
                true => for_job.vote_data_without_block(slot),
                false => for_job.vote_data(slot),
            })
            .await?;
        if shuns_block || view.head().slot < slot {
            // The validators do not wait for the pool.
            tokio::spawn(async move {
                self.votes
                    .call(move |pool| pool.packer(slot).map(|packer| packer.expect(vote)))
                    .await
            });
        }
        Ok(vote)
    }

    /// Whether this node, or one whose evidence has reached it, has caught the head's proposer.
    async fn has_equivocated(&self, view: &View<P>) -> Result<bool> {
        let state = view.head_state.clone();
        let header = view.head_state.latest_block_header;
        if self.imports.verifier.is_equivocation(&header) {
            return Ok(true);
        }
        let convicts = move |operation: &Operation<P>| matches!(operation, Operation::ProposerSlashing(it) if it.signed_header_1.message.proposer_index == header.proposer_index);
        self.pools
            .call(move |pools| {
                pools
                    .operations(Topic::ProposerSlashing, &state)
                    .iter()
                    .any(convicts)
            })
            .await
    }

    /// Work ahead of `slot`, which is done again on demand if it fails.
    async fn prepare(&self, slot: Slot, work: impl Future<Output = Result<()>>) {
        if !self.is_syncing()
            && let Err(error) = work.await
        {
            warn!(self.log, "Could not prepare the slot"; "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    /// The costliest part of preparing `first`, an epoch's first slot: the transition and the basis of its trees.
    async fn prepare_epoch(&self, first: Slot) -> Result<()> {
        self.for_duty(move |view| view.prepare_epoch(first)).await?;
        let view = self.view();
        self.votes
            .call(move |pool| pool.tree_basis(&view, first.epoch::<P>()).map(drop))
            .await?
    }

    /// What does not depend on the slot's block: the state's advance, the tree and its key sums.
    async fn prepare_slot(&self, slot: Slot) -> Result<()> {
        self.for_duty(move |view| view.prepare(slot)).await?;
        let view = self.view();
        self.votes.call(move |pool| pool.open(&view, slot)).await?
    }

    pub(crate) async fn keep_time(self: Arc<Self>) -> Result<()> {
        let mut slot = self.clock.now();
        loop {
            self.network.set_keys(self.view().head_state.keys().clone());
            let next = slot.saturating_add(1);
            // The last quarter of a slot has no room for an epoch transition, and by the half the votes are signed.
            if next.epoch::<P>() > slot.epoch::<P>()
                && self.testnet.pipeline(slot) == Pipeline::Tree
            {
                self.clock.sleep_until(slot, self.clock.slot_ms() / 2).await;
                self.prepare(next, self.prepare_epoch(next)).await;
            }
            slot = self.clock.next_to_prepare(slot).await;
            self.prepare(slot, self.prepare_slot(slot)).await;
            if !self.is_syncing() {
                tokio::spawn(self.clone().prepare_payload(slot));
            }
            self.clock.sleep_until(slot, 0).await;
            self.choose_head(slot).await?;
            let view = self.view();
            self.votes
                .call(move |pool| pool.expect_head(&view, slot))
                .await??;
        }
    }
}
