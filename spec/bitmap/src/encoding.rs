//! The three ways in which a block can list the signers of an aggregate.

use crate::{BitSet, roaring};

/// What a bitmap lists. The discriminant is the `encoding` field of a vote aggregate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// The validators that signed.
    Signers = 0,
    /// The active validators that did not sign.
    Absentees = 1,
    /// The symmetric difference from the signers of the block's previous aggregate.
    Difference = 2,
}

/// Why an aggregate's bitmap does not stand for a valid set of signers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodingError {
    #[error("{0} is not an encoding")]
    UnknownEncoding(u8),
    #[error(transparent)]
    Roaring(#[from] roaring::Error),
    #[error("a block's first aggregate has no previous one to differ from")]
    NoPreviousAggregate,
    #[error("validator {0} is not active at the target's epoch")]
    Inactive(usize),
    #[error("there are no signers")]
    NoSigners,
}

impl TryFrom<u8> for Encoding {
    type Error = EncodingError;

    fn try_from(byte: u8) -> Result<Self, EncodingError> {
        [Self::Signers, Self::Absentees, Self::Difference]
            .into_iter()
            .find(|encoding| *encoding as u8 == byte)
            .ok_or(EncodingError::UnknownEncoding(byte))
    }
}

/// The smallest encoding of `signers`, which must be a subset of `active`. `previous` is the
/// signers of the block's previous aggregate, if there is one.
pub fn encode_signers(
    signers: &BitSet,
    active: &BitSet,
    previous: Option<&BitSet>,
) -> (Encoding, Vec<u8>) {
    let against = |base: &BitSet| roaring::encode_bitmap(&signers.symmetric_difference(base));
    let (plain, (absentees, difference)) = rayon::join(
        || roaring::encode_bitmap(signers),
        || rayon::join(|| against(active), || previous.map(against)),
    );
    let mut smallest = (Encoding::Signers, plain);
    if absentees.len() < smallest.1.len() {
        smallest = (Encoding::Absentees, absentees);
    }
    if let Some(difference) = difference
        && difference.len() < smallest.1.len()
    {
        smallest = (Encoding::Difference, difference);
    }
    smallest
}

/// The signers that `bytes` stands for. They must be a non-empty subset of `active`, whose length
/// is the registry's. `previous` is the signers of the block's previous aggregate, if there is one.
pub fn decode_signers(
    encoding: u8,
    bytes: &[u8],
    active: &BitSet,
    previous: Option<&BitSet>,
) -> Result<BitSet, EncodingError> {
    let encoding = Encoding::try_from(encoding)?;
    let listed = roaring::decode_bitmap(bytes, active.len())?;
    let signers = match encoding {
        Encoding::Signers => listed,
        // An inactive validator listed as absent comes out as a signer, and is refused below.
        Encoding::Absentees => listed.symmetric_difference(active),
        Encoding::Difference => {
            listed.symmetric_difference(previous.ok_or(EncodingError::NoPreviousAggregate)?)
        }
    };
    if let Some(inactive) = signers.difference(active).iter().next() {
        return Err(EncodingError::Inactive(inactive));
    }
    if signers.is_empty() {
        Err(EncodingError::NoSigners)
    } else {
        Ok(signers)
    }
}
