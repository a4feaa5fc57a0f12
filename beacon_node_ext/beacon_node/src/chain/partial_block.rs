//! A block under construction.

use anyhow::{Result, anyhow, ensure};
use execution::PayloadAttributes;
use state_processing::block::{get_expected_withdrawals, process_block};
use state_processing::{Signatures, State};
use types::{
    Address, BeaconBlock, BeaconBlockBody, Gwei, Preset, Root, SignatureBytes, Slot, ValidatorIndex,
};

use super::active_fork_choice::Parent;

/// A new block that has a parent and a proposer, but no body yet.
#[derive(Clone)]
pub(crate) struct PartialBlock<P: Preset> {
    pub(crate) parent: Parent,
    pub(crate) proposer_index: ValidatorIndex,
    /// The parent's state at the block's slot.
    pub(crate) state: State<P>,
}

impl<P: Preset> PartialBlock<P> {
    /// What the execution layer needs to build this block's payload.
    pub(crate) fn payload_attributes(
        &self,
        fee_recipient: Address,
    ) -> Result<PayloadAttributes<P>> {
        let state = &self.state;
        Ok(PayloadAttributes {
            timestamp: state.compute_time_at_slot(state.slot)?,
            prev_randao: state.get_randao_mix(state.get_current_epoch())?,
            fee_recipient,
            withdrawals: get_expected_withdrawals(state)?
                .try_into()
                .map_err(|error| anyhow!("too many withdrawals: {error:?}"))?,
            parent_beacon_block_root: self.parent.root,
        })
    }

    /// Completes a body that has its payload, operations and votes. Returns the block and the
    /// proposer's reward.
    pub(crate) fn finish(
        self,
        mut body: BeaconBlockBody<P>,
        inputs: ProposerInputs,
    ) -> Result<(BeaconBlock<P>, Gwei)> {
        let Self {
            parent,
            proposer_index,
            mut state,
        } = self;
        body.randao_reveal = inputs.randao_reveal.unwrap_or(bls::INFINITY_SIGNATURE);
        body.eth1_data = state.eth1_data;
        body.graffiti = inputs.graffiti;
        let mut block = BeaconBlock {
            slot: state.slot,
            proposer_index,
            parent_root: parent.root,
            state_root: Root::ZERO,
            body,
        };

        // A proposer signs one block per slot, so it is checked in full before it is handed out.
        let mut signatures = inputs
            .randao_reveal
            .map_or_else(Signatures::skip, |_| Signatures::collect());
        let rewards = process_block(&mut state, &block, &mut signatures)?;
        let justified = state
            .wonderboom
            .as_ref()
            .map_or(Slot(0), |votes| votes.get_latest_justified().slot);
        ensure!(
            justified >= parent.must_justify,
            "a block on this parent could not become the head"
        );
        signatures.verify()?;
        block.state_root = state.root()?;
        Ok((block, rewards.total()))
    }
}

/// The parts of a block that the validator client supplies.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ProposerInputs {
    /// `None` if the caller asked to skip RANDAO verification.
    pub(crate) randao_reveal: Option<SignatureBytes>,
    pub(crate) graffiti: Root,
}
