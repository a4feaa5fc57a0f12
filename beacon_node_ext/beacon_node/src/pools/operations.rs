//! Exits, credential changes and slashings, kept until a finalized block has them.

use std::collections::BTreeMap;

use network::Topic;
use state_processing::block::*;
use state_processing::{BlockError, Signatures, State};
use types::constants::*;
use types::*;

use super::Operation;
use super::checks::*;

/// Of each kind. Evidence can take megabytes, and a block has room for little of it.
const MAX_SLASHINGS: usize = 64;
const MAX_OTHERS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct OperationPool<P: Preset> {
    /// In the order in which a block applies them.
    kinds: [Kind<P>; 6],
}

#[derive(Default)]
struct Kind<P: Preset> {
    /// Under a validator that each is about. A slashing has all those that it slashes.
    waiting: BTreeMap<usize, (Operation<P>, BitSet)>,
    /// The validators for which one has been passed on.
    relayed: BitSet,
}

const KINDS: [(Topic, u64); 6] = [
    (Topic::ProposerSlashing, MAX_PROPOSER_SLASHINGS),
    (Topic::AttesterSlashing, MAX_ATTESTER_SLASHINGS_ELECTRA),
    (Topic::Exit, MAX_VOLUNTARY_EXITS),
    (Topic::BlsChange, MAX_BLS_TO_EXECUTION_CHANGES),
    (Topic::VoteSlashing, MAX_VOTE_SLASHINGS),
    (Topic::CrossForkSlashing, MAX_CROSS_FORK_SLASHINGS),
];

impl<P: Preset> Operation<P> {
    fn apply(&self, state: &mut State<P>, signatures: &mut Signatures) -> Result<(), BlockError> {
        // Votes keep the rest of a block's bitmap budget.
        let fits = |state: &State<P>, bytes: usize, share: usize| {
            state.votes()?;
            let limit = bitmap_budget(state.validators.len()) / share;
            if bytes <= limit { Ok(()) } else { Err(BlockError::BitmapsTooLarge { bytes, limit }) }
        };
        match self {
            Self::Exit(it) => process_voluntary_exit(state, it, signatures),
            Self::BlsChange(it) => process_bls_to_execution_change(state, it, signatures),
            Self::ProposerSlashing(it) => process_proposer_slashing(state, it, signatures),
            Self::AttesterSlashing(it) => process_attester_slashing(state, it, signatures),
            Self::VoteSlashing(it) => {
                fits(state, it.vote_1.participants.len() + it.vote_2.participants.len(), 2)?;
                process_vote_slashing(state, it, signatures)
            }
            Self::CrossForkSlashing(it) => {
                fits(state, it.vote.participants.len(), 4)?;
                process_cross_fork_slashing(state, it, signatures)
            }
        }
    }

    /// The validator, for one that is not a slashing.
    fn subject(&self) -> Option<ValidatorIndex> {
        match self {
            Self::Exit(it) => Some(it.message.validator_index),
            Self::BlsChange(it) => Some(it.message.validator_index),
            _ => None,
        }
    }

    /// Whether it can have no effect on `state`, or on any later one.
    fn is_spent(&self, offenders: &BitSet, state: &State<P>) -> bool {
        let validator = |index| state.validator(index).ok();
        match self {
            Self::Exit(it) => {
                validator(it.message.validator_index).is_some_and(Validator::has_initiated_exit)
            }
            Self::BlsChange(it) => validator(it.message.validator_index)
                .is_some_and(|it| it.withdrawal_prefix() != BLS_WITHDRAWAL_PREFIX),
            _ => offenders.iter().all(|index| {
                validator(index.into()).is_some_and(|it| !it.is_slashable(state.current_epoch()))
            }),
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

/// Only what is wrong on every chain counts against the sender.
fn refusal(error: BlockError) -> Refusal {
    use BlockError::*;
    match error {
        InvalidSignature(_)
        | HeadersNotSlashable
        | AttestationsNotSlashable
        | VotesNotSlashable
        | NotSlashableAcrossFork
        | EvidenceEncoding(_)
        | WrongWithdrawalKey(_) => Refusal::invalid(error),
        _ => Refusal::unwanted(error),
    }
}

impl<P: Preset> OperationPool<P> {
    /// Keeps an operation that is valid on `state`. Returns the validators that it slashes.
    pub(super) fn insert(
        &mut self,
        operation: &Operation<P>,
        is_relayed: bool,
        state: &State<P>,
    ) -> Result<BitSet, Refusal> {
        let kind = self.kinds.iter_mut().zip(KINDS).find(|(_, (topic, _))| *topic == operation.topic());
        let (kind, subject) =
            (kind.ok_or(Refusal::Known)?.0, operation.subject().map(ValidatorIndex::as_usize));
        operation.screen(&kind.relayed, state)?;
        let after = match subject {
            // A second one is not checked, so it must not be reported as taken unless it is the same.
            Some(index) if kind.relayed.contains(index) => {
                let is_same = kind.waiting.get(&index).is_some_and(|(known, _)| known == operation);
                return Err(if is_same {
                    Refusal::Known
                } else {
                    Refusal::unwanted(format!("validator {index} has sent one already"))
                });
            }
            _ => try_step(state, |state, signatures| operation.apply(state, signatures)).map_err(refusal)?,
        };
        let offenders = after.slashed().difference(state.slashed());
        // It must not displace evidence against others that shares an offender with it.
        let new = offenders.difference(&kind.relayed);
        let is_free =
            |index: &usize| kind.waiting.get(index).is_none_or(|(_, covered)| covered.is_subset(&offenders));
        let key = subject.or(new.iter().find(is_free)).or(new.iter().next()).ok_or(Refusal::Known)?;
        let is_free_key = is_free(&key);
        let limit = subject.map_or(MAX_SLASHINGS, |_| MAX_OTHERS);
        // Those that the head has are kept only in case of a reorg.
        if kind.waiting.len() >= limit {
            kind.waiting.retain(|_, (operation, offenders)| !operation.is_spent(offenders, state));
        }
        if kind.waiting.len() >= limit && !kind.waiting.contains_key(&key) {
            return Err(Refusal::unwanted("the pool is full"));
        }
        if is_relayed {
            kind.relayed.insert(key);
            kind.relayed.union_with(&offenders);
        }
        if is_free_key {
            kind.waiting.insert(key, (operation.clone(), offenders.clone()));
        }
        Ok(offenders)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kinds.iter().all(|kind| kind.waiting.is_empty())
    }

    pub(super) fn forget_spent(&mut self, finalized: &State<P>) {
        for kind in &mut self.kinds {
            kind.waiting.retain(|_, (operation, offenders)| !operation.is_spent(offenders, finalized));
        }
    }

    /// Those of one kind that `state` does not have yet.
    pub(super) fn waiting(&self, topic: Topic, state: &State<P>) -> Vec<Operation<P>> {
        let all = self.kinds.iter().flat_map(|kind| kind.waiting.values());
        let open = all.filter(|(operation, offenders)| {
            operation.topic() == topic && !operation.is_spent(offenders, state)
        });
        open.map(|(operation, _)| operation.clone()).collect()
    }

    /// Each is tried after those before it, since a slashing, for one, rules out an exit.
    pub(super) fn pack(&self, state: &State<P>, body: &mut BeaconBlockBody<P>) {
        let mut state = state.clone();
        for (kind, (_, limit)) in self.kinds.iter().zip(KINDS) {
            let take = |(operation, offenders): &(Operation<P>, BitSet)| {
                (!operation.is_spent(offenders, &state)).then_some(())?;
                state = try_step(&state, |state, signatures| operation.apply(state, signatures)).ok()?;
                operation.clone().add_to(body)
            };
            kind.waiting.values().filter_map(take).take(limit as usize).for_each(drop);
        }
    }
}
