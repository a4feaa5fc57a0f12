//! The pool of sync committee messages, contributions and bundles, and their gossip rules. Bundles
//! are specified in spec/wonderboom/p2p-interface.md.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bls::Signature;
use network::Topic;
use ssz_types::BitVector;
use state_processing::State;
use state_processing::block::process_sync_aggregate;
use types::constants::SYNC_COMMITTEE_SUBNET_COUNT;
use types::{
    BitSet, DomainType, Epoch, Length, Preset, Root, SignatureBytes, SignedContributionAndProof,
    Slot, SyncAggregate, SyncAggregatorSelectionData, SyncBundle, SyncCommitteeContribution,
    SyncCommitteeMessage, ValidatorIndex, is_sync_committee_aggregator, sync_subcommittee_size,
};

use super::partial_aggregates::PartialAggregates;
use super::try_step;
use crate::bitfields::set_bit_positions;
use crate::gossip_verification::{
    LazySignatureSet, MessageError, VerificationContext, require_new, require_valid,
};

type Members = Arc<[ValidatorIndex]>;

#[derive(Default)]
pub(super) struct SyncCommitteePool {
    slots: BTreeMap<Slot, OneSlot>,
    /// The cached sync committee, under the head and the epoch that it was read for.
    members: Option<((Root, Epoch), Members)>,
}

/// One slot's signatures. A position is an index into the whole sync committee.
#[derive(Default)]
struct OneSlot {
    by_root: BTreeMap<Root, PartialAggregates>,
    /// The positions that have been forwarded in a message.
    single: BitSet,
    /// The positions that have been forwarded in a bundle.
    bundled: BitSet,
    aggregators: BTreeSet<(ValidatorIndex, u64)>,
}

/// A message that has passed every check but that of its signatures.
pub(super) struct Candidate {
    slot: Slot,
    root: Root,
    positions: BitSet,
    kind: Kind,
    pub(super) topics: Vec<Topic>,
}

#[derive(Clone, Copy)]
enum Kind {
    Message,
    /// From this aggregator of this subnet.
    Contribution(ValidatorIndex, u64),
    Bundle,
}

fn subcommittee<P: Preset>(subnet: u64) -> Result<Range<usize>, MessageError> {
    require_valid(
        subnet < SYNC_COMMITTEE_SUBNET_COUNT,
        "there is no such subcommittee",
    )?;
    Ok(subnet as usize * sync_subcommittee_size::<P>()
        ..(subnet as usize + 1) * sync_subcommittee_size::<P>())
}

fn bit_vector<N: Length>(positions: &BitSet, first: usize) -> Option<BitVector<N>> {
    let mut bits = BitVector::new();
    positions
        .iter()
        .try_for_each(|position| bits.set(position - first, true))
        .ok()
        .map(|()| bits)
}

impl SyncCommitteePool {
    pub(super) fn check_message<P: Preset>(
        &mut self,
        message: &SyncCommitteeMessage,
        subnet: Option<u64>,
        context: &VerificationContext<P>,
    ) -> Result<(Candidate, Vec<LazySignatureSet>), MessageError> {
        let SyncCommitteeMessage {
            slot,
            beacon_block_root: root,
            validator_index: signer,
            signature,
        } = *message;
        let members = self.members(slot, context)?;
        let range = subnet.map_or(Ok(0..members.len()), subcommittee::<P>)?;
        let positions = BitSet::from_members(
            0,
            range.filter(|position| members.get(*position) == Some(&signer)),
        );
        require_valid(
            !positions.is_empty(),
            "its validator has no such seat in the sync committee",
        )?;
        let subnets: BTreeSet<_> = positions
            .iter()
            .map(|position| (position / sync_subcommittee_size::<P>()) as u64)
            .collect();
        let candidate = Candidate {
            slot,
            root,
            positions,
            kind: Kind::Message,
            topics: subnets.into_iter().map(Topic::SyncMessage).collect(),
        };
        self.check_new(&candidate)?;
        Ok((
            candidate,
            vec![context.signature_set(
                [signer.as_usize()],
                &root,
                (DomainType::SyncCommittee, slot),
                signature,
            )?],
        ))
    }

    pub(super) fn check_contribution<P: Preset>(
        &mut self,
        SignedContributionAndProof { message, signature }: &SignedContributionAndProof<P>,
        context: &VerificationContext<P>,
    ) -> Result<(Candidate, Vec<LazySignatureSet>), MessageError> {
        let contribution = &message.contribution;
        let sender = message.aggregator_index;
        let SyncCommitteeContribution {
            slot,
            beacon_block_root: root,
            subcommittee_index,
            ..
        } = *contribution;
        let members = self.members(slot, context)?;
        let range = subcommittee::<P>(subcommittee_index)?;
        let is_member = members
            .get(range.clone())
            .is_some_and(|members| members.contains(&sender));
        require_valid(
            is_member && is_sync_committee_aggregator::<P>(&message.selection_proof),
            "its sender is not an aggregator",
        )?;
        let positions = set_bit_positions(
            std::iter::repeat_n(false, range.start).chain(contribution.aggregation_bits.iter()),
        );
        let kind = Kind::Contribution(sender, subcommittee_index);
        let candidate = Candidate {
            slot,
            root,
            positions,
            kind,
            topics: vec![Topic::Contribution],
        };
        let by_sender = [sender.as_usize()];
        let selection = SyncAggregatorSelectionData {
            slot,
            subcommittee_index,
        };
        let signature_sets = vec![
            self.check_aggregate(&candidate, &members, contribution.signature, context)?,
            context.signature_set(
                by_sender,
                &selection,
                (DomainType::SyncCommitteeSelectionProof, slot),
                message.selection_proof,
            )?,
            context.signature_set(
                by_sender,
                message,
                (DomainType::ContributionAndProof, slot),
                *signature,
            )?,
        ];
        Ok((candidate, signature_sets))
    }

    /// The spec's `is_relayable_sync_bundle`, except for the signature, which is returned for batch
    /// verification.
    pub(super) fn check_bundle<P: Preset>(
        &mut self,
        SyncBundle {
            slot,
            beacon_block_root,
            aggregate,
        }: &SyncBundle<P>,
        context: &VerificationContext<P>,
    ) -> Result<(Candidate, Vec<LazySignatureSet>), MessageError> {
        let members = self.members(*slot, context)?;
        let positions = set_bit_positions(aggregate.sync_committee_bits.iter());
        let candidate = Candidate {
            slot: *slot,
            root: *beacon_block_root,
            positions,
            kind: Kind::Bundle,
            topics: vec![Topic::SyncBundle],
        };
        let signature_set = self.check_aggregate(
            &candidate,
            &members,
            aggregate.sync_committee_signature,
            context,
        )?;
        Ok((candidate, vec![signature_set]))
    }

    fn check_aggregate<P: Preset>(
        &self,
        candidate: &Candidate,
        members: &[ValidatorIndex],
        signature: SignatureBytes,
        context: &VerificationContext<P>,
    ) -> Result<LazySignatureSet, MessageError> {
        require_valid(!candidate.positions.is_empty(), "it has no signers")?;
        self.check_new(candidate)?;
        let signers = candidate
            .positions
            .iter()
            .filter_map(|position| Some(members.get(position)?.as_usize()));
        context.signature_set(
            signers,
            &candidate.root,
            (DomainType::SyncCommittee, candidate.slot),
            signature,
        )
    }

    /// The committee whose messages of the current `slot` go in the next block.
    fn members<P: Preset>(
        &mut self,
        slot: Slot,
        context: &VerificationContext<P>,
    ) -> Result<Members, MessageError> {
        if !context.now.contains(&slot) {
            return Err(MessageError::ignored(format!(
                "slot {slot} is not the current one"
            )));
        }
        let key = (
            context.view.head().root,
            slot.saturating_add(1).epoch::<P>(),
        );
        let members = match self.members.take().filter(|(known, _)| *known == key) {
            Some((_, members)) => members,
            None => context
                .view
                .head_state
                .sync_committee(key.1)
                .map_err(MessageError::ignored)?
                .into(),
        };
        Ok(self.members.insert((key, members)).1.clone())
    }

    fn check_new(&self, candidate: &Candidate) -> Result<(), MessageError> {
        let Candidate {
            slot,
            root,
            positions,
            kind,
            ..
        } = candidate;
        require_new(self.slots.get(slot).is_none_or(|known| {
            match *kind {
                Kind::Message => !positions.is_subset(&known.single),
                Kind::Bundle => positions.is_disjoint(&known.bundled),
                Kind::Contribution(sender, subnet) => {
                    !known.aggregators.contains(&(sender, subnet))
                        && known
                            .by_root
                            .get(root)
                            .is_none_or(|parts| !parts.has_aggregate_covering(positions))
                }
            }
        }))
    }

    pub(super) fn insert(
        &mut self,
        candidate: Candidate,
        signature: Signature,
    ) -> Result<(), MessageError> {
        self.check_new(&candidate)?;
        let known = self.slots.entry(candidate.slot).or_default();
        let parts = known.by_root.entry(candidate.root).or_default();
        match candidate.kind {
            Kind::Message => {
                known.single.union_with(&candidate.positions);
                candidate
                    .positions
                    .iter()
                    .for_each(|position| parts.add_single(position, signature));
                return Ok(());
            }
            Kind::Contribution(sender, subnet) => _ = known.aggregators.insert((sender, subnet)),
            Kind::Bundle => known.bundled.union_with(&candidate.positions),
        }
        parts.add_aggregate(candidate.positions, signature);
        Ok(())
    }

    pub(super) fn on_slot(&mut self, slot: Slot) {
        self.slots = self.slots.split_off(&slot.saturating_sub(2));
    }

    fn best(
        &self,
        slot: Slot,
        root: Root,
        range: Range<usize>,
    ) -> Option<(BitSet, SignatureBytes)> {
        let (positions, signatures) = self
            .slots
            .get(&slot)?
            .by_root
            .get(&root)?
            .choose(range, |_| true);
        (!positions.is_empty()).then(|| (positions, Signature::aggregate(signatures).to_bytes()))
    }

    pub(super) fn contribution<P: Preset>(
        &self,
        slot: Slot,
        root: Root,
        subnet: u64,
    ) -> Option<SyncCommitteeContribution<P>> {
        let range = subcommittee::<P>(subnet).ok()?;
        let (positions, signature) = self.best(slot, root, range.clone())?;
        let aggregation_bits = bit_vector(&positions, range.start)?;
        Some(SyncCommitteeContribution {
            slot,
            beacon_block_root: root,
            subcommittee_index: subnet,
            aggregation_bits,
            signature,
        })
    }

    /// The best sync aggregate for a block on `parent`, if there is a valid one.
    pub(super) fn pack<P: Preset>(
        &self,
        state: &State<P>,
        parent: Root,
    ) -> Option<SyncAggregate<P>> {
        let (positions, sync_committee_signature) =
            self.best(state.slot.saturating_sub(1), parent, 0..usize::MAX)?;
        let aggregate = SyncAggregate {
            sync_committee_bits: bit_vector(&positions, 0)?,
            sync_committee_signature,
        };
        // Another chain may have another committee.
        try_step(state, |state, signatures| {
            process_sync_aggregate(state, &aggregate, signatures)
        })
        .ok()?;
        Some(aggregate)
    }
}
