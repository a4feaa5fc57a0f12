//! A first look at an attestation or an aggregate: its form, its chain, and who its attesters are.

use std::sync::Arc;

use network::Topic;
use roaring::RoaringBitmap;
use state_processing::Committees;
use types::*;

use super::Shufflings;
use super::checks::*;

/// Its first claim is that of its attesters.
pub(super) struct Candidate {
    pub(super) data: AttestationData,
    pub(super) sender: ValidatorIndex,
    pub(super) is_aggregate: bool,
    /// Empty if they are unknown, or if it is a single one whose attester cannot be slashed.
    pub(super) attesters: RoaringBitmap,
    /// Or why gossip's rules refuse it.
    pub(super) seated: Result<Seated, Refusal>,
}

pub(super) struct Seated {
    pub(super) shuffling: Arc<Committees>,
    pub(super) committee: u64,
    pub(super) seats: BitSet,
    pub(super) topic: Topic,
}

pub(super) fn screen_single<P: Preset>(
    attestation: &SingleAttestation,
    subnet: Option<u64>,
    shufflings: &Shufflings,
    context: &Context<P>,
) -> Result<(Candidate, Vec<Claim>), Refusal> {
    let SingleAttestation {
        committee_index: committee,
        attester_index: sender,
        data,
        signature,
    } = *attestation;
    check_form_and_time(&data, context)?;
    let claim = context.claim(
        [sender.as_usize()],
        &data,
        (DomainType::BeaconAttester, data.slot),
        signature,
    )?;
    let seated = check_chain(&data, context).and_then(|()| {
        let shuffling = shufflings.get(data.target, (sender, &claim), context)?;
        let seats = BitSet::from_members(0, [seat_in(&shuffling, &data, committee, sender)?]);
        let expected =
            compute_subnet_for_attestation::<P>(shuffling.per_slot(), data.slot, committee);
        valid_if(
            subnet.is_none_or(|subnet| subnet == expected),
            "it is on the wrong subnet",
        )?;
        Ok(Seated {
            shuffling,
            committee,
            seats,
            topic: Topic::Attestation(expected),
        })
    });
    if seated
        .as_ref()
        .is_err_and(|refusal| *refusal == Refusal::forged())
    {
        return Err(Refusal::forged());
    }
    let is_slashable = context
        .view
        .head_state
        .validator(sender)
        .is_ok_and(|it| it.is_slashable(context.epoch()));
    let attesters = is_slashable
        .then_some(sender.0 as u32)
        .into_iter()
        .collect();
    Ok((
        Candidate {
            data,
            sender,
            is_aggregate: false,
            attesters,
            seated,
        },
        vec![claim],
    ))
}

pub(super) fn screen_aggregate<P: Preset>(
    SignedAggregateAndProof { message, signature }: &SignedAggregateAndProof<P>,
    shufflings: &Shufflings,
    context: &Context<P>,
) -> Result<(Candidate, Vec<Claim>), Refusal> {
    let AggregateAndProof {
        aggregator_index: sender,
        ref aggregate,
        selection_proof,
    } = *message;
    let data = aggregate.data;
    check_form_and_time(&data, context)?;
    let named = seats_of(aggregate.committee_bits.iter());
    valid_if(
        named.count() == 1 && !aggregate.aggregation_bits.is_zero(),
        "an aggregate names one committee, and at least one attester",
    )?;
    let committee = named.iter().sum::<usize>() as u64;
    let by_sender = [sender.as_usize()];
    let envelope = context.claim(
        by_sender,
        message,
        (DomainType::AggregateAndProof, data.slot),
        *signature,
    )?;
    let on_chain = check_chain(&data, context);
    let shuffling = match &on_chain {
        Ok(()) => shufflings.get(data.target, (sender, &envelope), context)?,
        Err(refusal) => shufflings
            .known(data.target, context)
            .ok_or_else(|| refusal.clone())?,
    };
    let sender_seat = seat_in(&shuffling, &data, committee, sender);
    let Some(members) = shuffling.get(data.slot, committee) else {
        return Err(Refusal::invalid(format!(
            "slot {} has no committee {committee}",
            data.slot
        )));
    };
    valid_if(
        aggregate.aggregation_bits.len() == members.len(),
        "its bits do not fit its committee",
    )?;
    let seats = seats_of(aggregate.aggregation_bits.iter());
    let attesters = || seats.iter().filter_map(|seat| members.get(seat).copied());
    let claims = vec![
        context.claim(
            attesters(),
            &data,
            (DomainType::BeaconAttester, data.slot),
            aggregate.signature,
        )?,
        context.claim(
            by_sender,
            &data.slot,
            (DomainType::SelectionProof, data.slot),
            selection_proof,
        )?,
        envelope,
    ];
    let attesters = attesters().map(|index| index as u32).collect();
    let is_selected = is_aggregator(members.len() as u64, &selection_proof);
    let seated = on_chain
        .and(sender_seat)
        .and(valid_if(is_selected, "its sender is not an aggregator"))
        .map(|()| Seated {
            shuffling,
            committee,
            seats,
            topic: Topic::Aggregate,
        });
    Ok((
        Candidate {
            data,
            sender,
            is_aggregate: true,
            attesters,
            seated,
        },
        claims,
    ))
}

fn check_form_and_time<P: Preset>(
    data: &AttestationData,
    context: &Context<P>,
) -> Result<(), Refusal> {
    let epoch = data.slot.epoch::<P>();
    valid_if(
        data.index == 0 && data.target.epoch == epoch,
        "its index is not 0, or its target is not in its epoch",
    )?;
    if data.slot > *context.now.end() || epoch.saturating_add(1) < context.now.start().epoch::<P>()
    {
        return Err(Refusal::unwanted(format!(
            "slot {} has not begun, or is more than an epoch old",
            data.slot
        )));
    }
    if !context.is_before_fork(epoch) {
        return Err(Refusal::unwanted(
            "since the fork, validators vote and do not attest",
        ));
    }
    Ok(())
}

fn check_chain<P: Preset>(data: &AttestationData, context: &Context<P>) -> Result<(), Refusal> {
    let tree = &context.view.tree;
    tree.get(&data.beacon_block_root)
        .ok_or(Refusal::UnknownBlock)?;
    let target = tree.ancestor(&data.beacon_block_root, data.target.as_slot::<P>().slot);
    valid_if(
        target.ok_or(Refusal::unwanted("its epoch is final"))? == data.target.root,
        "its target is not on its head's chain",
    )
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
