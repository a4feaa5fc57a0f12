//! Secret keys, public keys and sums of public keys.

use std::fmt;
use std::ops::{Add, Sub};

use crate::curve::{self, Scalar, g1, g2};
use crate::{Error, Message, PublicKeyBytes, Signature};

/// A signing key. It is wiped when dropped, and `Debug` does not show it.
#[derive(Clone)]
pub struct SecretKey(Scalar);

impl SecretKey {
    /// Reads a key, which must be above zero and below the group order.
    pub fn from_bytes(big_endian: &[u8; 32]) -> Result<Self, Error> {
        Self::checked(curve::scalar_from_big_endian(big_endian))
    }

    /// The key in big-endian order. The caller must wipe this copy.
    pub fn to_bytes(&self) -> [u8; 32] {
        let mut bytes = self.0.b;
        bytes.reverse();
        bytes
    }

    /// The well-known interop key of validator `index`. Anyone can compute it: devnets only.
    pub fn interop(index: u64) -> Self {
        let preimage = [index.to_le_bytes(), [0; 8], [0; 8], [0; 8]].concat();
        Self(curve::scalar_reduce(&ethereum_hashing::hash_fixed(
            &preimage,
        )))
    }

    /// The key whose signatures equal the aggregates of the signatures of `keys`.
    pub fn sum<'a>(keys: impl IntoIterator<Item = &'a Self>) -> Result<Self, Error> {
        Self::checked(keys.into_iter().fold(Scalar::default(), |sum, key| {
            curve::scalar_add(&sum, &key.0)
        }))
    }

    fn checked(scalar: Scalar) -> Result<Self, Error> {
        if curve::is_secret_key(&scalar) {
            Ok(Self(scalar))
        } else {
            Err(Error::SecretKeyOutOfRange)
        }
    }

    /// The specification's `SkToPk`.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(g1::to_affine(&curve::public_key(&self.0)))
    }

    /// The specification's `Sign`.
    pub fn sign(&self, message: &Message) -> Signature {
        Signature(g2::to_affine(&curve::sign(&message.point, &self.0)))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

/// A decompressed public key, which is not the identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(pub(crate) g1::Affine);

impl PublicKey {
    /// Decompresses a key and applies the specification's `KeyValidate`.
    pub fn from_bytes(bytes: &PublicKeyBytes) -> Result<Self, Error> {
        let key = Self::from_registry(bytes)?;
        if g1::in_subgroup(&key.0) {
            Ok(key)
        } else {
            Err(Error::NotInSubgroup)
        }
    }

    /// Skips the subgroup check, which a key passed when its deposit was accepted.
    pub(crate) fn from_registry(bytes: &PublicKeyBytes) -> Result<Self, Error> {
        let point = g1::decompress(bytes).ok_or(Error::NotOnCurve)?;
        if g1::is_identity(&point) {
            Err(Error::IdentityKey)
        } else {
            Ok(Self(point))
        }
    }

    /// The compressed key.
    pub fn to_bytes(&self) -> PublicKeyBytes {
        g1::compress(&self.0).into()
    }
}

impl From<&PublicKey> for blst::min_pk::PublicKey {
    fn from(key: &PublicKey) -> Self {
        key.0.into()
    }
}

/// A sum of public keys. The default is the empty sum, against which nothing verifies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct KeySum(pub(crate) g1::Point);

impl KeySum {
    /// Adds the keys up, as the specification's `eth_aggregate_pubkeys` does.
    pub fn of(keys: &[PublicKey]) -> Self {
        crate::lab::count_key_additions(keys.len());
        Self(g1::sum(keys.iter().map(|key| &key.0)))
    }

    /// The compressed sum.
    pub fn to_bytes(&self) -> PublicKeyBytes {
        g1::compress(&g1::to_affine(&self.0)).into()
    }
}

impl From<&PublicKey> for KeySum {
    fn from(key: &PublicKey) -> Self {
        Self::of(&[*key])
    }
}

impl Add for KeySum {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(curve::g1_add(&self.0, &other.0))
    }
}

impl Sub for KeySum {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(curve::g1_add(&self.0, &curve::g1_negate(other.0)))
    }
}
