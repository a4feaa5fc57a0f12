//! Which region changes are passed on.

use bitmap::{EncodingError, roaring};
use bls::KeyTable;
use environment::compute;
use ssz::Decode;
use state_processing::block::validate_region_change;
use state_processing::{BlockError, Signed};
use types::{BitSet, DomainType, Epoch, Root, SignedRegionChange, compute_signing_root};

use crate::directory::is_signed_by;
use crate::{Network, Ticket, Verdict};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RegionError {
    #[error(transparent)]
    Invalid(#[from] BlockError),
    #[error("all its validators have changed their region in this epoch already")]
    Repeated,
}

impl RegionError {
    fn verdict(&self) -> Verdict {
        match self {
            // The sender's clock may differ, or its registry be longer.
            Self::Repeated
            | Self::Invalid(
                BlockError::RegionChangeWrongEpoch { .. }
                | BlockError::Participants(EncodingError::Roaring(roaring::Error::OutOfRange { .. })),
            ) => Verdict::Suspect,
            Self::Invalid(_) => Verdict::Reject,
        }
    }
}

#[derive(Default, Clone)]
pub(crate) struct RegionRelay {
    epoch: Epoch,
    /// The validators in the changes that were passed on in that epoch.
    named: BitSet,
}

impl RegionRelay {
    /// The relay once it has passed the change on. The cheap checks come first.
    fn with(
        mut self,
        change: &SignedRegionChange,
        epoch: Epoch,
        keys: &KeyTable,
        domain: Root,
    ) -> Result<Self, RegionError> {
        let validators = validate_region_change(&change.message, epoch, keys.len())?;
        if self.epoch != epoch {
            self = Self { epoch, named: BitSet::default() };
        }
        if validators.is_subset(&self.named) {
            return Err(RegionError::Repeated);
        }
        if !is_signed_by(keys, &validators, compute_signing_root(&change.message, domain), &change.signature)
        {
            return Err(BlockError::InvalidSignature(Signed::RegionChange).into());
        }
        self.named.union_with(&validators);
        Ok(self)
    }
}

impl Network {
    /// Checks a change, and notes that it is being passed on.
    pub async fn admit_region_change(&self, change: SignedRegionChange) -> Result<(), RegionError> {
        let mut relay = self.0.region_relay.lock().await;
        let (testnet, keys, before) = (&self.0.testnet, self.0.keys.borrow().clone(), relay.clone());
        let now = testnet.clock().now();
        let (epoch, domain) = (testnet.epoch_of(now), testnet.domain(DomainType::RegionChange, now));
        *relay = compute(move || before.with(&change, epoch, &keys, domain)).await?;
        Ok(())
    }

    /// The change, if it is passed on.
    pub(crate) async fn on_region_gossip(&self, bytes: &[u8], ticket: Ticket) -> Option<SignedRegionChange> {
        let admitted = match SignedRegionChange::from_ssz_bytes(bytes) {
            Ok(change) => self
                .admit_region_change(change.clone())
                .await
                .map(|()| change)
                .map_err(|error| error.verdict()),
            Err(_) => Err(Verdict::Reject),
        };
        self.judge(ticket, admitted.as_ref().map_or_else(|verdict| *verdict, |_| Verdict::Accept));
        admitted.ok()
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
        let (secrets, mut keys) = (Vec::from_iter((0..8).map(SecretKey::interop)), KeyTable::default());
        keys.extend(&Vec::from_iter(secrets.iter().map(|key| key.public_key().to_bytes()))).unwrap();
        let mut relay = RegionRelay::default();
        let mut judge = |named: Range<usize>, signers: Range<usize>, epoch, now| {
            let validators = roaring::encode(&BitSet::from_members(0, named)).try_into().unwrap();
            let message = RegionChange { epoch: Epoch(epoch), region: 1 << 24, validators };
            let root = Message::new(compute_signing_root(&message, Root::ZERO));
            let signature = SecretKey::sum(&secrets[signers]).unwrap().sign(&root).to_bytes();
            let next =
                relay.clone().with(&SignedRegionChange { message, signature }, Epoch(now), &keys, Root::ZERO);
            next.map_or_else(
                |error| error.verdict(),
                |next| {
                    relay = next;
                    Verdict::Accept
                },
            )
        };
        assert_eq!(judge(0..4, 0..3, 1, 1), Verdict::Reject);
        assert_eq!(judge(0..4, 0..4, 2, 1), Verdict::Suspect);
        assert_eq!(judge(0..9, 0..8, 1, 1), Verdict::Suspect);
        assert_eq!(judge(0..4, 0..4, 1, 1), Verdict::Accept);
        assert_eq!(judge(1..3, 1..3, 1, 1), Verdict::Suspect);
        assert_eq!(judge(3..5, 3..5, 1, 1), Verdict::Accept);
        assert_eq!(judge(1..3, 1..3, 2, 2), Verdict::Accept);
    }
}
