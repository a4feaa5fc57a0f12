//! Which region changes are passed on.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bitmap::{EncodingError, roaring};
use bls::KeyTable;
use environment::compute;
use ssz::Decode;
use state_processing::block::validate_region_change;
use state_processing::{BlockError, Signed};
use types::{BitSet, DomainType, Epoch, Root, SignedRegionChange, compute_signing_root};

use crate::claims::Mentions;
use crate::directory::is_signed_by;
use crate::{Event, Network, Ticket, Verdict};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RegionError {
    #[error(transparent)]
    Invalid(#[from] BlockError),
    #[error("all its validators have changed their region in this epoch already")]
    Repeated,
    #[error("one of its validators has signed too many changes lately")]
    TooFrequent,
}

impl RegionError {
    fn verdict(&self) -> Verdict {
        match self {
            // The sender's clock may differ, or its registry be longer.
            Self::Repeated
            | Self::Invalid(
                BlockError::RegionChangeWrongEpoch { .. }
                | BlockError::Participants(EncodingError::Roaring(roaring::Error::OutOfRange {
                    ..
                })),
            ) => Verdict::Suspect,
            Self::TooFrequent => Verdict::Ignore,
            Self::Invalid(_) => Verdict::Reject,
        }
    }
}

pub(crate) struct RegionRelay {
    /// An epoch, and the validators in the changes that were passed on in it.
    named: Mutex<(Epoch, BitSet)>,
    mentions: Mentions,
}

impl RegionRelay {
    pub(crate) fn new(epoch: Duration) -> Self {
        Self {
            named: Mutex::default(),
            mentions: Mentions::new(epoch),
        }
    }

    /// Notes that the change is passed on, if it may be. The cheap checks come first.
    fn admit(
        &self,
        change: &SignedRegionChange,
        epoch: Epoch,
        keys: &KeyTable,
        domain: Root,
    ) -> Result<(), RegionError> {
        let validators = validate_region_change(&change.message, epoch, keys.len())?;
        if validators.is_subset(&self.named_in(epoch).1) {
            return Err(RegionError::Repeated);
        }
        if !self.mentions.have_room_for(&validators, Instant::now()) {
            return Err(RegionError::TooFrequent);
        }
        if !is_signed_by(
            keys,
            &validators,
            compute_signing_root(&change.message, domain),
            &change.signature,
        ) {
            return Err(BlockError::InvalidSignature(Signed::RegionChange).into());
        }
        self.mentions.add(&validators, Instant::now());
        self.named_in(epoch).1.union_with(&validators);
        Ok(())
    }

    fn named_in(&self, epoch: Epoch) -> MutexGuard<'_, (Epoch, BitSet)> {
        let mut named = self.named.lock().unwrap_or_else(PoisonError::into_inner);
        if named.0 != epoch {
            *named = (epoch, BitSet::default());
        }
        named
    }
}

impl Network {
    /// Checks a change, and notes that it is being passed on.
    pub async fn admit_region_change(&self, change: SignedRegionChange) -> Result<(), RegionError> {
        let network = self.clone();
        compute(move || {
            let testnet = &network.0.testnet;
            let keys = network.0.keys.borrow().clone();
            let now = network.slot();
            let domain = testnet.domain(DomainType::RegionChange, now);
            network
                .0
                .region_relay
                .admit(&change, testnet.epoch_of(now), &keys, domain)
        })
        .await
    }

    pub(crate) async fn on_region_gossip(self, bytes: Vec<u8>, ticket: Ticket) {
        let Ok(change) = SignedRegionChange::from_ssz_bytes(&bytes) else {
            return self.judge(ticket, Verdict::Reject);
        };
        drop(bytes);
        let check = async {
            let outcome = self.admit_region_change(change.clone()).await;
            outcome.map_or_else(|error| error.verdict(), |()| Verdict::Accept)
        };
        let peer = ticket.peer;
        let checked = self
            .check_claim(peer, change.message.validators.to_vec(), check)
            .await;
        self.judge(ticket, checked.verdict);
        if checked.verdict == Verdict::Accept {
            self.emit(peer, Event::RegionChange(Box::new(change)), None);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use bls::{Message, SecretKey};
    use types::RegionChange;

    use super::*;

    #[test]
    fn a_change_is_passed_on_if_it_is_valid_and_names_someone_new() {
        let secrets = Vec::from_iter((0..8).map(SecretKey::interop));
        let mut keys = KeyTable::default();
        keys.extend(&Vec::from_iter(
            secrets.iter().map(|key| key.public_key().to_bytes()),
        ))
        .unwrap();
        let relay = RegionRelay::new(Duration::from_secs(3600));
        let judge = |named: Range<usize>, signers: Range<usize>, epoch, now| {
            let validators = roaring::encode(&BitSet::from_members(0, named))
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
            let outcome = relay.admit(
                &SignedRegionChange { message, signature },
                Epoch(now),
                &keys,
                Root::ZERO,
            );
            outcome.map_or_else(|error| error.verdict(), |()| Verdict::Accept)
        };
        assert_eq!(judge(0..4, 0..3, 1, 1), Verdict::Reject);
        assert_eq!(judge(0..4, 0..4, 2, 1), Verdict::Suspect);
        assert_eq!(judge(0..9, 0..8, 1, 1), Verdict::Suspect);
        assert_eq!(judge(0..4, 0..4, 1, 1), Verdict::Accept);
        assert_eq!(judge(1..3, 1..3, 1, 1), Verdict::Suspect);
        assert_eq!(judge(3..5, 3..5, 1, 1), Verdict::Accept);
        assert_eq!(judge(1..3, 1..3, 2, 2), Verdict::Accept);
        // Each of these names someone new, and has validator 2's key added once more.
        let growing = [4, 5, 6].map(|end| judge(2..end, 2..end, 2, 2));
        assert_eq!(growing, [Verdict::Accept, Verdict::Accept, Verdict::Ignore]);
    }
}
