//! The node's own work in each slot: advancing the state ahead of time, and ticking fork choice.

use std::sync::Arc;

use anyhow::Result;
use slog::warn;
use types::{ForkName, Preset, Slot};

use crate::Node;
use crate::chain::{SlotPhase, Tick};

impl<P: Preset> Node<P> {
    /// The current slot and its phase.
    pub(crate) fn now(&self) -> Tick {
        let slot = self.clock.now();
        let deadline = self.clock.vote_deadline_ms();
        let mut ends = [
            (deadline / 2, SlotPhase::Early),
            (deadline, SlotPhase::Timely),
        ]
        .into_iter();
        let current = ends.find(|(end_ms, _)| !self.clock.until(slot, *end_ms).is_zero());
        Tick {
            slot,
            phase: current.map_or(SlotPhase::Late, |(_, phase)| phase),
        }
    }

    /// Runs `work` ahead of `slot`, unless the node is syncing. A failure is only logged, since the
    /// work is repeated on demand.
    async fn prepare(&self, slot: Slot, work: impl Future<Output = Result<()>>) {
        if !self.is_syncing()
            && let Err(error) = work.await
        {
            warn!(self.log, "Could not prepare the slot";
                "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    /// Precomputes the epoch transition and the tree basis for the epoch that starts at `first`.
    async fn prepare_epoch(&self, first: Slot) -> Result<()> {
        self.run_duty_job(move |view| view.prepare_epoch(first))
            .await?;
        let view = self.view();
        self.votes
            .call(move |pool| pool.tree_basis(&view, first.epoch::<P>()).map(drop))
            .await?
    }

    /// Precomputes what does not depend on the slot's block: the advanced state, the tree and its
    /// key sums.
    async fn prepare_slot(&self, slot: Slot) -> Result<()> {
        self.run_duty_job(move |view| view.prepare(slot)).await?;
        let view = self.view();
        self.votes
            .call(move |pool| pool.open_slot(&view, slot))
            .await?
    }

    /// Prepares each slot before it starts, and recomputes the head when it does.
    pub(crate) async fn run_slot_timer(self: Arc<Self>) -> Result<()> {
        let mut slot = self.clock.now();
        loop {
            self.network.set_keys(self.view().head_state.keys().clone());
            let next = slot.saturating_add(1);
            // An epoch transition does not fit in the last quarter of a slot. It starts at the
            // half, when the votes have been signed.
            if next.epoch::<P>() > slot.epoch::<P>()
                && self.testnet.fork_name_at_slot(slot) != ForkName::Fulu
            {
                self.clock.sleep_until(slot, self.clock.slot_ms() / 2).await;
                self.prepare(next, self.prepare_epoch(next)).await;
            }
            slot = self.clock.next_to_prepare(slot).await;
            self.prepare(slot, self.prepare_slot(slot)).await;
            if !self.is_syncing() {
                tokio::spawn(self.clone().prepare_payload(slot));
                tokio::spawn(self.clone().announce_payload_attributes(slot));
            }
            self.clock.sleep_until(slot, 0).await;
            self.recompute_head(slot).await?;
            let view = self.view();
            self.votes
                .call(move |pool| pool.start_slot_view(&view, slot))
                .await??;
        }
    }
}
