//! Prechecks attestations and aggregates: their form, their chain and their committee.

use std::sync::Arc;

use network::Topic;
use roaring::RoaringBitmap;
use state_processing::Committees;
use types::{
    AggregateAndProof, AttestationData, BitSet, DomainType, Preset, SignedAggregateAndProof,
    SingleAttestation, ValidatorIndex, compute_subnet_for_attestation, is_aggregator,
};

use super::{LazySignatureSet, MessageError, ShufflingCache, VerificationContext, require_valid};
use crate::bitfields::set_bit_positions;

/// A prechecked attestation or aggregate. The attesters' signature is the first of its signature
/// sets.
pub(crate) struct Candidate {
    pub(crate) data: AttestationData,
    pub(crate) sender: ValidatorIndex,
    pub(crate) is_aggregate: bool,
    /// The attesters, for the slasher. Empty if they are unknown, or if a single attester cannot be
    /// slashed.
    pub(crate) attesters: RoaringBitmap,
    /// Its committee, or why the gossip rules refuse it. A refused one can still be slashing
    /// evidence.
    pub(crate) assignment: Result<CommitteeAssignment, MessageError>,
}

/// The committee of an attestation, and its attesters' positions in it.
pub(crate) struct CommitteeAssignment {
    pub(crate) shuffling: Arc<Committees>,
    pub(crate) committee: u64,
    pub(crate) positions: BitSet,
    pub(crate) topic: Topic,
}

/// Prechecks a single attestation. `subnet` is the one that it arrived on, if it came by gossip.
pub(crate) fn precheck_attestation<P: Preset>(
    attestation: &SingleAttestation,
    subnet: Option<u64>,
    shufflings: &ShufflingCache,
    context: &VerificationContext<P>,
) -> Result<(Candidate, Vec<LazySignatureSet>), MessageError> {
    let SingleAttestation {
        committee_index: committee,
        attester_index: sender,
        data,
        signature,
    } = *attestation;
    check_form_and_time(&data, context)?;
    let signature_set = context.signature_set(
        [sender.as_usize()],
        &data,
        (DomainType::BeaconAttester, data.slot),
        signature,
    )?;
    let assignment = check_chain(&data, context).and_then(|()| {
        let shuffling = shufflings.get(data.target, (sender, &signature_set), context)?;
        let positions = BitSet::from_members(
            0,
            [position_in_committee(&shuffling, &data, committee, sender)?],
        );
        let expected = compute_subnet_for_attestation::<P>(
            shuffling.get_committee_count_per_slot(),
            data.slot,
            committee,
        );
        require_valid(
            subnet.is_none_or(|subnet| subnet == expected),
            "it is on the wrong subnet",
        )?;
        Ok(CommitteeAssignment {
            shuffling,
            committee,
            positions,
            topic: Topic::Attestation(expected),
        })
    });
    if assignment
        .as_ref()
        .is_err_and(|error| *error == MessageError::invalid_signature())
    {
        return Err(MessageError::invalid_signature());
    }
    let is_slashable = context
        .view
        .head_state
        .validator(sender)
        .is_ok_and(|it| it.is_slashable_validator(context.epoch()));
    let mut attesters = RoaringBitmap::new();
    if is_slashable {
        attesters.insert(sender.0 as u32);
    }
    Ok((
        Candidate {
            data,
            sender,
            is_aggregate: false,
            attesters,
            assignment,
        },
        vec![signature_set],
    ))
}

/// Prechecks an aggregate, and returns its three signatures.
pub(crate) fn precheck_aggregate<P: Preset>(
    SignedAggregateAndProof { message, signature }: &SignedAggregateAndProof<P>,
    shufflings: &ShufflingCache,
    context: &VerificationContext<P>,
) -> Result<(Candidate, Vec<LazySignatureSet>), MessageError> {
    let AggregateAndProof {
        aggregator_index: sender,
        ref aggregate,
        selection_proof,
    } = *message;
    let data = aggregate.data;
    check_form_and_time(&data, context)?;
    let named = set_bit_positions(aggregate.committee_bits.iter());
    require_valid(
        named.count() == 1 && !aggregate.aggregation_bits.is_zero(),
        "an aggregate names one committee, and at least one attester",
    )?;
    let committee = named.iter().sum::<usize>() as u64;
    let by_sender = [sender.as_usize()];
    let envelope = context.signature_set(
        by_sender,
        message,
        (DomainType::AggregateAndProof, data.slot),
        *signature,
    )?;
    let on_chain = check_chain(&data, context);
    let shuffling = match &on_chain {
        Ok(()) => shufflings.get(data.target, (sender, &envelope), context)?,
        Err(error) => shufflings
            .known(data.target, context)
            .ok_or_else(|| error.clone())?,
    };
    let sender_position = position_in_committee(&shuffling, &data, committee, sender);
    let Some(members) = shuffling.get_beacon_committee(data.slot, committee) else {
        return Err(MessageError::invalid(format!(
            "slot {} has no committee {committee}",
            data.slot
        )));
    };
    require_valid(
        aggregate.aggregation_bits.len() == members.len(),
        "its bits do not fit its committee",
    )?;
    let positions = set_bit_positions(aggregate.aggregation_bits.iter());
    let attesters = || {
        positions
            .iter()
            .filter_map(|position| members.get(position).copied())
    };
    let signature_sets = vec![
        context.signature_set(
            attesters(),
            &data,
            (DomainType::BeaconAttester, data.slot),
            aggregate.signature,
        )?,
        context.signature_set(
            by_sender,
            &data.slot,
            (DomainType::SelectionProof, data.slot),
            selection_proof,
        )?,
        envelope,
    ];
    let attesters = attesters().map(|index| index as u32).collect();
    let is_selected = is_aggregator(members.len() as u64, &selection_proof);
    let assignment = on_chain
        .and(sender_position)
        .and(require_valid(
            is_selected,
            "its sender is not an aggregator",
        ))
        .map(|()| CommitteeAssignment {
            shuffling,
            committee,
            positions,
            topic: Topic::Aggregate,
        });
    Ok((
        Candidate {
            data,
            sender,
            is_aggregate: true,
            attesters,
            assignment,
        },
        signature_sets,
    ))
}

fn check_form_and_time<P: Preset>(
    data: &AttestationData,
    context: &VerificationContext<P>,
) -> Result<(), MessageError> {
    let epoch = data.slot.epoch::<P>();
    require_valid(
        data.index == 0 && data.target.epoch == epoch,
        "its index is not 0, or its target is not in its epoch",
    )?;
    if data.slot > *context.now.end() || epoch.saturating_add(1) < context.now.start().epoch::<P>()
    {
        return Err(MessageError::ignored(format!(
            "slot {} has not begun, or is more than an epoch old",
            data.slot
        )));
    }
    if !context.is_before_fork(epoch) {
        return Err(MessageError::ignored(
            "since the fork, validators vote and do not attest",
        ));
    }
    Ok(())
}

fn check_chain<P: Preset>(
    data: &AttestationData,
    context: &VerificationContext<P>,
) -> Result<(), MessageError> {
    let tree = &context.view.tree;
    if tree.get(&data.beacon_block_root).is_none() {
        require_valid(
            !context.blocks.has_failed(data.beacon_block_root),
            "its block has failed the state transition",
        )?;
        return Err(MessageError::UnknownBlock);
    }
    let target = tree.get_ancestor(
        &data.beacon_block_root,
        data.target.compute_slot_checkpoint::<P>().slot,
    );
    require_valid(
        target.ok_or(MessageError::ignored("its epoch is final"))? == data.target.root,
        "its target is not on its head's chain",
    )
}

fn position_in_committee(
    shuffling: &Committees,
    data: &AttestationData,
    committee: u64,
    validator: ValidatorIndex,
) -> Result<usize, MessageError> {
    let position = shuffling
        .get_beacon_committee(data.slot, committee)
        .and_then(|members| members.iter().position(|it| *it == validator.as_usize()));
    position.ok_or_else(|| {
        MessageError::invalid(format!(
            "validator {validator} is not in committee {committee} of slot {}",
            data.slot
        ))
    })
}
