//! The two signature checks that the rules share.

use bitmap::BitSet;
use bls::{KeyTable, Message, Signature};
use libp2p::identity::ed25519;
use types::{GatewayKey, GatewaySignature, Root, SignatureBytes};

/// Whether `signature` is the aggregate of all these validators' signatures of `root`.
pub(crate) fn fast_aggregate_verify(
    keys: &KeyTable,
    validators: &BitSet,
    root: Root,
    signature: &SignatureBytes,
) -> bool {
    Signature::from_bytes(signature).is_ok_and(|signature| {
        keys.sum(validators.iter())
            .is_ok_and(|key| signature.verify(&key, &Message::new(root)))
    })
}

/// Verifies a gateway's signature as RFC 8032 does, and returns the decoded key if it is valid.
pub(crate) fn ed25519_verify(
    key: &GatewayKey,
    message: &[u8],
    signature: &GatewaySignature,
) -> Option<ed25519::PublicKey> {
    let key = ed25519::PublicKey::try_from_bytes(key.as_slice()).ok()?;
    key.verify(message, signature.as_slice()).then_some(key)
}
