//! The slasher: finds double and surround votes and attestations, and holds the evidence until the
//! pools take it.
//!
//! It is given only verified messages, and checks no signature. Each aggregate with a new signer
//! costs one pass over a history of bounded length.

mod history;
mod observed_attestations;
mod queue;
mod service;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bitmap::Encoding;
use bls::Signature;
use roaring::RoaringBitmap;
use tree::VerifiedVotes;
use tree_hash::TreeHash;
use types::constants::MAX_VALIDATORS_PER_COMMITTEE;
use types::{
    AttestationData, AttesterSlashing, BitSet, CrossForkSlashing, IndexedAttestation, Preset, Root,
    SignatureBytes, Slot, ValidatorIndex, VoteAggregate, VoteData, VoteSlashing,
};

use self::history::{History, Link, Record};
pub(crate) use self::observed_attestations::{ObservedAttestation, ObservedAttestations};
pub(crate) use self::queue::{SlasherInput, SlasherQueue};
use crate::bitfields::to_roaring;
use crate::gossip_verification::{
    Operation, is_slashable_across_fork, is_slashable_attestation_data,
};

/// A message for a target stops coming, on gossip and in blocks, before this many epochs have
/// passed.
const RECENT_EPOCHS: u64 = 2;
/// The size limit for the bitmaps that unpublished evidence refers to.
const MAX_BACKLOG_BYTES: usize = 64 << 20;
const MAX_BACKLOG: usize = 1 << 16;
/// The most slashings published in a slot. A block takes one of each kind, and every node must
/// verify all that are published.
const MAX_PER_SLOT: usize = 64;
/// The least budget of signers in one slot's published slashings.
const MIN_KEYS_PER_SLOT: u64 = 1 << 16;

type Votes = Arc<Record<VoteData>>;
type Attestations = Arc<Record<AttestationData>>;

/// Two conflicting messages, in the order that the slashing lists them.
enum Pair {
    Votes(Votes, Votes),
    Attestations(Attestations, Attestations),
    AcrossFork(Votes, Attestations),
}

/// Evidence that has yet to reach the pools.
pub(crate) struct Offence {
    pair: Pair,
    /// The offenders that no earlier evidence names.
    offenders: RoaringBitmap,
}

/// The history of signed messages, and the offences found in it.
#[derive(Default)]
pub(crate) struct Slasher {
    votes: History<VoteData>,
    attestations: History<AttestationData>,
    /// The validators against whom there is evidence. Their later messages are ignored.
    caught: RoaringBitmap,
    backlog: Vec<Offence>,
}

impl Slasher {
    /// Searches verified votes for offences, and adds them to the history.
    pub(crate) fn observe_votes<P: Preset>(&mut self, seen: &[VerifiedVotes]) {
        for VerifiedVotes {
            data,
            signers,
            signature,
        } in seen
        {
            let new = record(*data, to_roaring(signers), *signature);
            let mut suspects = self.votes.new_signers(&new) - &self.caught;
            let mut found = find_offences(&mut suspects, &self.votes, |old| {
                let [first, second] = in_order(&new, old, VoteData::is_slashable_vote_data)?;
                Some(Pair::Votes(first, second))
            });
            found.extend(find_offences(&mut suspects, &self.attestations, |old| {
                across_fork::<P>(&new, old)
            }));
            self.add_to_backlog(found);
            if !suspects.is_empty() {
                self.votes.keep(new, suspects.len());
            }
        }
    }

    /// Searches verified attestations for offences, and adds them to the history. `observations`
    /// are from gossip and the API.
    pub(crate) fn observe_attestations<P: Preset>(
        &mut self,
        observations: Vec<ObservedAttestation>,
        in_blocks: &[IndexedAttestation<P>],
    ) {
        let in_blocks = in_blocks.iter().map(|it| {
            record(
                it.data,
                it.attesting_indices
                    .iter()
                    .map(|index| index.0 as u32)
                    .collect(),
                it.signature,
            )
        });
        for new in merge(observations).into_iter().chain(in_blocks) {
            let mut suspects = self.attestations.new_signers(&new) - &self.caught;
            let mut found = find_offences(&mut suspects, &self.attestations, |old| {
                let [first, second] = in_order(&new, old, is_slashable_attestation_data)?;
                Some(Pair::Attestations(first, second))
            });
            found.extend(find_offences(&mut suspects, &self.votes, |old| {
                across_fork::<P>(old, &new)
            }));
            self.add_to_backlog(found);
            if !suspects.is_empty() {
                self.attestations.keep(new, suspects.len());
            }
        }
    }

    fn add_to_backlog(&mut self, found: Vec<Offence>) {
        for offence in found {
            self.caught |= &offence.offenders;
            self.backlog.push(offence);
        }
    }

    /// Takes the evidence to publish in this slot, that against the most validators first.
    /// Verifying it costs a node at most two passes over the `registry`'s keys, unless it is a
    /// single slashing.
    pub(crate) fn due<P: Preset>(
        &mut self,
        now: Slot,
        slashed: &BitSet,
        registry: usize,
    ) -> Vec<Offence> {
        self.votes
            .age(now.0.saturating_sub(RECENT_EPOCHS * P::SLOTS_PER_EPOCH));
        self.attestations
            .age(now.epoch::<P>().0.saturating_sub(RECENT_EPOCHS));
        let slashed = to_roaring(slashed);
        self.backlog
            .retain(|offence| !offence.offenders.is_subset(&slashed));
        self.backlog
            .sort_by_cached_key(|offence| Reverse(offence.offenders.len()));
        self.trim_backlog();

        let mut keys_left = MIN_KEYS_PER_SLOT.max(2 * registry as u64);
        let fits = |offence: &&Offence| {
            let keys: u64 = offence.pair.signers().map(RoaringBitmap::len).iter().sum();
            let Some(left) = keys_left.checked_sub(keys) else {
                return false;
            };
            keys_left = left;
            true
        };
        let count = self
            .backlog
            .iter()
            .take(MAX_PER_SLOT)
            .take_while(fits)
            .count();
        self.backlog
            .drain(..count.max(1).min(self.backlog.len()))
            .collect()
    }

    /// Returns evidence that the pools had no room for.
    pub(crate) fn put_back(&mut self, offence: Offence) {
        self.backlog.push(offence);
    }

    /// Drops the evidence beyond the backlog's limits. Its offenders are caught again at their next
    /// offence.
    fn trim_backlog(&mut self) {
        let mut counted = HashSet::new();
        let mut bytes = 0;
        let fits = |offence: &&Offence| {
            // Offences share records, and a shared bitmap takes memory once, so count by address.
            let own = offence
                .pair
                .signers()
                .into_iter()
                .filter(|it| counted.insert(std::ptr::from_ref(*it)));
            bytes += own.map(RoaringBitmap::serialized_size).sum::<usize>();
            bytes <= MAX_BACKLOG_BYTES
        };
        let count = self
            .backlog
            .iter()
            .take(MAX_BACKLOG)
            .take_while(fits)
            .count();
        for offence in self.backlog.drain(count..) {
            self.caught -= offence.offenders;
        }
    }
}

impl Pair {
    fn signers(&self) -> [&RoaringBitmap; 2] {
        match self {
            Self::Votes(first, second) => [&first.signers, &second.signers],
            Self::Attestations(first, second) => [&first.signers, &second.signers],
            Self::AcrossFork(first, second) => [&first.signers, &second.signers],
        }
    }
}

impl Offence {
    /// The slashing for this offence. `None` if the signers do not fit in one, which cannot happen
    /// for valid messages.
    pub(crate) fn evidence<P: Preset>(&self) -> Option<Operation<P>> {
        let vote = |it: &Votes| {
            let mut bitmap = Vec::new();
            it.signers.serialize_into(&mut bitmap).ok()?;
            VoteAggregate::new(it.data, (Encoding::Signers, bitmap), it.signature)
        };
        let attestation = |it: &Attestations| {
            let indices: Vec<_> = it
                .signers
                .iter()
                .map(|index| ValidatorIndex(index.into()))
                .collect();
            let attesting_indices = indices.try_into().ok()?;
            Some(IndexedAttestation {
                attesting_indices,
                data: it.data,
                signature: it.signature,
            })
        };
        Some(match &self.pair {
            Pair::Votes(first, second) => Operation::VoteSlashing(VoteSlashing {
                vote_1: vote(first)?,
                vote_2: vote(second)?,
            }),
            Pair::Attestations(first, second) => Operation::AttesterSlashing(AttesterSlashing {
                attestation_1: attestation(first)?,
                attestation_2: attestation(second)?,
            }),
            Pair::AcrossFork(first, second) => Operation::CrossForkSlashing(CrossForkSlashing {
                vote: vote(first)?,
                attestation: attestation(second)?,
            }),
        })
    }
}

fn record<D>(data: D, mut signers: RoaringBitmap, signature: SignatureBytes) -> Arc<Record<D>> {
    signers.optimize();
    Arc::new(Record {
        data,
        signers,
        signature,
    })
}

/// Removes from `suspects` the signers of each record for which `conflict` gives evidence, and
/// returns their offences.
fn find_offences<D: Link>(
    suspects: &mut RoaringBitmap,
    history: &History<D>,
    conflict: impl Fn(&Arc<Record<D>>) -> Option<Pair>,
) -> Vec<Offence> {
    let mut found = Vec::new();
    for old in history.records() {
        if suspects.is_empty() {
            break;
        }
        if let Some(pair) = conflict(old).filter(|_| !suspects.is_disjoint(&old.signers)) {
            let offenders = &*suspects & &old.signers;
            *suspects -= &offenders;
            found.push(Offence { pair, offenders });
        }
    }
    found
}

fn in_order<D>(
    one: &Arc<Record<D>>,
    other: &Arc<Record<D>>,
    is_slashable: fn(&D, &D) -> bool,
) -> Option<[Arc<Record<D>>; 2]> {
    let mut orders = [(one, other), (other, one)].into_iter();
    let (first, second) = orders.find(|(first, second)| is_slashable(&first.data, &second.data))?;
    Some([first.clone(), second.clone()])
}

fn across_fork<P: Preset>(vote: &Votes, attestation: &Attestations) -> Option<Pair> {
    is_slashable_across_fork::<P>(&vote.data, &attestation.data)
        .then(|| Pair::AcrossFork(vote.clone(), attestation.clone()))
}

/// Aggregates attestations with the same data, which saves memory and lets one slashing name many
/// validators. An aggregate has at most a committee's worth of signers, so that evidence stays
/// small.
fn merge(observations: Vec<ObservedAttestation>) -> Vec<Attestations> {
    let mut groups: BTreeMap<Root, Vec<(RoaringBitmap, Vec<ObservedAttestation>)>> =
        BTreeMap::new();
    for observation in observations {
        let sums = groups.entry(observation.data.tree_hash_root()).or_default();
        let has_room = |signers: &RoaringBitmap| {
            signers.len() + observation.signers.len() <= MAX_VALIDATORS_PER_COMMITTEE
                && observation.signers.is_disjoint(signers)
        };
        match sums.last_mut().filter(|(signers, _)| has_room(signers)) {
            Some((signers, parts)) => {
                *signers |= &observation.signers;
                parts.push(observation);
            }
            None => sums.push((observation.signers.clone(), vec![observation])),
        }
    }
    let mut records = Vec::new();
    for (signers, parts) in groups.into_values().flatten() {
        let signature = Signature::aggregate(parts.iter().map(|part| &part.signature)).to_bytes();
        // Keys can be chosen to cancel out, and their aggregate then proves nothing.
        if signature == bls::INFINITY_SIGNATURE {
            records.extend(
                parts
                    .into_iter()
                    .map(|it| record(it.data, it.signers, it.signature.to_bytes())),
            );
        } else {
            records.extend(
                parts
                    .first()
                    .map(|part| record(part.data, signers, signature)),
            );
        }
    }
    records
}
