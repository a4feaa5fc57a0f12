//! The beacon node's metrics: those that all clients share, and its finality by slot.

use std::sync::atomic::Ordering;

use environment::metrics::{Counter, Registry, gauge};
use types::Preset;

use crate::Node;

impl<P: Preset> Node<P> {
    /// Registers the current value of each metric.
    pub(crate) fn collect_metrics(&self, registry: &mut Registry) {
        let view = self.view();
        let state = &view.head_state;
        let finality = view.finality;
        let active = |epoch| {
            state
                .get_active_validator_indices(epoch)
                .map_or(0, |active| active.count() as u64)
        };
        for (name, help, value) in [
            (
                "libp2p_peers",
                "Connected peers",
                self.peer_count.load(Ordering::Relaxed),
            ),
            ("beacon_slot", "The current slot", self.clock.now().0),
            (
                "beacon_head_slot",
                "The head block's slot",
                finality.head.slot.0,
            ),
            (
                "beacon_finalized_epoch",
                "The finalized epoch",
                state.finalized_checkpoint.epoch.0,
            ),
            (
                "beacon_current_justified_epoch",
                "The current justified epoch",
                state.current_justified_checkpoint.epoch.0,
            ),
            (
                "beacon_previous_justified_epoch",
                "The previous justified epoch",
                state.previous_justified_checkpoint.epoch.0,
            ),
            (
                "beacon_current_active_validators",
                "Validators active in the current epoch",
                active(state.get_current_epoch()),
            ),
            (
                "beacon_processed_deposits_total",
                "Deposits taken from the deposit contract's tree",
                state.eth1_deposit_index,
            ),
            (
                "beacon_pending_deposits",
                "Deposits in the queue",
                state.pending_deposits.len() as u64,
            ),
            (
                "wonderboom_justified_slot",
                "The justified checkpoint's slot",
                finality.justified.slot.0,
            ),
            (
                "wonderboom_finalized_slot",
                "The finalized checkpoint's slot",
                finality.finalized.slot.0,
            ),
            (
                "wonderboom_finality_lag_slots",
                "Slots from the finalized checkpoint to the head",
                finality
                    .head
                    .slot
                    .0
                    .saturating_sub(finality.finalized.slot.0),
            ),
            (
                "wonderboom_head_is_optimistic",
                "1 while the head's payload is unverified",
                view.is_optimistic(finality.head.root).into(),
            ),
        ] {
            gauge(registry, name, help, value);
        }
        let reorgs = Counter::<u64>::default();
        reorgs.inc_by(view.reorgs);
        registry.register(
            "beacon_reorgs",
            "Times that the head has left its branch",
            reorgs,
        );
    }
}
