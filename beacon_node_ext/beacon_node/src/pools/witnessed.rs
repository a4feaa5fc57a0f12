//! Which attestations the slasher has been told of, whether or not gossip's rules let them in.
//!
//! A validator's second attestation in an epoch convicts it, so no third is worth a signature check.

use std::collections::{BTreeMap, HashMap};

use bls::Signature;
use roaring::RoaringBitmap;
use tree_hash::TreeHash;
use types::*;

/// An attestation or an aggregate whose signature is true.
pub(crate) struct Sighting {
    pub(super) data: AttestationData,
    pub(super) signers: RoaringBitmap,
    pub(super) signature: Signature,
}

#[derive(Default)]
pub(super) struct Witnessed {
    epochs: BTreeMap<Epoch, OneEpoch>,
    untold: Vec<Sighting>,
}

#[derive(Default)]
struct OneEpoch {
    by_data: HashMap<Root, RoaringBitmap>,
    once: RoaringBitmap,
    twice: RoaringBitmap,
}

impl Witnessed {
    pub(super) fn is_news(&self, data: &AttestationData, signers: &RoaringBitmap) -> bool {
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

    pub(super) fn insert(&mut self, sighting: Sighting) {
        let new = self.new_signers(&sighting.data, &sighting.signers);
        if new.is_empty() {
            return;
        }
        let epoch = self.epochs.entry(sighting.data.target.epoch).or_default();
        let known = epoch
            .by_data
            .entry(sighting.data.tree_hash_root())
            .or_default();
        for index in new {
            known.insert(index);
            if !epoch.once.insert(index) {
                epoch.twice.insert(index);
            }
        }
        self.untold.push(sighting);
    }

    pub(super) fn take(&mut self) -> Vec<Sighting> {
        std::mem::take(&mut self.untold)
    }

    pub(super) fn forget_before(&mut self, epoch: Epoch) {
        self.epochs = self.epochs.split_off(&epoch);
    }
}
