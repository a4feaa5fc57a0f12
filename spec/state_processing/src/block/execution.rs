//! The consensus rules for an execution payload.

use types::*;

use crate::error::require;
use crate::{BlockError, State};

/// Whether the payload executes is the execution layer's verdict, and not asked here.
pub fn process_execution_payload<P: Preset>(
    state: &mut State<P>,
    body: &BeaconBlockBody<P>,
) -> Result<(), BlockError> {
    let (payload, epoch) = (&body.execution_payload, state.current_epoch());
    let (claimed, expected) = (
        payload.parent_hash,
        state.latest_execution_payload_header.block_hash,
    );
    require(
        claimed == expected,
        BlockError::WrongPayloadParent { claimed, expected },
    )?;
    let (claimed, expected) = (payload.prev_randao, state.get_randao_mix(epoch)?);
    require(
        claimed == expected,
        BlockError::WrongPayloadRandao { claimed, expected },
    )?;
    let (claimed, expected) = (payload.timestamp, state.compute_time_at_slot(state.slot)?);
    require(
        claimed == expected,
        BlockError::WrongPayloadTimestamp { claimed, expected },
    )?;
    let (count, limit) = (
        body.blob_kzg_commitments.len() as u64,
        state.config.max_blobs_at(epoch),
    );
    require(count <= limit, BlockError::TooManyBlobs { count, limit })?;
    state.inner.latest_execution_payload_header = payload.header();
    Ok(())
}
