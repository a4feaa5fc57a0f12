//! The pool of Fulu's attestations: deduplication, aggregation and packing.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use bls::Signature;
use network::Topic;
use ssz_types::{BitList, BitVector};
use state_processing::block::{process_attestation, would_earn};
use state_processing::{Committees, State};
use tree_hash::TreeHash;
use types::{
    Attestation, AttestationData, BeaconBlockBody, BitSet, Epoch, Preset, Root, Slot,
    ValidatorIndex, constants,
};

use super::partial_aggregates::PartialAggregates;
use super::try_step;
use crate::gossip_verification::attestations::{Candidate, CommitteeAssignment};
use crate::gossip_verification::{LazySignatureSet, MessageError, require_new};
use crate::slasher::{ObservedAttestation, ObservedAttestations};

#[derive(Default)]
pub(super) struct AttestationPool {
    /// By slot and the root of the data.
    entries: BTreeMap<(Slot, Root), Entry>,
    /// The validators whose message has been forwarded, by epoch and by whether it was an
    /// aggregate.
    seen: BTreeMap<(Epoch, bool), BitSet>,
    observed: ObservedAttestations,
}

struct Entry {
    data: AttestationData,
    shuffling: Arc<Committees>,
    committees: BTreeMap<u64, PartialAggregates>,
    /// The attesters that fork choice has yet to count.
    uncounted: Vec<usize>,
}

impl AttestationPool {
    /// Refuses a known attestation, and leaves only the signatures worth verifying. One that the
    /// gossip rules refuse can still be slashing evidence, for which only the attesters' signature
    /// matters.
    pub(super) fn check_new(
        &self,
        candidate: &mut Candidate,
        signature_sets: &mut Vec<LazySignatureSet>,
    ) -> Result<(), MessageError> {
        if self.is_known(candidate) {
            candidate.assignment = Err(MessageError::AlreadyKnown);
        }
        match &candidate.assignment {
            Ok(_) => {}
            Err(_)
                if self
                    .observed
                    .has_new_signers(&candidate.data, &candidate.attesters) =>
            {
                signature_sets.truncate(1)
            }
            Err(error) => return Err(error.clone()),
        }
        Ok(())
    }

    fn is_known(&self, candidate: &Candidate) -> bool {
        let Candidate {
            data,
            sender,
            is_aggregate,
            assignment,
            ..
        } = candidate;
        let is_covered = |assignment: &CommitteeAssignment| {
            let entry = self.entries.get(&(data.slot, data.tree_hash_root()));
            entry
                .and_then(|it| it.committees.get(&assignment.committee))
                .is_some_and(|parts| parts.has_aggregate_covering(&assignment.positions))
        };
        self.has_sent(data.target.epoch, *is_aggregate, *sender)
            || (*is_aggregate && assignment.as_ref().is_ok_and(is_covered))
    }

    fn has_sent(&self, epoch: Epoch, is_aggregate: bool, sender: ValidatorIndex) -> bool {
        self.seen
            .get(&(epoch, is_aggregate))
            .is_some_and(|seen| seen.contains(sender.as_usize()))
    }

    /// Stores a verified attestation, and returns its topic. `signature` is that of the attesters.
    pub(super) fn insert(
        &mut self,
        candidate: Candidate,
        signature: Signature,
        is_relayed: bool,
    ) -> Result<Topic, MessageError> {
        // An earlier message of the same batch may have made it known.
        let is_new = !self.is_known(&candidate);
        let Candidate {
            data,
            sender,
            is_aggregate,
            attesters,
            assignment,
        } = candidate;
        self.observed.insert(ObservedAttestation {
            data,
            signers: attesters,
            signature,
        });
        let CommitteeAssignment {
            shuffling,
            committee,
            positions,
            topic,
        } = assignment?;
        require_new(is_new)?;
        if !is_relayed {
            return Ok(topic);
        }
        self.seen
            .entry((data.target.epoch, is_aggregate))
            .or_default()
            .insert(sender.as_usize());
        let empty = || Entry {
            data,
            shuffling: shuffling.clone(),
            committees: BTreeMap::new(),
            uncounted: Vec::new(),
        };
        let entry = self
            .entries
            .entry((data.slot, data.tree_hash_root()))
            .or_insert_with(empty);
        let members = shuffling
            .get_beacon_committee(data.slot, committee)
            .unwrap_or_default();
        entry.uncounted.extend(
            positions
                .iter()
                .filter_map(|position| members.get(position)),
        );
        let parts = entry.committees.entry(committee).or_default();
        if is_aggregate {
            parts.add_aggregate(positions, signature);
        } else {
            positions
                .iter()
                .for_each(|position| parts.add_single(position, signature));
        }
        Ok(topic)
    }

    /// Forgets what no block can take any more. Returns the attesters of past slots that are new to
    /// fork choice.
    pub(super) fn on_slot<P: Preset>(&mut self, slot: Slot) -> Vec<(AttestationData, BitSet)> {
        let oldest = slot.epoch::<P>().saturating_sub(1);
        self.entries = self
            .entries
            .split_off(&(oldest.saturating_start_slot::<P>(), Root::ZERO));
        self.seen = self.seen.split_off(&(oldest, false));
        self.observed.forget_before(oldest);
        // Fork choice ignores the source, which a validator can set freely, so group without it.
        let mut pending = BTreeMap::new();
        for (_, entry) in self.entries.range_mut(..(slot, Root::ZERO)) {
            if !entry.uncounted.is_empty() {
                let key = (entry.data.slot, entry.data.beacon_block_root);
                let (_, attesters) = pending
                    .entry(key)
                    .or_insert((entry.data, BitSet::default()));
                std::mem::take(&mut entry.uncounted)
                    .into_iter()
                    .for_each(|index| attesters.insert(index));
            }
            if entry.data.slot.saturating_add(1) < slot {
                entry
                    .committees
                    .values_mut()
                    .for_each(PartialAggregates::compact);
            }
        }
        pending.into_values().collect()
    }

    pub(super) fn take_observed_attestations(&mut self) -> Vec<ObservedAttestation> {
        self.observed.take()
    }

    pub(super) fn attesters(&self, epoch: Epoch) -> BitSet {
        self.seen.get(&(epoch, false)).cloned().unwrap_or_default()
    }

    /// The best aggregate of each committee for which `wanted` holds, given its data's root, the
    /// data and its index.
    pub(super) fn aggregates<P: Preset>(
        &self,
        wanted: impl Fn(Root, &AttestationData, u64) -> bool,
    ) -> Vec<Attestation<P>> {
        let all = self.entries.iter().flat_map(|((_, root), entry)| {
            entry
                .committees
                .keys()
                .map(move |index| (*root, entry, *index))
        });
        let chosen = all.filter(|(root, entry, index)| wanted(*root, &entry.data, *index));
        chosen
            .filter_map(|(_, entry, index)| Some(entry.merge(|other| other == index, |_| true)?.1))
            .collect()
    }

    /// Adds to `body` the valid attestations that reward the most validators.
    pub(super) fn pack<P: Preset>(&self, state: &State<P>, body: &mut BeaconBlockBody<P>) {
        let merge = |entry: &Entry| entry.merge(|_| true, would_earn(state, &entry.data).ok()?);
        let mut useful: Vec<_> = self.entries.values().filter_map(merge).collect();
        useful.sort_by_key(|(gain, attestation)| Reverse((*gain, attestation.data.slot)));
        // An attestation from another fork may have a different shuffling.
        let is_valid = |it: &Attestation<P>| {
            try_step(state, |state, signatures| {
                process_attestation(state, it, signatures)
            })
            .is_ok()
        };
        let limit = constants::MAX_ATTESTATIONS_ELECTRA as usize;
        let tried = useful
            .into_iter()
            .map(|(_, attestation)| attestation)
            .take(4 * limit);
        body.attestations = tried
            .filter(is_valid)
            .take(limit)
            .collect::<Vec<_>>()
            .try_into()
            .unwrap_or_default();
    }
}

impl Entry {
    /// Merges the selected `committees` into one attestation. Returns it with the number of
    /// `wanted` validators in it, or `None` if there are none.
    fn merge<P: Preset>(
        &self,
        committees: impl Fn(u64) -> bool,
        wanted: impl Fn(usize) -> bool,
    ) -> Option<(usize, Attestation<P>)> {
        let mut committee_bits = BitVector::new();
        let mut bits = Vec::new();
        let mut signatures = Vec::new();
        let mut gain = 0;
        for (index, parts) in self
            .committees
            .iter()
            .filter(|(index, _)| committees(**index))
        {
            let members = self
                .shuffling
                .get_beacon_committee(self.data.slot, *index)?;
            let is_wanted = |position| {
                members
                    .get(position)
                    .is_some_and(|validator| wanted(*validator))
            };
            let (positions, chosen) = parts.choose(0..members.len(), is_wanted);
            if !positions.is_empty() {
                committee_bits.set(*index as usize, true).ok()?;
                bits.extend((0..members.len()).map(|position| positions.contains(position)));
                signatures.extend(chosen);
                gain += positions
                    .iter()
                    .filter(|position| is_wanted(*position))
                    .count();
            }
        }
        let mut aggregation_bits = BitList::with_capacity(bits.len())
            .ok()
            .filter(|_| gain > 0)?;
        bits.into_iter()
            .enumerate()
            .try_for_each(|(index, bit)| aggregation_bits.set(index, bit))
            .ok()?;
        let signature = Signature::aggregate(signatures).to_bytes();
        Some((
            gain,
            Attestation {
                aggregation_bits,
                data: self.data,
                signature,
                committee_bits,
            },
        ))
    }
}
