//! Aggregating signatures on one message when some of them are wrong.

use rayon::prelude::*;

use crate::bisection::find_valid;
use crate::curve::{self, Discrepancy, g1, g2};
use crate::{KeySum, Message, Signature, SignatureBytes};

struct Part {
    place: usize,
    key: KeySum,
    signature: g2::Affine,
}

/// The places of the parts that are kept, and their aggregate, which is valid. `None` if there is none.
///
/// Every valid part is kept. So may be wrong parts whose errors cancel: their signers then could
/// have signed, and the aggregate is the same. That is why no random coefficients are needed, and
/// why no single part may be taken as verified. It takes at most one pairing check per part.
pub fn sift(
    message: &Message,
    parts: &[(KeySum, SignatureBytes)],
) -> Option<(Vec<usize>, Signature)> {
    let decode = |(place, (key, bytes)): (usize, &(KeySum, SignatureBytes))| {
        Some(Part {
            place,
            key: *key,
            signature: g2::decompress(bytes)?,
        })
    };
    let parts: Vec<_> = parts.par_iter().enumerate().filter_map(decode).collect();
    let kept = find_valid(&parts, |parts| measure(message, parts));
    let signature = g2::to_affine(&g2::sum(kept.iter().map(|part| &part.signature)));
    (!g2::is_identity(&signature)).then(|| {
        (
            kept.iter().map(|part| part.place).collect(),
            Signature(signature),
        )
    })
}

/// `None` if the parts' sum is outside the subgroup, where the pairing means nothing.
#[allow(
    clippy::arithmetic_side_effects,
    reason = "curve points do not overflow"
)]
fn measure(message: &Message, parts: &[Part]) -> Option<Discrepancy> {
    let signature = g2::to_affine(&g2::sum(parts.iter().map(|part| &part.signature)));
    let key = || {
        g1::to_affine(
            &parts
                .iter()
                .fold(KeySum::default(), |sum, part| sum + part.key)
                .0,
        )
    };
    g2::in_subgroup(&signature).then(|| curve::discrepancy(&[(key(), &message.affine)], &signature))
}
