//! The execution layer: a client that is reached by the Engine API, or the embedded one.

mod deprecated;
mod embedded;
mod engine;
#[cfg(fuzzing)]
pub mod fuzz;
mod rpc;
mod wire;

pub use deprecated::*;
use embedded::check_payload;
pub use embedded::{PayloadError, build_payload, genesis_header};
pub use engine::{Engine, Genesis};
pub use rpc::EngineError;
use types::{
    Address, BeaconBlock, ExecutionPayload, ExecutionPayloadHeader, ExecutionRequests, Preset,
    Root, U256, Withdrawal,
};

/// What the consensus layer decides about a payload.
#[derive(Debug, Clone, PartialEq)]
pub struct PayloadAttributes<P: Preset> {
    /// The start of the block's slot, in Unix seconds.
    pub timestamp: u64,
    pub prev_randao: Root,
    pub fee_recipient: Address,
    pub withdrawals: ssz_types::VariableList<Withdrawal, P::MaxWithdrawalsPerPayload>,
    pub parent_beacon_block_root: Root,
}

/// The Engine API's `ForkchoiceStateV1`: the payload hashes of the head, the justified (safe) and
/// the finalized block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ForkchoiceState {
    pub head: Root,
    pub safe: Root,
    pub finalized: Root,
}

/// The execution layer's result for a payload.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PayloadStatus {
    /// The payload and all its ancestors are valid.
    Valid,
    /// `SYNCING` or `ACCEPTED`: the client cannot tell yet.
    Unverified,
    /// The payload is invalid.
    Invalid {
        /// Why it is invalid.
        error: PayloadError,
        /// The last valid ancestor, if the client knows it. Everything after that is invalid too.
        latest_valid: Option<Root>,
    },
}

/// A payload for a new block, with its execution requests and its value.
pub struct BuiltPayload<P: Preset> {
    pub payload: ExecutionPayload<P>,
    pub requests: ExecutionRequests,
    /// What the fee recipient gains, in Wei.
    pub value: U256,
}

/// The execution layer that a beacon node uses.
pub enum Execution {
    /// The built-in one, which has only empty payloads.
    Embedded,
    /// An external client.
    Engine(Box<Engine>),
}

impl Execution {
    /// The external client, if there is one.
    pub fn engine(&self) -> Option<&Engine> {
        match self {
            Self::Embedded => None,
            Self::Engine(engine) => Some(engine),
        }
    }

    /// Verifies the payload of `block`, which builds on the payload `parent`. A block with blobs is
    /// invalid.
    pub async fn verify_and_notify_new_payload<P: Preset>(
        &self,
        parent: &ExecutionPayloadHeader,
        block: &BeaconBlock<P>,
    ) -> Result<PayloadStatus, EngineError> {
        let refuse = |error| PayloadStatus::Invalid {
            error,
            latest_valid: None,
        };
        match self {
            _ if !block.body.blob_kzg_commitments.is_empty() => Ok(refuse(PayloadError::Blobs)),
            Self::Embedded => {
                Ok(check_payload(parent, block).map_or_else(refuse, |()| PayloadStatus::Valid))
            }
            Self::Engine(engine) => engine.new_payload(block).await,
        }
    }

    /// Builds a payload on `parent`, whose hash must be `forkchoice.head`.
    pub async fn build<P: Preset>(
        &self,
        parent: &ExecutionPayloadHeader,
        forkchoice: ForkchoiceState,
        attributes: PayloadAttributes<P>,
    ) -> Result<BuiltPayload<P>, EngineError> {
        match self {
            Self::Embedded => Ok(BuiltPayload {
                payload: build_payload(parent, attributes),
                requests: ExecutionRequests::default(),
                value: U256::ZERO,
            }),
            Self::Engine(engine) => engine.get_payload(forkchoice, &attributes).await,
        }
    }
}
