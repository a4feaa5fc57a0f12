//! Which attestations the slasher has been told of, whether or not gossip's rules let them in.
//!
//! A validator's second attestation in an epoch convicts it, so no third is worth a signature check.

use std::collections::{BTreeMap, HashMap};

use bls::Signature;
use roaring::RoaringBitmap;
use tree_hash::TreeHash;
use types::*;

/// An attestation or an aggregate whose signature is true.
pub(crate) struct ObservedAttestation {
    pub(crate) data: AttestationData,
    pub(crate) signers: RoaringBitmap,
    pub(crate) signature: Signature,
}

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
    pub(crate) fn has_new_signers(&self, data: &AttestationData, signers: &RoaringBitmap) -> bool {
        !self.new_signers(data, signers).is_empty()
    }

    fn new_signers(&self, data: &AttestationData, signers: &RoaringBitmap) -> RoaringBitmap {
        let Some(epoch) = self.epochs.get(&data.target.epoch) else {
            return signers.clone();
        };
        let known = epoch.by_data.get(&data.tree_hash_root());
        known
            .into_iter()
            .fold(signers - &epoch.twice, |signers, known| signers - known)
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
