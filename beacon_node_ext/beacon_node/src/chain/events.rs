//! The chain's events for the Beacon API's event stream.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use types::{Address, Preset, Root, Slot};

use super::{BeaconChainView, PartialBlock};

/// One server-sent event.
#[derive(Debug, Clone)]
pub(crate) struct ChainEvent {
    pub(crate) topic: &'static str,
    pub(crate) data: Value,
}

impl ChainEvent {
    /// The topics of the events that the chain emits.
    pub(crate) const TOPICS: [&str; 8] = [
        "block",
        "block_gossip",
        "head",
        "head_v2",
        "chain_reorg",
        "finalized_checkpoint",
        "finality",
        Self::PAYLOAD_ATTRIBUTES,
    ];
    pub(crate) const PAYLOAD_ATTRIBUTES: &str = "payload_attributes";

    /// What a builder needs to make the payload of this block.
    pub(crate) fn payload_attributes<P: Preset>(
        block: &PartialBlock<P>,
        fee_recipient: Address,
    ) -> Result<Self> {
        let attributes = block.payload_attributes(fee_recipient)?;
        let parent = &block.state.latest_execution_payload_header;
        let data = json!({
            "proposer_index": block.proposer_index,
            "proposal_slot": block.state.slot,
            "parent_block_root": block.parent.root,
            "parent_block_number": parent.block_number.to_string(),
            "parent_block_hash": parent.block_hash,
            "payload_attributes": {
                "timestamp": attributes.timestamp.to_string(),
                "prev_randao": attributes.prev_randao,
                "suggested_fee_recipient": attributes.fee_recipient,
                "withdrawals": attributes.withdrawals,
                "parent_beacon_block_root": attributes.parent_beacon_block_root,
            },
        });
        Ok(Self {
            topic: Self::PAYLOAD_ATTRIBUTES,
            data: json!({"version": block.state.fork_name(), "data": data}),
        })
    }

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
            events.extend(Self::head(old, new)?);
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

    /// The two versions of the event for a new head.
    fn head<P: Preset>(old: &BeaconChainView<P>, new: &BeaconChainView<P>) -> Result<[Self; 2]> {
        let head = new.head();
        let state = state_root(new, head.root)?;
        let epoch = new.head_state.get_current_epoch();
        let is_transition = epoch > old.head_state.get_current_epoch();
        let before_previous_epoch = new.block_before(epoch.saturating_sub(1));
        let before_this_epoch = new.block_before(epoch);
        let first = json!({
            "slot": head.slot,
            "block": head.root,
            "state": state,
            "epoch_transition": is_transition,
            "previous_duty_dependent_root": before_previous_epoch,
            "current_duty_dependent_root": before_this_epoch,
            "execution_optimistic": new.is_head_optimistic(),
        });
        let second = json!({
            "version": new.head_state.fork_name(),
            "data": {
                "slot": head.slot,
                "block": head.root,
                "state": state,
                // Before Gloas, a block holds its payload.
                "payload_status": "full",
                "epoch_transition": is_transition,
                "current_epoch_dependent_root": before_previous_epoch,
                "next_epoch_dependent_root": before_this_epoch,
                "execution_optimistic": new.is_head_optimistic(),
            },
        });
        Ok([("head", first), ("head_v2", second)].map(|(topic, data)| Self { topic, data }))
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
