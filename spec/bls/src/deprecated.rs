//! The earlier names of items that have been renamed or moved.

use crate::{KeySum, Message, Signature, SignatureBytes, aggregate_valid, lab};

/// The earlier path of [`lab::Work`].
#[deprecated(note = "use `lab::Work`")]
pub type Work = lab::Work;

/// The earlier name of [`aggregate_valid()`].
#[deprecated(note = "use `aggregate_valid`")]
pub fn sift(
    message: &Message,
    parts: &[(KeySum, SignatureBytes)],
) -> Option<(Vec<usize>, Signature)> {
    aggregate_valid(message, parts)
}

impl Signature {
    /// The earlier name of [`Self::aggregate_verify`].
    #[deprecated(note = "use `aggregate_verify`")]
    pub fn verify_distinct(&self, signed: &[(KeySum, &Message)]) -> bool {
        self.aggregate_verify(signed)
    }
}
