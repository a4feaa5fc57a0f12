//! Fulu's attestations: which are passed on, and which go in a block.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bls::Signature;
use environment::Pipeline;
use network::Topic;
use ssz_types::{BitList, BitVector};
use state_processing::block::{process_attestation, would_earn};
use state_processing::{Committees, State, process_slots};
use tree_hash::TreeHash;
use types::*;

use super::checks::*;
use super::parts::Parts;

/// The targets of two epochs, with room for rival chains.
const KEPT_SHUFFLINGS: usize = 8;
/// In epochs. The state after an older block would have to be rebuilt, and carried across the gap.
const MAX_TARGET_AGE: u64 = 2;

#[derive(Default)]
pub(super) struct AttestationPool {
    /// By slot and the root of the data.
    entries: BTreeMap<(Slot, Root), Entry>,
    /// By epoch, and by whether they aggregated or attested: the validators that have been passed on.
    seen: BTreeMap<(Epoch, bool), BitSet>,
    shufflings: VecDeque<(Checkpoint, Arc<Committees>)>,
}

struct Entry {
    data: AttestationData,
    shuffling: Arc<Committees>,
    committees: BTreeMap<u64, Parts>,
    /// The attesters that fork choice has yet to hear of.
    uncounted: BitSet,
}

/// An attestation or an aggregate that has passed every check but that of its signatures.
pub(super) struct Candidate {
    data: AttestationData,
    shuffling: Arc<Committees>,
    committee: u64,
    seats: BitSet,
    sender: ValidatorIndex,
    is_aggregate: bool,
    pub(super) topic: Topic,
}

impl AttestationPool {
    pub(super) fn check_single<P: Preset>(
        &mut self,
        attestation: &SingleAttestation,
        subnet: Option<u64>,
        context: &Context<P>,
    ) -> Result<(Candidate, Vec<Claim>), Refusal> {
        let SingleAttestation { committee_index: committee, attester_index: sender, data, signature } =
            *attestation;
        self.check_data(&data, sender, false, context)?;
        let claim =
            context.claim([sender.as_usize()], &data, (DomainType::BeaconAttester, data.slot), signature)?;
        let shuffling = self.shuffling(data.target, &claim, context)?;
        let seat = seat_in(&shuffling, &data, committee, sender)?;
        let expected = compute_subnet_for_attestation::<P>(shuffling.per_slot(), data.slot, committee);
        valid_if(subnet.is_none_or(|subnet| subnet == expected), "it is on the wrong subnet")?;
        let (seats, topic) = (BitSet::from_members(0, [seat]), Topic::Attestation(expected));
        Ok((Candidate { data, shuffling, committee, seats, sender, is_aggregate: false, topic }, vec![claim]))
    }

    pub(super) fn check_aggregate<P: Preset>(
        &mut self,
        SignedAggregateAndProof { message, signature }: &SignedAggregateAndProof<P>,
        context: &Context<P>,
    ) -> Result<(Candidate, Vec<Claim>), Refusal> {
        let (aggregate, sender, data) =
            (&message.aggregate, message.aggregator_index, message.aggregate.data);
        self.check_data(&data, sender, true, context)?;
        let (named, seats) =
            (seats_of(aggregate.committee_bits.iter()), seats_of(aggregate.aggregation_bits.iter()));
        valid_if(
            named.count() == 1 && !seats.is_empty(),
            "an aggregate names one committee, and at least one attester",
        )?;
        let committee = named.iter().sum::<usize>() as u64;
        let known = self
            .entries
            .get(&(data.slot, data.tree_hash_root()))
            .and_then(|entry| entry.committees.get(&committee));
        new_if(known.is_none_or(|parts| !parts.has_group_with(&seats)))?;

        let by_sender = [sender.as_usize()];
        let envelope =
            context.claim(by_sender, message, (DomainType::AggregateAndProof, data.slot), *signature)?;
        let shuffling = self.shuffling(data.target, &envelope, context)?;
        seat_in(&shuffling, &data, committee, sender)?;
        let members = shuffling.get(data.slot, committee).unwrap_or_default();
        valid_if(aggregate.aggregation_bits.len() == members.len(), "its bits do not fit its committee")?;
        valid_if(
            is_aggregator(members.len() as u64, &message.selection_proof),
            "its sender is not an aggregator",
        )?;
        let attesters = seats.iter().filter_map(|seat| members.get(seat).copied());
        let claims = vec![
            context.claim(attesters, &data, (DomainType::BeaconAttester, data.slot), aggregate.signature)?,
            context.claim(
                by_sender,
                &data.slot,
                (DomainType::SelectionProof, data.slot),
                message.selection_proof,
            )?,
            envelope,
        ];
        Ok((
            Candidate {
                data,
                shuffling,
                committee,
                seats,
                sender,
                is_aggregate: true,
                topic: Topic::Aggregate,
            },
            claims,
        ))
    }

    fn check_data<P: Preset>(
        &self,
        data: &AttestationData,
        sender: ValidatorIndex,
        is_aggregate: bool,
        context: &Context<P>,
    ) -> Result<(), Refusal> {
        let (epoch, view) = (data.slot.epoch::<P>(), &context.view);
        valid_if(
            data.index == 0 && data.target.epoch == epoch,
            "its index is not 0, or its target is not in its epoch",
        )?;
        if data.slot > *context.now.end() || epoch.saturating_add(1) < context.now.start().epoch::<P>() {
            return Err(Refusal::unwanted(format!(
                "slot {} has not begun, or is more than an epoch old",
                data.slot
            )));
        }
        if Pipeline::in_epoch(view.head_state.config(), epoch) != Pipeline::Committees {
            return Err(Refusal::unwanted("since the fork, validators vote and do not attest"));
        }
        new_if(self.seen.get(&(epoch, is_aggregate)).is_none_or(|seen| !seen.contains(sender.as_usize())))?;
        view.tree.get(&data.beacon_block_root).ok_or(Refusal::UnknownBlock)?;
        let target = view.tree.ancestor(&data.beacon_block_root, data.target.as_slot::<P>().slot);
        valid_if(
            target.ok_or(Refusal::unwanted("its epoch is final"))? == data.target.root,
            "its target is not on its head's chain",
        )
    }

    /// A new shuffling can cost an epoch transition, so the sender must first prove to be a validator.
    fn shuffling<P: Preset>(
        &mut self,
        target: Checkpoint,
        proof: &Claim,
        context: &Context<P>,
    ) -> Result<Arc<Committees>, Refusal> {
        if let Some((_, shuffling)) = self.shufflings.iter().find(|(known, _)| *known == target) {
            return Ok(shuffling.clone());
        }
        let oldest = context.view.head().slot.saturating_sub(MAX_TARGET_AGE * P::SLOTS_PER_EPOCH);
        let is_canonical = || {
            context.view.tree.ancestor(&context.view.head().root, target.as_slot::<P>().slot)
                == Some(target.root)
        };
        if context.view.tree.get(&target.root).is_none_or(|block| block.slot < oldest) && !is_canonical() {
            return Err(Refusal::unwanted("its target is far behind the head"));
        }
        valid_if(verify(&[proof]).iter().all(Option::is_some), "its signature is invalid")?;
        let mut state = context.view.state_after(target.root).map_err(Refusal::unwanted)?;
        let first_slot = target.epoch.saturating_sub(1).saturating_start_slot::<P>();
        if state.slot < first_slot {
            process_slots(Arc::make_mut(&mut state), first_slot).map_err(Refusal::unwanted)?;
        }
        let shuffling = state.committees(target.epoch).map_err(Refusal::unwanted)?;
        self.shufflings.push_front((target, shuffling.clone()));
        self.shufflings.truncate(KEPT_SHUFFLINGS);
        Ok(shuffling)
    }

    /// `signature` is that of the attesters.
    pub(super) fn insert(&mut self, candidate: Candidate, signature: Signature) -> Result<(), Refusal> {
        let Candidate { data, shuffling, committee, seats, sender, is_aggregate, .. } = candidate;
        let seen = self.seen.entry((data.target.epoch, is_aggregate)).or_default();
        new_if(!seen.contains(sender.as_usize()))?;
        seen.insert(sender.as_usize());
        let empty = || Entry {
            data,
            shuffling: shuffling.clone(),
            committees: BTreeMap::new(),
            uncounted: BitSet::default(),
        };
        let entry = self.entries.entry((data.slot, data.tree_hash_root())).or_insert_with(empty);
        let members = shuffling.get(data.slot, committee).unwrap_or_default();
        seats.iter().filter_map(|seat| members.get(seat)).for_each(|index| entry.uncounted.insert(*index));
        let parts = entry.committees.entry(committee).or_default();
        if is_aggregate {
            parts.add_group(seats, signature);
        } else {
            seats.iter().for_each(|seat| parts.add_single(seat, signature));
        }
        Ok(())
    }

    /// Forgets what no block can take any more. Returns the attesters of past slots that are new to fork choice.
    pub(super) fn on_slot<P: Preset>(&mut self, slot: Slot) -> Vec<(AttestationData, BitSet)> {
        let oldest = slot.epoch::<P>().saturating_sub(1);
        self.entries = self.entries.split_off(&(oldest.saturating_start_slot::<P>(), Root::ZERO));
        self.seen = self.seen.split_off(&(oldest, false));
        self.shufflings.retain(|(target, _)| target.epoch >= oldest);
        let mut news = Vec::new();
        for (_, entry) in self.entries.range_mut(..(slot, Root::ZERO)) {
            if !entry.uncounted.is_empty() {
                news.push((entry.data, std::mem::take(&mut entry.uncounted)));
            }
            if entry.data.slot.saturating_add(1) < slot {
                entry.committees.values_mut().for_each(Parts::compact);
            }
        }
        news
    }

    pub(super) fn has_attested(&self, epoch: Epoch, validator: ValidatorIndex) -> bool {
        self.seen.get(&(epoch, false)).is_some_and(|seen| seen.contains(validator.as_usize()))
    }

    /// The best aggregate of each committee for which `wanted` holds, given its data's root, the data and its index.
    pub(super) fn aggregates<P: Preset>(
        &self,
        wanted: impl Fn(Root, &AttestationData, u64) -> bool,
    ) -> Vec<Attestation<P>> {
        let all = self
            .entries
            .iter()
            .flat_map(|((_, root), entry)| entry.committees.keys().map(move |index| (*root, entry, *index)));
        let chosen = all.filter(|(root, entry, index)| wanted(*root, &entry.data, *index));
        chosen
            .filter_map(|(_, entry, index)| Some(entry.merge(|other| other == index, |_| true)?.1))
            .collect()
    }

    /// The attestations that pay the most validators, and are valid on `state`.
    pub(super) fn pack<P: Preset>(&self, state: &State<P>, body: &mut BeaconBlockBody<P>) {
        let merge = |entry: &Entry| entry.merge(|_| true, would_earn(state, &entry.data).ok()?);
        let mut useful: Vec<_> = self.entries.values().filter_map(merge).collect();
        useful.sort_by_key(|(gain, attestation)| Reverse((*gain, attestation.data.slot)));
        // One from another chain may have been drawn from other committees.
        let is_valid = |it: &Attestation<P>| {
            try_step(state, |state, signatures| process_attestation(state, it, signatures)).is_ok()
        };
        let limit = constants::MAX_ATTESTATIONS_ELECTRA as usize;
        let tried = useful.into_iter().map(|(_, attestation)| attestation).take(4 * limit);
        body.attestations =
            tried.filter(is_valid).take(limit).collect::<Vec<_>>().try_into().unwrap_or_default();
    }
}

fn seat_in(
    shuffling: &Committees,
    data: &AttestationData,
    committee: u64,
    validator: ValidatorIndex,
) -> Result<usize, Refusal> {
    let seat = shuffling
        .get(data.slot, committee)
        .and_then(|members| members.iter().position(|it| *it == validator.as_usize()));
    seat.ok_or_else(|| {
        Refusal::invalid(format!(
            "validator {validator} is not in committee {committee} of slot {}",
            data.slot
        ))
    })
}

impl Entry {
    /// One attestation for those of the committees that have `wanted` validators, and the number of these.
    fn merge<P: Preset>(
        &self,
        committees: impl Fn(u64) -> bool,
        wanted: impl Fn(usize) -> bool,
    ) -> Option<(usize, Attestation<P>)> {
        let (mut committee_bits, mut bits, mut signatures, mut gain) =
            (BitVector::new(), Vec::new(), Vec::new(), 0);
        for (index, parts) in self.committees.iter().filter(|(index, _)| committees(**index)) {
            let members = self.shuffling.get(self.data.slot, *index)?;
            let is_wanted = |seat| members.get(seat).is_some_and(|validator| wanted(*validator));
            let (seats, chosen) = parts.choose(0..members.len(), is_wanted);
            if !seats.is_empty() {
                committee_bits.set(*index as usize, true).ok()?;
                bits.extend((0..members.len()).map(|seat| seats.contains(seat)));
                signatures.extend(chosen);
                gain += seats.iter().filter(|seat| is_wanted(*seat)).count();
            }
        }
        let mut aggregation_bits = BitList::with_capacity(bits.len()).ok().filter(|_| gain > 0)?;
        bits.into_iter().enumerate().try_for_each(|(place, bit)| aggregation_bits.set(place, bit)).ok()?;
        let signature = Signature::aggregate(signatures).to_bytes();
        Some((gain, Attestation { aggregation_bits, data: self.data, signature, committee_bits }))
    }
}
