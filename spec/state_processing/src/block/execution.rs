//! The consensus rules for an execution payload.

use types::{BeaconBlockBody, Preset};

use crate::error::require;
use crate::{BlockError, State};

/// Checks that the payload fits the state, and stores its header. The caller must ask the execution
/// layer whether the payload is valid.
pub fn process_execution_payload<P: Preset>(
    state: &mut State<P>,
    body: &BeaconBlockBody<P>,
) -> Result<(), BlockError> {
    let payload = &body.execution_payload;
    let epoch = state.get_current_epoch();
    let claimed = payload.parent_hash;
    let expected = state.latest_execution_payload_header.block_hash;
    require(
        claimed == expected,
        BlockError::WrongPayloadParent { claimed, expected },
    )?;
    let claimed = payload.prev_randao;
    let expected = state.get_randao_mix(epoch)?;
    require(
        claimed == expected,
        BlockError::WrongPayloadRandao { claimed, expected },
    )?;
    let claimed = payload.timestamp;
    let expected = state.compute_time_at_slot(state.slot)?;
    require(
        claimed == expected,
        BlockError::WrongPayloadTimestamp { claimed, expected },
    )?;
    let count = body.blob_kzg_commitments.len() as u64;
    let limit = state.config.max_blobs_at(epoch);
    require(count <= limit, BlockError::TooManyBlobs { count, limit })?;
    state.inner.latest_execution_payload_header = payload.header();
    Ok(())
}
