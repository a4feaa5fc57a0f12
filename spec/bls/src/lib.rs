//! BLS12-381 signatures as Ethereum uses them, over `blst`.
//!
//! Bytes and points are different types. [`PublicKeyBytes`] and [`SignatureBytes`] are whatever
//! arrived. A [`PublicKey`] is on the curve and not the identity; a [`Signature`] is in the
//! prime-order subgroup.
//!
//! All validators sign the same message in a slot, and the types are shaped for that: a
//! [`Message`] is hashed to the curve once, a [`KeySum`] can be subtracted from, and
//! [`verify_each`] checks many signatures with one pairing.
//!
//! Summing keys is sound only for keys that have a proof of possession, as the registry's do.
//!
//! # The specification's functions
//!
//! These are the [BLS functions] of the consensus specification.
//!
//! | Specification | Here |
//! | --- | --- |
//! | `Sign` | [`SecretKey::sign`] |
//! | `Verify` | [`Signature::verify`] |
//! | `FastAggregateVerify` | [`Signature::verify`], with the keys added up in a [`KeySum`] |
//! | `Aggregate` | [`Signature::aggregate`] |
//! | `AggregateVerify` | [`Signature::aggregate_verify`] |
//! | `KeyValidate` | [`PublicKey::from_bytes`] |
//! | `eth_aggregate_pubkeys` | [`KeySum::of`] |
//!
//! [`lab`] holds what only benchmarks and simulations need.
//!
//! [BLS functions]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/beacon-chain.md#bls-signatures
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

mod aggregate_valid;
mod batch;
mod bisection;
mod curve;
mod deprecated;
mod key_table;
mod keys;
pub mod lab;
mod signature;

pub use aggregate_valid::aggregate_valid;
pub use batch::{SignatureSet, verify_each};
pub use deprecated::*;
pub use key_table::KeyTable;
pub use keys::{KeySum, PublicKey, SecretKey};
pub use signature::{Message, Signature, hash_to_curve};

/// A compressed public key that has not been checked.
pub type PublicKeyBytes = alloy_primitives::FixedBytes<48>;

/// A compressed signature that has not been checked.
pub type SignatureBytes = alloy_primitives::FixedBytes<96>;

/// The compressed identity point: the specification's `G2_POINT_AT_INFINITY`. It is the signature
/// of an empty sync aggregate.
pub const INFINITY_SIGNATURE: SignatureBytes = {
    let mut bytes = [0; 96];
    bytes[0] = 0xc0;
    SignatureBytes::new(bytes)
};

/// Why bytes are not a key or a signature, or why a key was not found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the bytes are not a compressed curve point")]
    NotOnCurve,
    #[error("the point is outside the prime-order subgroup")]
    NotInSubgroup,
    #[error("the public key is the identity point")]
    IdentityKey,
    #[error("the secret key is zero or not below the group order")]
    SecretKeyOutOfRange,
    #[error("there is no public key at index {0}")]
    UnknownKey(usize),
}
