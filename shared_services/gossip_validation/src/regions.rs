//! The `region_change` topic of `spec/wonderboom/regions.md`.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bitmap::{BitSet, EncodingError};
use bls::KeyTable;
use state_processing::block::validate_region_change;
use state_processing::{BlockError, Signed};
use types::{Epoch, Root, SignedRegionChange, compute_signing_root};

use crate::acceptance::{GossipError, MessageAcceptance};
use crate::signatures::fast_aggregate_verify;
use crate::signer_limit::SignerRateLimiter;

/// Why a region change is not relayed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RegionError {
    /// No block of the current epoch could include it.
    #[error(transparent)]
    Invalid(#[from] BlockError),
    /// It names no validator that the changes relayed in this epoch have not named.
    #[error("all its validators have changed their region in this epoch already")]
    Repeated,
    /// A [`SignerRateLimiter`] left it unverified.
    #[error("one of its validators has signed too many changes lately")]
    TooFrequent,
}

impl GossipError for RegionError {
    fn acceptance(&self) -> MessageAcceptance {
        match self {
            // The sender's clock may be in another epoch.
            Self::Repeated | Self::Invalid(BlockError::RegionChangeWrongEpoch { .. }) => {
                MessageAcceptance::Suspect
            }
            Self::Invalid(BlockError::Participants(EncodingError::Roaring(error))) => {
                error.acceptance()
            }
            Self::Invalid(_) => MessageAcceptance::Reject,
            Self::TooFrequent => MessageAcceptance::Ignore,
        }
    }
}

/// Validates region changes, and remembers whose changes have been relayed in the current epoch.
///
/// Threads can share it: no lock is held while a signature is verified.
pub struct RegionRelay {
    relayed: Mutex<Relayed>,
    signer_limiter: SignerRateLimiter,
}

/// The validators named by the changes that were relayed in an epoch.
#[derive(Default)]
struct Relayed {
    epoch: Epoch,
    validators: BitSet,
}

impl RegionRelay {
    /// A relay that has seen no change by `now`.
    pub fn new(epoch_duration: Duration, now: Instant) -> Self {
        Self {
            relayed: Mutex::default(),
            signer_limiter: SignerRateLimiter::new(epoch_duration, now),
        }
    }

    /// Checks that a change may be relayed in `epoch`, and if so records it as relayed.
    ///
    /// `domain` is the signing domain of region changes in that epoch. The cheap checks come first.
    pub fn is_relayable_region_change(
        &self,
        change: &SignedRegionChange,
        epoch: Epoch,
        keys: &KeyTable,
        domain: Root,
        now: Instant,
    ) -> Result<(), RegionError> {
        let validators = validate_region_change(&change.message, epoch, keys.len())?;
        if validators.is_subset(&self.relayed_in(epoch).validators) {
            return Err(RegionError::Repeated);
        }
        if !self.signer_limiter.allows(&validators, now) {
            return Err(RegionError::TooFrequent);
        }
        let root = compute_signing_root(&change.message, domain);
        if !fast_aggregate_verify(keys, &validators, root, &change.signature) {
            return Err(BlockError::InvalidSignature(Signed::RegionChange).into());
        }
        self.signer_limiter.observe(&validators, now);
        self.relayed_in(epoch).validators.union_with(&validators);
        Ok(())
    }

    fn relayed_in(&self, epoch: Epoch) -> MutexGuard<'_, Relayed> {
        let mut relayed = self.relayed.lock().unwrap_or_else(PoisonError::into_inner);
        if relayed.epoch != epoch {
            relayed.epoch = epoch;
            relayed.validators = BitSet::default();
        }
        relayed
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use bitmap::roaring;
    use bls::{Message, SecretKey};
    use types::RegionChange;

    use super::MessageAcceptance::{Accept, Ignore, Reject, Suspect};
    use super::*;

    #[test]
    fn a_change_is_relayed_if_it_is_valid_and_names_someone_new() {
        let secrets = Vec::from_iter((0..8).map(SecretKey::interop));
        let mut keys = KeyTable::default();
        keys.extend(&Vec::from_iter(
            secrets.iter().map(|key| key.public_key().to_bytes()),
        ))
        .unwrap();
        let now = Instant::now();
        let relay = RegionRelay::new(Duration::from_secs(3600), now);
        let validate = |named: Range<usize>, signers: Range<usize>, epoch, current_epoch| {
            let validators = roaring::encode_bitmap(&BitSet::from_members(0, named))
                .try_into()
                .unwrap();
            let message = RegionChange {
                epoch: Epoch(epoch),
                region: 1 << 24,
                validators,
            };
            let root = Message::new(compute_signing_root(&message, Root::ZERO));
            let signature = SecretKey::sum(&secrets[signers])
                .unwrap()
                .sign(&root)
                .to_bytes();
            MessageAcceptance::of(&relay.is_relayable_region_change(
                &SignedRegionChange { message, signature },
                Epoch(current_epoch),
                &keys,
                Root::ZERO,
                now,
            ))
        };
        assert_eq!(validate(0..4, 0..3, 1, 1), Reject);
        assert_eq!(validate(0..4, 0..4, 2, 1), Suspect);
        assert_eq!(validate(0..9, 0..8, 1, 1), Suspect);
        assert_eq!(validate(0..4, 0..4, 1, 1), Accept);
        assert_eq!(validate(1..3, 1..3, 1, 1), Suspect);
        assert_eq!(validate(3..5, 3..5, 1, 1), Accept);
        assert_eq!(validate(1..3, 1..3, 2, 2), Accept);
        // Each of these names a new validator, and counts against validator 2's rate limit.
        let growing = [4, 5, 6].map(|end| validate(2..end, 2..end, 2, 2));
        assert_eq!(growing, [Accept, Accept, Ignore]);
    }
}
