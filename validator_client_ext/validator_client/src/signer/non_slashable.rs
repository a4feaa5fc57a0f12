//! Signing the messages that cannot be slashed, and so need no slashing protection.
//!
//! Hashing a message to the curve is costly. So where many validators sign one message, the method
//! hashes it once and returns a function of the validator. That gives `None` for an unknown key.

use std::cell::LazyCell;
use std::collections::HashMap;

use anyhow::{Context, Result};
use bitmap::roaring;
use bls::Message;
use environment::Testnet;
use rayon::prelude::*;
use tree::{CommitteeId, SeatProof, Tree};
use tree_hash::TreeHash;
use types::{
    AggregateAndProof, BitSet, ContributionAndProof, DomainType, Epoch, Preset, PublicKeyBytes,
    Region, RegionChange, Root, SignatureBytes, SignedRegionChange, SignedVoluntaryExit, Slot,
    SyncAggregatorSelectionData, SyncCommitteeMessage, ValidatorIndex, VoluntaryExit,
    compute_domain, compute_signing_root,
};

use super::Signer;

impl Signer {
    fn message(&self, object: &impl TreeHash, domain_type: DomainType, slot: Slot) -> Message {
        Message::new(compute_signing_root(
            object,
            self.testnet.domain(domain_type, slot),
        ))
    }

    fn sign(&self, validator: ValidatorIndex, message: &Message) -> Option<SignatureBytes> {
        self.keys
            .sign_aggregate(std::iter::once(validator), message)
    }

    /// An attester's selection proof for aggregating in `slot`.
    pub(crate) fn get_slot_signature(
        &self,
        slot: Slot,
    ) -> impl Fn(ValidatorIndex) -> Option<SignatureBytes> {
        let message = self.message(&slot, DomainType::SelectionProof, slot);
        move |validator| self.sign(validator, &message)
    }

    pub(crate) fn get_aggregate_and_proof_signature<P: Preset>(
        &self,
        aggregate: &AggregateAndProof<P>,
        slot: Slot,
    ) -> Option<SignatureBytes> {
        let message = self.message(aggregate, DomainType::AggregateAndProof, slot);
        self.sign(aggregate.aggregator_index, &message)
    }

    pub(crate) fn get_sync_committee_message(
        &self,
        slot: Slot,
        beacon_block_root: Root,
    ) -> impl Fn(ValidatorIndex) -> Option<SyncCommitteeMessage> + Sync {
        let message = self.message(&beacon_block_root, DomainType::SyncCommittee, slot);
        move |validator_index| {
            Some(SyncCommitteeMessage {
                slot,
                beacon_block_root,
                validator_index,
                signature: self.sign(validator_index, &message)?,
            })
        }
    }

    pub(crate) fn get_sync_committee_selection_proof(
        &self,
        slot: Slot,
        subcommittee_index: u64,
    ) -> impl Fn(ValidatorIndex) -> Option<SignatureBytes> {
        let data = SyncAggregatorSelectionData {
            slot,
            subcommittee_index,
        };
        let message = self.message(&data, DomainType::SyncCommitteeSelectionProof, slot);
        move |validator| self.sign(validator, &message)
    }

    pub(crate) fn get_contribution_and_proof_signature<P: Preset>(
        &self,
        contribution: &ContributionAndProof<P>,
        slot: Slot,
    ) -> Option<SignatureBytes> {
        let message = self.message(contribution, DomainType::ContributionAndProof, slot);
        self.sign(contribution.aggregator_index, &message)
    }

    /// The aggregate of the sync committee messages of `members`, which lists a validator once for
    /// each of its indices in the committee.
    pub(crate) fn sign_sync_bundle(
        &self,
        slot: Slot,
        beacon_block_root: Root,
        members: &[ValidatorIndex],
    ) -> Option<SignatureBytes> {
        let message = self.message(&beacon_block_root, DomainType::SyncCommittee, slot);
        self.keys.sign_aggregate(members.iter().copied(), &message)
    }

    /// Signs a voluntary exit. `None` if the key is not loaded, or not in the registry.
    pub(crate) fn sign_exit(
        &self,
        public: &PublicKeyBytes,
        epoch: Epoch,
    ) -> Option<SignedVoluntaryExit> {
        let key = self.keys.key(public)?;
        let Testnet {
            config,
            genesis_validators_root,
            ..
        } = &self.testnet;
        let message = VoluntaryExit {
            epoch,
            validator_index: key.index?,
        };
        let domain = compute_domain(
            DomainType::VoluntaryExit,
            config.capella_fork_version,
            *genesis_validators_root,
        );
        let signature = key
            .secret
            .sign(&Message::new(compute_signing_root(&message, domain)))
            .to_bytes();
        Some(SignedVoluntaryExit { message, signature })
    }

    /// The proofs of all the validators' seats in `tree` that are secret representatives.
    pub(crate) fn sign_selection_proofs(&self, tree: &Tree) -> Vec<SeatProof> {
        let domain = self.testnet.domain(DomainType::SeatSelection, tree.slot());
        let committees: Vec<_> = tree.shape().committees().collect();
        committees
            .into_par_iter()
            .flat_map_iter(|committee| self.get_selecting_proofs(tree, committee, domain))
            .collect()
    }

    /// The proofs that make the validators representatives of `committee`.
    fn get_selecting_proofs(
        &self,
        tree: &Tree,
        committee: CommitteeId,
        domain: Root,
    ) -> impl Iterator<Item = SeatProof> {
        let message = LazyCell::new(move || SeatProof::message(tree.slot(), committee, domain));
        // A validator with several seats in the committee has one proof for all of them.
        let mut proofs = HashMap::new();
        let prove = move |(holder, seat): (&ValidatorIndex, u8)| {
            let key = self.keys.secret(*holder)?;
            let proof = *proofs
                .entry(*holder)
                .or_insert_with(|| key.sign(&message).to_bytes());
            Some(SeatProof {
                committee,
                seat,
                proof,
            })
        };
        tree.candidates(committee)
            .iter()
            .zip(0..)
            .filter_map(prove)
            .filter(SeatProof::is_selected)
    }

    /// One change, with an aggregate signature, that moves all of `moving` to `region`.
    pub(crate) fn sign_region_change(
        &self,
        region: Region,
        moving: &BitSet,
        slot: Slot,
    ) -> Result<SignedRegionChange> {
        let validators = roaring::encode_bitmap(moving)
            .try_into()
            .ok()
            .context("there are too many validators")?;
        let message = RegionChange {
            epoch: self.testnet.epoch_of(slot),
            region: region.0,
            validators,
        };
        let root = self.message(&message, DomainType::RegionChange, slot);
        let signature = self
            .keys
            .sign_aggregate(moving.iter().map(ValidatorIndex::from), &root);
        Ok(SignedRegionChange {
            message,
            signature: signature.context("there are no validators to sign")?,
        })
    }

    /// The proposer's RANDAO reveal.
    pub(crate) fn get_epoch_signature(
        &self,
        proposer: ValidatorIndex,
        slot: Slot,
    ) -> Result<SignatureBytes> {
        let message = self.message(&self.testnet.epoch_of(slot), DomainType::Randao, slot);
        self.sign(proposer, &message)
            .context("the proposer's key is not here")
    }
}
