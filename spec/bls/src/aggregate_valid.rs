//! Aggregating signatures on one message when some of them are invalid.

use rayon::prelude::*;

use crate::bisection::find_valid;
use crate::curve::{self, PairingProduct, g1, g2};
use crate::{KeySum, Message, Signature, SignatureBytes};

struct Part {
    /// The part's index in the caller's list.
    index: usize,
    key: KeySum,
    signature: g2::Affine,
}

/// Aggregates the valid signatures among `parts`, which it finds by bisection with at most one
/// pairing check per part. Returns the indices of the parts kept and their aggregate, which is
/// valid, or `None` if there is no such aggregate.
///
/// Every valid part is kept. Invalid parts whose errors cancel may be kept too: their signers could
/// then have signed, and the aggregate is the same. So no random coefficients are needed, but the
/// caller must not treat any single part as verified.
pub fn aggregate_valid(
    message: &Message,
    parts: &[(KeySum, SignatureBytes)],
) -> Option<(Vec<usize>, Signature)> {
    let decode = |(index, (key, bytes)): (usize, &(KeySum, SignatureBytes))| {
        Some(Part {
            index,
            key: *key,
            signature: g2::decompress(bytes)?,
        })
    };
    let parts: Vec<_> = parts.par_iter().enumerate().filter_map(decode).collect();
    let kept = find_valid(&parts, |parts| pairing_product(message, parts));
    let signature = g2::to_affine(&g2::sum(kept.iter().map(|part| &part.signature)));
    if g2::is_identity(&signature) {
        return None;
    }
    let indices = kept.iter().map(|part| part.index).collect();
    Some((indices, Signature(signature)))
}

/// `None` if the sum of the signatures is outside the subgroup, where a pairing proves nothing.
#[allow(
    clippy::arithmetic_side_effects,
    reason = "curve points do not overflow"
)]
fn pairing_product(message: &Message, parts: &[Part]) -> Option<PairingProduct> {
    let signature = g2::to_affine(&g2::sum(parts.iter().map(|part| &part.signature)));
    if !g2::in_subgroup(&signature) {
        return None;
    }
    let key = parts
        .iter()
        .fold(KeySum::default(), |sum, part| sum + part.key);
    let pair = (g1::to_affine(&key.0), &message.affine);
    Some(curve::pairing_product(&[pair], &signature))
}
