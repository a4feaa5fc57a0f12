//! The `gateway_record` topic of `spec/wonderboom/p2p-interface.md`.

use bitmap::{BitSet, roaring};
use bls::KeyTable;
use libp2p::PeerId;
use libp2p::identity::PublicKey;
use types::{Root, SignedGatewayRecord};

use crate::acceptance::{GossipError, MessageAcceptance};
use crate::signatures::{ed25519_verify, fast_aggregate_verify};

/// Why a gateway record is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// Its bitmap is malformed, or names a validator that is not in the registry.
    #[error("its validators are invalid: {0}")]
    Validators(#[from] roaring::Error),
    /// It is already known, or each of its validators has a later record.
    #[error("it is not the latest record of any validator")]
    Stale,
    /// The ed25519 signature is not by the key in the record.
    #[error("the gateway's signature is invalid")]
    GatewaySignature,
    /// The BLS signature is not by the validators in the record.
    #[error("the validators' signature is invalid")]
    ValidatorSignature,
    /// A [`SignerRateLimiter`](crate::SignerRateLimiter) left it unverified.
    #[error("one of its validators has signed too many records lately")]
    TooFrequent,
}

impl GossipError for RecordError {
    fn acceptance(&self) -> MessageAcceptance {
        match self {
            Self::Validators(error) => error.acceptance(),
            Self::Stale => MessageAcceptance::Suspect,
            // The sender's rate limit periods are not aligned with this node's.
            Self::TooFrequent => MessageAcceptance::Ignore,
            Self::GatewaySignature | Self::ValidatorSignature => MessageAcceptance::Reject,
        }
    }
}

/// Verifies both signatures of a record, and returns its gateway's peer id.
///
/// `root` is the record's signing root, and `validators` is its decoded bitmap. The caller has
/// both already, because it checks first that the record is some validator's latest, which costs
/// far less. That check also rules out a record with no validators.
pub fn verify_gateway_record(
    record: &SignedGatewayRecord,
    root: Root,
    validators: &BitSet,
    keys: &KeyTable,
) -> Result<PeerId, RecordError> {
    let key = ed25519_verify(
        &record.message.key,
        root.as_slice(),
        &record.gateway_signature,
    )
    .ok_or(RecordError::GatewaySignature)?;
    if !fast_aggregate_verify(keys, validators, root, &record.signature) {
        return Err(RecordError::ValidatorSignature);
    }
    Ok(PublicKey::from(key).to_peer_id())
}
