//! Tracks which attestations have been queued for the slasher, whether or not the gossip rules
//! admitted them.
//!
//! A validator's second attestation in an epoch is enough to slash it, so a third is not worth a
//! signature check.

use std::collections::{BTreeMap, HashMap};

use bls::Signature;
use roaring::RoaringBitmap;
use tree_hash::TreeHash;
use types::{AttestationData, Epoch, Root};

/// An attestation or an aggregate with a valid signature.
pub(crate) struct ObservedAttestation {
    pub(crate) data: AttestationData,
    pub(crate) signers: RoaringBitmap,
    pub(crate) signature: Signature,
}

/// Who has signed what in each recent epoch, and the attestations that the slasher has yet to take.
#[derive(Default)]
pub(crate) struct ObservedAttestations {
    epochs: BTreeMap<Epoch, OneEpoch>,
    unreported: Vec<ObservedAttestation>,
}

#[derive(Default)]
struct OneEpoch {
    by_data: HashMap<Root, RoaringBitmap>,
    once: RoaringBitmap,
    twice: RoaringBitmap,
}

impl ObservedAttestations {
    /// Whether an attestation could tell the slasher something new.
    pub(crate) fn has_new_signers(&self, data: &AttestationData, signers: &RoaringBitmap) -> bool {
        !self.new_signers(data, signers).is_empty()
    }

    fn new_signers(&self, data: &AttestationData, signers: &RoaringBitmap) -> RoaringBitmap {
        let Some(epoch) = self.epochs.get(&data.target.epoch) else {
            return signers.clone();
        };
        let mut new = signers - &epoch.twice;
        if let Some(known) = epoch.by_data.get(&data.tree_hash_root()) {
            new -= known;
        }
        new
    }

    pub(crate) fn insert(&mut self, observation: ObservedAttestation) {
        let new = self.new_signers(&observation.data, &observation.signers);
        if new.is_empty() {
            return;
        }
        let epoch = self
            .epochs
            .entry(observation.data.target.epoch)
            .or_default();
        let known = epoch
            .by_data
            .entry(observation.data.tree_hash_root())
            .or_default();
        for index in new {
            known.insert(index);
            if !epoch.once.insert(index) {
                epoch.twice.insert(index);
            }
        }
        self.unreported.push(observation);
    }

    pub(crate) fn take(&mut self) -> Vec<ObservedAttestation> {
        std::mem::take(&mut self.unreported)
    }

    pub(crate) fn forget_before(&mut self, epoch: Epoch) {
        self.epochs = self.epochs.split_off(&epoch);
    }
}
