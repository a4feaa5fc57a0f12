//! Messages hashed to the curve, and signatures.

use crate::curve::{self, g1, g2};
use crate::{Error, KeySum, SignatureBytes};

const SIGNATURE_TAG: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

/// A message hashed to the curve. Hashing is half the cost of signing, so keep it for reuse.
#[derive(Debug, Clone, Copy)]
pub struct Message {
    pub(crate) point: g2::Point,
    pub(crate) affine: g2::Affine,
}

impl Message {
    /// Hashes `bytes`, usually a signing root, with Ethereum's domain separation tag.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        let point = curve::hash_to_g2(bytes.as_ref(), SIGNATURE_TAG);
        Self {
            point,
            affine: g2::to_affine(&point),
        }
    }
}

/// RFC 9380's `hash_to_curve` for G2, compressed. [`Message`] applies it with Ethereum's tag.
pub fn hash_to_curve(message: &[u8], tag: &[u8]) -> [u8; 96] {
    g2::compress(&g2::to_affine(&curve::hash_to_g2(message, tag)))
}

/// A decompressed signature in the prime-order subgroup. It has not necessarily been verified.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signature(pub(crate) g2::Affine);

impl Signature {
    /// Decompresses a signature and checks its subgroup.
    pub fn from_bytes(bytes: &SignatureBytes) -> Result<Self, Error> {
        Self::checked(g2::decompress(bytes).ok_or(Error::NotOnCurve)?)
    }

    /// Aggregates unchecked signatures, with one subgroup check for the result. Success says
    /// nothing about the parts: only the aggregate may be used.
    pub fn aggregate_bytes<'a>(
        parts: impl IntoIterator<Item = &'a SignatureBytes>,
    ) -> Result<Self, Error> {
        let points: Option<Vec<_>> = parts
            .into_iter()
            .map(|bytes| g2::decompress(bytes))
            .collect();
        Self::checked(g2::to_affine(&g2::sum(&points.ok_or(Error::NotOnCurve)?)))
    }

    /// The specification's `Aggregate`, except that no parts give the identity.
    pub fn aggregate<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        Self(g2::to_affine(&g2::sum(
            parts.into_iter().map(|part| &part.0),
        )))
    }

    fn checked(point: g2::Affine) -> Result<Self, Error> {
        if g2::in_subgroup(&point) {
            Ok(Self(point))
        } else {
            Err(Error::NotInSubgroup)
        }
    }

    /// The compressed signature.
    pub fn to_bytes(&self) -> SignatureBytes {
        g2::compress(&self.0).into()
    }

    /// Whether the holders of `key` signed `message`. This is the specification's `Verify` if the
    /// sum has one key, and its `FastAggregateVerify` if it has more.
    #[doc(alias = "fast_aggregate_verify")]
    pub fn verify(&self, key: &KeySum, message: &Message) -> bool {
        self.aggregate_verify(&[(*key, message)])
    }

    /// The specification's `AggregateVerify`: whether each key signed the message paired with it.
    pub fn aggregate_verify(&self, signed: &[(KeySum, &Message)]) -> bool {
        let pairs: Vec<_> = signed
            .iter()
            .map(|(key, message)| (g1::to_affine(&key.0), &message.affine))
            .collect();
        !pairs.is_empty()
            && !pairs.iter().any(|(key, _)| g1::is_identity(key))
            && curve::pairing_check(&pairs, &self.0)
    }
}
