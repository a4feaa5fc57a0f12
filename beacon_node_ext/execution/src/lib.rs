//! The execution layer: a client that is reached by the Engine API, or the embedded one.

mod embedded;
mod engine;
#[cfg(fuzzing)]
pub mod fuzz;
mod rpc;
mod wire;

use embedded::check_payload;
pub use embedded::{PayloadError, build_payload, genesis_header};
pub use engine::{Engine, Genesis};
pub use rpc::EngineError;
use types::*;

/// What the consensus layer decides about a payload.
#[derive(Debug, Clone, PartialEq)]
pub struct PayloadAttributes<P: Preset> {
    pub timestamp: u64,
    pub prev_randao: Root,
    pub fee_recipient: Address,
    pub withdrawals: ssz_types::VariableList<Withdrawal, P::MaxWithdrawalsPerPayload>,
    pub parent_beacon_block_root: Root,
}

/// The hashes of the payloads of the head, the justified and the finalized block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Heads {
    pub head: Root,
    pub safe: Root,
    pub finalized: Root,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PayloadStatus {
    /// So are all its ancestors.
    Valid,
    /// `SYNCING` or `ACCEPTED`: the client cannot tell yet.
    Unverified,
    Invalid {
        error: PayloadError,
        /// The last valid ancestor, if the client knows it. Everything after that is invalid too.
        latest_valid: Option<Root>,
    },
}

pub struct BuiltPayload<P: Preset> {
    pub payload: ExecutionPayload<P>,
    pub requests: ExecutionRequests,
    /// What the fee recipient gains, in Wei.
    pub value: U256,
}

pub enum Execution {
    Embedded,
    Engine(Box<Engine>),
}

impl Execution {
    pub fn engine(&self) -> Option<&Engine> {
        match self {
            Self::Embedded => None,
            Self::Engine(engine) => Some(engine),
        }
    }

    pub async fn verify<P: Preset>(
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

    /// `heads.head` is the hash of `parent`.
    pub async fn build<P: Preset>(
        &self,
        parent: &ExecutionPayloadHeader,
        heads: Heads,
        attributes: PayloadAttributes<P>,
    ) -> Result<BuiltPayload<P>, EngineError> {
        match self {
            Self::Embedded => Ok(BuiltPayload {
                payload: build_payload(parent, attributes),
                requests: ExecutionRequests::default(),
                value: U256::ZERO,
            }),
            Self::Engine(engine) => engine.get_payload(heads, &attributes).await,
        }
    }
}
