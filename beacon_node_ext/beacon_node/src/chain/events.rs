//! The chain's events for the Beacon API's event stream.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use types::{Preset, Root, Slot};

use super::BeaconChainView;

/// One server-sent event.
#[derive(Debug, Clone)]
pub(crate) struct ChainEvent {
    pub(crate) topic: &'static str,
    pub(crate) data: Value,
}

impl ChainEvent {
    /// The topics of the events that the chain emits.
    pub(crate) const TOPICS: [&str; 6] = [
        "block",
        "block_gossip",
        "head",
        "chain_reorg",
        "finalized_checkpoint",
        "finality",
    ];

    /// A block has passed gossip verification.
    pub(crate) fn block_gossip(slot: Slot, root: Root) -> Self {
        Self {
            topic: "block_gossip",
            data: json!({"slot": slot, "block": root}),
        }
    }

    /// A block has been imported.
    pub(super) fn block(slot: Slot, root: Root, is_optimistic: bool) -> Self {
        Self {
            topic: "block",
            data: json!({"slot": slot, "block": root, "execution_optimistic": is_optimistic}),
        }
    }

    /// The events for the change from one view to the next.
    pub(super) fn between<P: Preset>(
        old: &BeaconChainView<P>,
        new: &BeaconChainView<P>,
    ) -> Result<Vec<Self>> {
        let mut events = Vec::new();
        if new.reorgs > old.reorgs {
            events.push(Self::reorg(old, new)?);
        }
        if (new.head(), new.is_head_optimistic()) != (old.head(), old.is_head_optimistic()) {
            events.push(Self::head(old, new)?);
        }
        let finalized = new.head_state.finalized_checkpoint;
        if finalized.epoch > old.head_state.finalized_checkpoint.epoch
            && let Some(block) = new.store().block(finalized.root)?
        {
            let state = block.message.state_root;
            let is_optimistic = new.is_optimistic(finalized.root);
            let data = json!({
                "block": finalized.root,
                "state": state,
                "epoch": finalized.epoch,
                "execution_optimistic": is_optimistic,
            });
            events.push(Self {
                topic: "finalized_checkpoint",
                data,
            });
        }
        if new.finality != old.finality {
            events.push(Self {
                topic: "finality",
                data: json!(new.finality),
            });
        }
        Ok(events)
    }

    fn head<P: Preset>(old: &BeaconChainView<P>, new: &BeaconChainView<P>) -> Result<Self> {
        let head = new.head();
        let epoch = new.head_state.get_current_epoch();
        let data = json!({
            "slot": head.slot,
            "block": head.root,
            "state": state_root(new, head.root)?,
            "epoch_transition": epoch > old.head_state.get_current_epoch(),
            "previous_duty_dependent_root": new.block_before(epoch.saturating_sub(1)),
            "current_duty_dependent_root": new.block_before(epoch),
            "execution_optimistic": new.is_head_optimistic(),
        });
        Ok(Self {
            topic: "head",
            data,
        })
    }

    fn reorg<P: Preset>(old: &BeaconChainView<P>, new: &BeaconChainView<P>) -> Result<Self> {
        let mut common = old.head();
        while !new.is_canonical(common)? && common.slot > Slot(0) {
            common = old.latest_block(common.slot.saturating_sub(1))?;
        }
        // The old head may have been deleted, if finality cut it off.
        let old_state_root = state_processing::State::clone(&old.head_state).root()?;
        let data = json!({
            "slot": new.head().slot,
            "depth": old.head().slot.0.saturating_sub(common.slot.0).to_string(),
            "old_head_block": old.head().root,
            "new_head_block": new.head().root,
            "old_head_state": old_state_root,
            "new_head_state": state_root(new, new.head().root)?,
            "epoch": new.head_state.get_current_epoch(),
            "execution_optimistic": new.is_head_optimistic(),
        });
        Ok(Self {
            topic: "chain_reorg",
            data,
        })
    }
}

fn state_root<P: Preset>(view: &BeaconChainView<P>, block: Root) -> Result<Root> {
    Ok(view
        .store()
        .block(block)?
        .with_context(|| format!("block {block} is not in the database"))?
        .message
        .state_root)
}
