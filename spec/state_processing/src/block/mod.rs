//! Block processing. The steps are public so that the conformance vectors can run them alone.
//!
//! Implements "Block processing" in
//! [Fulu](https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/beacon-chain.md) and
//! in `spec/wonderboom/beacon-chain.md`.

mod attestations;
mod execution;
mod exits;
mod header;
mod requests;
mod slashings;
mod sync_aggregate;
mod votes;
mod withdrawals;

pub(crate) use attestations::{FLAG_WEIGHTS, TIMELY_HEAD, TIMELY_TARGET};
pub use attestations::{get_attesting_indices, process_attestation, would_earn};
pub use execution::process_execution_payload;
pub use exits::{process_bls_to_execution_change, process_voluntary_exit};
pub use header::{process_block_header, verify_block_signature};
pub use requests::{
    process_consolidation_request, process_deposit_request, process_withdrawal_request,
};
pub use slashings::{
    process_attester_slashing, process_cross_fork_slashing, process_proposer_slashing,
    process_vote_slashing,
};
pub use sync_aggregate::{get_sync_committee_rewards, process_sync_aggregate};
use types::{BeaconBlock, BeaconBlockBody, Gwei, Preset, WonderboomBody};
pub use votes::{
    decode_vote_signers, get_aggregates_signers, get_bitmap_budget, is_matching,
    process_vote_aggregates, validate_vote_data,
};
pub use withdrawals::{get_expected_withdrawals, process_withdrawals};

pub use crate::deprecated::block::*;
use crate::error::require;
pub use crate::regions::{process_region_change, validate_region_change};
use crate::{BlockError, Signatures, State, finality};

/// What a proposer earns for a block. Votes count as attestations, and their slashings as attester
/// slashings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockRewards {
    pub attestations: Gwei,
    pub sync_aggregate: Gwei,
    pub proposer_slashings: Gwei,
    pub attester_slashings: Gwei,
}

impl BlockRewards {
    /// The sum of all parts.
    pub fn total(&self) -> Gwei {
        let parts = [
            self.attestations,
            self.sync_aggregate,
            self.proposer_slashings,
            self.attester_slashings,
        ];
        parts.into_iter().fold(0, Gwei::saturating_add)
    }
}

/// Applies a block to a state at its slot. The proposer's signature and the state root are not
/// checked, so this also serves to build a block.
#[inline(never)]
pub fn process_block<P: Preset>(
    state: &mut State<P>,
    block: &BeaconBlock<P>,
    signatures: &mut Signatures,
) -> Result<BlockRewards, BlockError> {
    let body = &block.body;
    let wrong_fork = BlockError::WrongFork {
        block: body.fork_name(),
        state: state.fork_name(),
    };
    require(body.fork_name() == state.fork_name(), wrong_fork)?;
    require(
        body.regional().is_some() == state.regional().is_some(),
        BlockError::WrongRegionFields,
    )?;
    process_block_header(state, block)?;
    process_withdrawals(state, &body.execution_payload)?;
    process_execution_payload(state, body)?;
    header::process_randao(state, body, signatures)?;
    header::process_eth1_data(state, body)?;
    process_operations(state, body, signatures)?;
    if let Some(body) = &body.wonderboom {
        process_vote_operations(state, body, signatures)?;
        finality::process_slot_finality(state)?;
    }
    process_sync_aggregate(state, &body.sync_aggregate, signatures)?;
    state.inner.apply_updates()?;
    Ok(std::mem::take(&mut state.rewards))
}

fn process_operations<P: Preset>(
    state: &mut State<P>,
    body: &BeaconBlockBody<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    require(body.deposits.is_empty(), BlockError::LegacyDeposits)?;
    for slashing in &body.proposer_slashings {
        process_proposer_slashing(state, slashing, signatures)?;
    }
    for slashing in &body.attester_slashings {
        process_attester_slashing(state, slashing, signatures)?;
    }
    for attestation in &body.attestations {
        process_attestation(state, attestation, signatures)?;
    }
    for exit in &body.voluntary_exits {
        process_voluntary_exit(state, exit, signatures)?;
    }
    for change in &body.bls_to_execution_changes {
        process_bls_to_execution_change(state, change, signatures)?;
    }
    for request in &body.execution_requests.deposits {
        process_deposit_request(state, request)?;
    }
    for request in &body.execution_requests.withdrawals {
        process_withdrawal_request(state, request)?;
    }
    for request in &body.execution_requests.consolidations {
        process_consolidation_request(state, request)?;
    }
    Ok(())
}

fn process_vote_operations<P: Preset>(
    state: &mut State<P>,
    body: &WonderboomBody<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let bytes = body.count_bitmap_bytes();
    let limit = get_bitmap_budget(state.validators.len());
    require(bytes <= limit, BlockError::BitmapsTooLarge { bytes, limit })?;
    for slashing in &body.vote_slashings {
        process_vote_slashing(state, slashing, signatures)?;
    }
    for slashing in &body.cross_fork_slashings {
        process_cross_fork_slashing(state, slashing, signatures)?;
    }
    process_vote_aggregates(state, &body.vote_aggregates, signatures)?;
    if let Some(regional) = &body.regional {
        for change in &regional.region_changes {
            process_region_change(state, change, signatures)?;
        }
    }
    Ok(())
}
