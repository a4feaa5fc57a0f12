//! The pool of exits, credential changes and slashings, which are kept until a finalized block has
//! them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use network::Topic;
use roaring::RoaringBitmap;
use state_processing::block::{
    process_attester_slashing, process_bls_to_execution_change, process_cross_fork_slashing,
    process_proposer_slashing, process_voluntary_exit, process_vote_slashing,
};
use state_processing::{BlockError, Signatures, State};
use types::constants::{
    BLS_WITHDRAWAL_PREFIX, MAX_ATTESTER_SLASHINGS_ELECTRA, MAX_BLS_TO_EXECUTION_CHANGES,
    MAX_CROSS_FORK_SLASHINGS, MAX_PROPOSER_SLASHINGS, MAX_VOLUNTARY_EXITS, MAX_VOTE_SLASHINGS,
};
use types::{BeaconBlockBody, Preset, Validator, ValidatorIndex};

use super::try_step;
use crate::bitfields::to_roaring;
use crate::gossip_verification::{MessageError, Operation, require_new};

/// The most operations of each kind. Each affects a validator that no other of its kind does.
const MAX_WAITING: usize = 1 << 16;
/// The size limit for each kind. One slashing can take megabytes.
const MAX_BYTES: usize = 32 << 20;
/// How many operations may fail their signature check during packing, for each that a block can
/// hold.
const TRIES: usize = 4;

#[derive(Default)]
pub(super) struct OperationPool<P: Preset> {
    /// In the order in which a block applies them.
    kinds: [SubPool<P>; 6],
}

struct PooledOperation<P: Preset> {
    operation: Operation<P>,
    /// The validators that it affects.
    subjects: RoaringBitmap,
    bytes: usize,
}

/// The operations of one kind.
#[derive(Default)]
struct SubPool<P: Preset> {
    /// Each is keyed by an affected validator that no earlier operation affects.
    waiting: BTreeMap<u32, PooledOperation<P>>,
    /// The validators that the waiting operations affect.
    covered: RoaringBitmap,
    bytes: usize,
    /// The validators for which an operation has been forwarded.
    relayed: RoaringBitmap,
    /// The same, including those whose operation has since left the pool.
    ever_relayed: RoaringBitmap,
    /// The validly signed operations that did not apply in this slot, by their first affected
    /// validator.
    refused: HashMap<u32, MessageError>,
}

/// Each kind's topic, and how many a block can hold.
const KINDS: [(Topic, u64); 6] = [
    (Topic::ProposerSlashing, MAX_PROPOSER_SLASHINGS),
    (Topic::AttesterSlashing, MAX_ATTESTER_SLASHINGS_ELECTRA),
    (Topic::Exit, MAX_VOLUNTARY_EXITS),
    (Topic::BlsChange, MAX_BLS_TO_EXECUTION_CHANGES),
    (Topic::VoteSlashing, MAX_VOTE_SLASHINGS),
    (Topic::CrossForkSlashing, MAX_CROSS_FORK_SLASHINGS),
];

impl<P: Preset> Operation<P> {
    /// Runs the operation's `process_*` function on `state`.
    pub(super) fn apply(
        &self,
        state: &mut State<P>,
        signatures: &mut Signatures,
    ) -> Result<(), BlockError> {
        if matches!(self, Self::VoteSlashing(_) | Self::CrossForkSlashing(_)) {
            state.wonderboom()?;
        }
        self.check_size(state.validators.len())?;
        match self {
            Self::Exit(it) => process_voluntary_exit(state, it, signatures),
            Self::BlsChange(it) => process_bls_to_execution_change(state, it, signatures),
            Self::ProposerSlashing(it) => process_proposer_slashing(state, it, signatures),
            Self::AttesterSlashing(it) => process_attester_slashing(state, it, signatures),
            Self::VoteSlashing(it) => process_vote_slashing(state, it, signatures),
            Self::CrossForkSlashing(it) => process_cross_fork_slashing(state, it, signatures),
        }
    }

    /// The validator of an exit or a credential change.
    fn subject(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Exit(it) => Some(it.message.validator_index),
            Self::BlsChange(it) => Some(it.message.validator_index),
            _ => None,
        }
    }

    fn add_to(self, body: &mut BeaconBlockBody<P>) -> Option<()> {
        match self {
            Self::Exit(it) => body.voluntary_exits.push(it),
            Self::BlsChange(it) => body.bls_to_execution_changes.push(it),
            Self::ProposerSlashing(it) => body.proposer_slashings.push(it),
            Self::AttesterSlashing(it) => body.attester_slashings.push(it),
            Self::VoteSlashing(it) => body.wonderboom.as_mut()?.vote_slashings.push(it),
            Self::CrossForkSlashing(it) => body.wonderboom.as_mut()?.cross_fork_slashings.push(it),
        }
        .ok()
    }
}

impl<P: Preset> PooledOperation<P> {
    /// Whether it can have no effect on `state`, or on any later one.
    fn is_obsolete(&self, state: &State<P>) -> bool {
        self.subjects.iter().all(|index| {
            let validator = || state.validator(ValidatorIndex(index.into()));
            match self.operation {
                Operation::Exit(_) => validator().is_ok_and(Validator::has_initiated_exit),
                Operation::BlsChange(_) => {
                    validator().is_ok_and(|it| it.withdrawal_prefix() != BLS_WITHDRAWAL_PREFIX)
                }
                _ => {
                    state.get_slashed_indices().contains(index as usize)
                        || validator()
                            .is_ok_and(|it| it.withdrawable_epoch <= state.get_current_epoch())
                }
            }
        })
    }
}

impl<P: Preset> SubPool<P> {
    fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_WAITING || self.bytes >= MAX_BYTES
    }

    /// The slashings that a full pool may evict for one against `subjects`: those against fewer
    /// validators.
    fn weaker_than(&self, subjects: &RoaringBitmap) -> Vec<(&u32, &PooledOperation<P>)> {
        match subjects.difference_len(&self.covered) {
            0 | 1 => Vec::new(),
            value => self
                .waiting
                .iter()
                .filter(|(_, it)| it.subjects.len() < value)
                .collect(),
        }
    }

    fn make_room_for(&mut self, subjects: &RoaringBitmap) {
        let mut weaker = self.weaker_than(subjects);
        weaker.sort_by_key(|(_, it)| (it.subjects.len(), Reverse(it.bytes)));
        let mut dropped = RoaringBitmap::new();
        let mut bytes = self.bytes;
        for (key, waiting) in weaker {
            dropped.insert(*key);
            bytes -= waiting.bytes;
            if bytes < MAX_BYTES {
                break;
            }
        }
        self.retain(|key, _| !dropped.contains(key));
    }

    /// Drops the operations that are not kept. A new operation for their validators may then be
    /// forwarded again.
    fn retain(&mut self, mut is_kept: impl FnMut(u32, &PooledOperation<P>) -> bool) {
        let before = self.waiting.len();
        self.waiting.retain(|key, it| is_kept(*key, it));
        if self.waiting.len() < before {
            self.covered = self
                .waiting
                .values()
                .fold(RoaringBitmap::new(), |all, it| all | &it.subjects);
            self.bytes = self.waiting.values().map(|it| it.bytes).sum();
            self.relayed &= &self.covered;
        }
    }
}

impl<P: Preset> OperationPool<P> {
    fn kind(&mut self, operation: &Operation<P>) -> Result<&mut SubPool<P>, MessageError> {
        let mut kinds = self.kinds.iter_mut().zip(KINDS);
        Ok(kinds
            .find(|(_, (topic, _))| *topic == operation.topic())
            .ok_or(MessageError::AlreadyKnown)?
            .0)
    }

    /// Refuses a validator's second exit or credential change. It is not verified, so it is
    /// reported as known only if it equals the first.
    pub(super) fn check_first(&mut self, operation: &Operation<P>) -> Result<(), MessageError> {
        let kind = self.kind(operation)?;
        let subject = operation
            .subject()
            .and_then(|index| u32::try_from(index.0).ok());
        match subject.filter(|index| kind.relayed.contains(*index)) {
            Some(index)
                if kind
                    .waiting
                    .get(&index)
                    .is_some_and(|it| it.operation == *operation) =>
            {
                Err(MessageError::AlreadyKnown)
            }
            Some(index) => Err(MessageError::ignored(format!(
                "validator {index} has sent one already"
            ))),
            None => Ok(()),
        }
    }

    /// Whether an operation of this kind has been forwarded for every validator that it names.
    /// Fulu's gossip rules then ignore it, whatever else is wrong with it.
    pub(super) fn names_no_new_validator(&mut self, operation: &Operation<P>) -> bool {
        let Ok(kind) = self.kind(operation) else {
            return false;
        };
        let is_seen = |index: &ValidatorIndex| {
            u32::try_from(index.0).is_ok_and(|index| kind.ever_relayed.contains(index))
        };
        match operation {
            Operation::ProposerSlashing(it) => is_seen(&it.signed_header_1.message.proposer_index),
            Operation::AttesterSlashing(it) => {
                let first: HashSet<_> = it.attestation_1.attesting_indices.iter().collect();
                let second = it.attestation_2.attesting_indices.iter();
                second.filter(|index| first.contains(index)).all(is_seen)
            }
            _ => operation.subject().as_ref().is_some_and(is_seen),
        }
    }

    /// Whether an operation that affects these validators is worth checking.
    pub(super) fn check_new(
        &mut self,
        operation: &Operation<P>,
        subjects: &RoaringBitmap,
    ) -> Result<(), MessageError> {
        self.check_first(operation)?;
        let kind = self.kind(operation)?;
        require_new(!subjects.is_subset(&kind.relayed))?;
        if let Some(error) = subjects.min().and_then(|first| kind.refused.get(&first)) {
            return Err(error.clone());
        }
        if kind.is_full()
            && !subjects.is_subset(&kind.covered)
            && kind.weaker_than(subjects).is_empty()
        {
            return Err(MessageError::PoolFull);
        }
        Ok(())
    }

    /// Records that a validly signed operation does not apply, so that its signer gets no more
    /// checks in this slot.
    pub(super) fn refuse(
        &mut self,
        operation: &Operation<P>,
        subjects: &RoaringBitmap,
        error: &MessageError,
    ) {
        if let Ok(kind) = self.kind(operation)
            && let Some(first) = subjects.min()
        {
            kind.refused.insert(first, MessageError::ignored(error));
        }
    }

    /// Stores a verified operation.
    pub(super) fn insert(
        &mut self,
        operation: &Operation<P>,
        subjects: &RoaringBitmap,
        is_relayed: bool,
    ) -> Result<(), MessageError> {
        self.check_new(operation, subjects)?;
        let kind = self.kind(operation)?;
        if kind.is_full() && !subjects.is_subset(&kind.covered) {
            kind.make_room_for(subjects);
        }
        // A later exit or credential change replaces an earlier one, as its sender intends.
        let key = operation
            .subject()
            .map_or_else(|| (subjects - &kind.covered).min(), |_| subjects.min());
        if let Some(key) = key {
            let bytes = operation.encode().len() + subjects.serialized_size();
            let waiting = PooledOperation {
                operation: operation.clone(),
                subjects: subjects.clone(),
                bytes,
            };
            kind.bytes += bytes;
            kind.bytes -= kind
                .waiting
                .insert(key, waiting)
                .map_or(0, |replaced| replaced.bytes);
            kind.covered |= subjects;
        }
        if is_relayed {
            kind.relayed |= subjects;
            kind.ever_relayed |= subjects;
        }
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kinds.iter().all(|kind| kind.waiting.is_empty())
    }

    /// Starts a slot. Operations that the head already has are kept in case of a reorg, but only
    /// while there is room.
    pub(super) fn on_slot(&mut self, head: &State<P>) {
        for kind in &mut self.kinds {
            kind.refused.clear();
            if kind.is_full() {
                kind.retain(|_, it| !it.is_obsolete(head));
            }
        }
    }

    /// Drops the operations that can have no effect after the finalized state.
    pub(super) fn prune(&mut self, finalized: &State<P>) {
        self.kinds
            .iter_mut()
            .for_each(|kind| kind.retain(|_, it| !it.is_obsolete(finalized)));
    }

    /// Those of one kind that `state` does not have yet.
    pub(super) fn waiting(&self, topic: Topic, state: &State<P>) -> Vec<Operation<P>> {
        let all = self.kinds.iter().flat_map(|kind| kind.waiting.values());
        let open = all.filter(|it| it.operation.topic() == topic && !it.is_obsolete(state));
        open.map(|it| it.operation.clone()).collect()
    }

    /// Adds operations to `body`. Each is tried on the state after those before it, since a
    /// slashing, for one, rules out an exit. Slashings of the most validators come first. An
    /// operation whose signature the fork has invalidated is dropped.
    pub(super) fn pack(&mut self, state: &State<P>, body: &mut BeaconBlockBody<P>) {
        let mut state = state.clone();
        for (kind, (_, limit)) in self.kinds.iter_mut().zip(KINDS) {
            let slashed = to_roaring(state.get_slashed_indices());
            let mut open: Vec<_> = kind.waiting.iter().collect();
            open.sort_by_cached_key(|(_, it)| Reverse(it.subjects.difference_len(&slashed)));
            let mut taken = 0;
            let mut failed = Vec::new();
            for (key, waiting) in open {
                if taken == limit || failed.len() == TRIES * limit as usize {
                    break;
                }
                if waiting.is_obsolete(&state) {
                    continue;
                }
                match try_step(&state, |state, signatures| {
                    waiting.operation.apply(state, signatures)
                }) {
                    Ok(after) => {
                        state = after;
                        waiting.operation.clone().add_to(body);
                        taken += 1;
                    }
                    Err(BlockError::InvalidSignature(_)) => failed.push(*key),
                    Err(_) => {}
                }
            }
            kind.retain(|key, _| !failed.contains(&key));
        }
    }
}

#[cfg(test)]
mod tests {
    use types::{Minimal, SignatureBytes, VoteAggregate, VoteData, VoteSlashing};

    use super::*;

    /// Inserts a slashing of the given size. The pool does not check its contents.
    fn insert(
        pool: &mut OperationPool<Minimal>,
        offenders: std::ops::Range<u32>,
        bytes: usize,
    ) -> Result<(), MessageError> {
        let half = |bytes| {
            VoteAggregate::new(
                VoteData::default(),
                (bitmap::Encoding::Signers, vec![0; bytes]),
                SignatureBytes::ZERO,
            )
        };
        let slashing = VoteSlashing {
            vote_1: half(bytes).unwrap(),
            vote_2: half(0).unwrap(),
        };
        pool.insert(
            &Operation::VoteSlashing(slashing),
            &offenders.collect(),
            true,
        )
    }

    #[test]
    fn a_burst_of_evidence_fits_and_a_full_pool_keeps_that_against_the_most_validators() {
        let mut pool = OperationPool::default();
        assert!((0..1000).all(|index| insert(&mut pool, index..index + 1, 100).is_ok()));
        assert_eq!(
            insert(&mut pool, 5..7, 100),
            Err(MessageError::AlreadyKnown)
        );
        let refused = (1000..).find(|index| insert(&mut pool, *index..index + 1, 1 << 20).is_err());
        assert_eq!(refused, Some(1032), "32 MiB");
        assert_eq!(
            insert(&mut pool, 1032..1033, 100),
            Err(MessageError::PoolFull)
        );
        assert_eq!(insert(&mut pool, 2000..2002, 100), Ok(()));
        assert_eq!(
            insert(&mut pool, 1000..1001, 100),
            Ok(()),
            "the one that made room may come again"
        );
        assert_eq!(
            pool.kinds
                .iter()
                .map(|kind| kind.waiting.len())
                .sum::<usize>(),
            1033
        );
    }
}
