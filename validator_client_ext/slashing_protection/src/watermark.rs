//! The watermark rule, which is the same for votes and attestations.

use types::Slot;

use crate::{Approval, Unsafe};

/// The highest source, the highest target, and the signing root of a message that had both.
pub(crate) type Watermark = (u64, u64, [u8; 32]);

/// Stands for a signing root that is not known. Under it, not even a repeat of the last message may
/// be signed.
pub(crate) const UNKNOWN_ROOT: [u8; 32] = [0; 32];

/// Converts a watermark from epochs to slots.
pub(crate) fn in_slots((source, target, root): Watermark, slots_per_epoch: u64) -> Watermark {
    (
        source.saturating_mul(slots_per_epoch),
        target.saturating_mul(slots_per_epoch),
        root,
    )
}

/// The lowest watermark that covers both `old` and a message that was signed elsewhere.
pub(crate) fn merge(old: Option<Watermark>, (source, target, _): Watermark) -> Watermark {
    match old {
        Some(old) if old.0 >= source && old.1 > target => old,
        Some(old) => (source.max(old.0), target.max(old.1), UNKNOWN_ROOT),
        None => (source, target, UNKNOWN_ROOT),
    }
}

/// Whether `message` may be signed under the watermark `latest`. Both are in slots.
///
/// This is stricter than the spec's function, which has the whole history: it also refuses messages
/// below the watermark that would not be slashable.
pub(crate) fn is_safe_to_sign(latest: Option<Watermark>, message: Watermark) -> Approval {
    match latest {
        Some(latest) if latest == message && latest.2 != UNKNOWN_ROOT => Ok(()),
        Some((_, target, _)) if message.1 <= target => Err(Unsafe::NotLater(Slot(target))),
        Some((source, ..)) if message.0 < source => Err(Unsafe::SourceMovedBack(Slot(source))),
        _ => Ok(()),
    }
}
