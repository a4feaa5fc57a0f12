//! Prechecks exits, credential changes and slashings against the head state, without verifying a
//! signature or changing a state. The state transition checks them in full afterwards.

use bitmap::Encoding;
use ethereum_hashing::hash_fixed;
use roaring::RoaringBitmap;
use state_processing::block::get_bitmap_budget;
use state_processing::{BlockError, State};
use types::constants::BLS_WITHDRAWAL_PREFIX;
use types::{
    AttestationData, AttesterSlashing, BitSet, CrossForkSlashing, DomainType, Epoch,
    IndexedAttestation, Preset, ProposerSlashing, Root, SignatureBytes, SignedBeaconBlockHeader,
    SignedBlsToExecutionChange, SignedVoluntaryExit, VoteAggregate, VoteData, VoteSlashing,
    compute_domain, compute_signing_root,
};

use super::context::Signers;
use super::{
    LazySignatureSet, MessageError, Operation, VerificationContext, classify_error, require_valid,
};

/// The validators that an operation would affect, and its signatures.
pub(crate) type PrecheckedOperation = (RoaringBitmap, Vec<LazySignatureSet>);

/// Whether the two are a double vote, or the first surrounds the second.
pub(crate) fn is_slashable_attestation_data(
    first: &AttestationData,
    second: &AttestationData,
) -> bool {
    let is_double = first.target.epoch == second.target.epoch && first != second;
    is_double
        || (first.source.epoch < second.source.epoch && second.target.epoch < first.target.epoch)
}

/// Whether `vote` surrounds an attestation from before the fork.
pub(crate) fn is_slashable_across_fork<P: Preset>(
    vote: &VoteData,
    attestation: &AttestationData,
) -> bool {
    vote.source.slot < attestation.source.compute_slot_checkpoint::<P>().slot
        && attestation.target.compute_slot_checkpoint::<P>().slot < vote.target.slot
}

fn check_limit(bytes: usize, limit: usize) -> Result<(), BlockError> {
    if bytes <= limit {
        Ok(())
    } else {
        Err(BlockError::BitmapsTooLarge { bytes, limit })
    }
}

fn require(condition: bool, error: BlockError) -> Result<(), MessageError> {
    if condition {
        Ok(())
    } else {
        Err(classify_error(error))
    }
}

impl<P: Preset> Operation<P> {
    /// Whether verifying it can take a sum of all validators' public keys.
    pub(crate) fn is_costly(&self) -> bool {
        matches!(
            self,
            Self::AttesterSlashing(_) | Self::VoteSlashing(_) | Self::CrossForkSlashing(_)
        )
    }

    /// Limits a slashing to a share of a block's bitmap budget, so that the rest is left for votes.
    pub(crate) fn check_size(&self, validators: usize) -> Result<(), BlockError> {
        let budget = get_bitmap_budget(validators);
        match self {
            Self::VoteSlashing(it) => check_limit(
                it.vote_1.participants.len() + it.vote_2.participants.len(),
                budget / 2,
            ),
            Self::CrossForkSlashing(it) => check_limit(it.vote.participants.len(), budget / 4),
            _ => Ok(()),
        }
    }

    /// Checks all that needs neither a signature check nor a state transition.
    pub(crate) fn precheck(
        &self,
        context: &VerificationContext<P>,
    ) -> Result<PrecheckedOperation, MessageError> {
        self.check_size(context.view.head_state.validators.len())
            .map_err(classify_error)?;
        let messages = match self {
            Self::Exit(it) => return context.exit(it),
            Self::BlsChange(it) => return context.bls_change(it),
            Self::ProposerSlashing(ProposerSlashing {
                signed_header_1: first,
                signed_header_2: second,
            }) => {
                let place =
                    |it: &SignedBeaconBlockHeader| (it.message.slot, it.message.proposer_index);
                let is_double = place(first) == place(second) && first.message != second.message;
                require(is_double, BlockError::HeadersNotSlashable)?;
                [context.header(first)?, context.header(second)?]
            }
            Self::AttesterSlashing(AttesterSlashing {
                attestation_1: first,
                attestation_2: second,
            }) => {
                let is_slashable = is_slashable_attestation_data(&first.data, &second.data);
                require(is_slashable, BlockError::AttestationsNotSlashable)?;
                [context.attestation(first)?, context.attestation(second)?]
            }
            Self::VoteSlashing(VoteSlashing {
                vote_1: first,
                vote_2: second,
            }) => {
                require(
                    first.data.is_slashable_vote_data(&second.data),
                    BlockError::VotesNotSlashable,
                )?;
                [context.vote(first)?, context.vote(second)?]
            }
            Self::CrossForkSlashing(CrossForkSlashing { vote, attestation }) => {
                let is_slashable = context.is_before_fork(attestation.data.target.epoch)
                    && is_slashable_across_fork::<P>(&vote.data, &attestation.data);
                require(is_slashable, BlockError::NotSlashableAcrossFork)?;
                [context.vote(vote)?, context.attestation(attestation)?]
            }
        };
        let is_fulu_kind = matches!(self, Self::ProposerSlashing(_) | Self::AttesterSlashing(_));
        context.evidence(messages, is_fulu_kind)
    }
}

/// One of a slashing's two messages: its signers, signing root and signature.
type SignedMessage = (BitSet, Root, SignatureBytes);

impl<P: Preset> VerificationContext<P> {
    fn exit(
        &self,
        SignedVoluntaryExit { message, signature }: &SignedVoluntaryExit,
    ) -> Result<PrecheckedOperation, MessageError> {
        let state = &self.view.head_state;
        let index = message.validator_index;
        let period = state.config().shard_committee_period;
        self.check_validator(index, |validator, epoch| {
            let served = validator.activation_epoch.saturating_add(period);
            let earliest = message.epoch.max(served);
            if !validator.is_active_validator(epoch) {
                Err(BlockError::ExitInactive(index))
            } else if validator.has_initiated_exit() {
                Err(BlockError::ExitRepeated(index))
            } else if epoch < earliest {
                Err(BlockError::ExitTooEarly {
                    validator: index,
                    earliest,
                })
            } else {
                Ok(())
            }
        })?;
        let version = state.config().capella_fork_version;
        let domain = compute_domain(
            DomainType::VoluntaryExit,
            version,
            state.genesis_validators_root,
        );
        let signers = Signers::Sum(vec![index.as_usize()]);
        let signature_set = LazySignatureSet {
            signers,
            root: compute_signing_root(message, domain),
            signature: *signature,
        };
        Ok(([index.0 as u32].into(), vec![signature_set]))
    }

    fn bls_change(
        &self,
        signed: &SignedBlsToExecutionChange,
    ) -> Result<PrecheckedOperation, MessageError> {
        let SignedBlsToExecutionChange { message, signature } = signed;
        let state = &self.view.head_state;
        let index = message.validator_index;
        self.check_validator(index, |validator, _| match validator.withdrawal_prefix() {
            BLS_WITHDRAWAL_PREFIX => Ok(()),
            _ => Err(BlockError::NotBlsCredentials(index)),
        })?;
        let validator = self.validator(index)?;
        let hash = hash_fixed(message.from_bls_pubkey.as_slice());
        require(
            validator.withdrawal_credentials.0[1..] == hash[1..],
            BlockError::WrongWithdrawalKey(index),
        )?;
        let version = state.config().genesis_fork_version;
        let domain = compute_domain(
            DomainType::BlsToExecutionChange,
            version,
            state.genesis_validators_root,
        );
        let signers = Signers::Withdrawal(message.from_bls_pubkey);
        let signature_set = LazySignatureSet {
            signers,
            root: compute_signing_root(message, domain),
            signature: *signature,
        };
        Ok(([index.0 as u32].into(), vec![signature_set]))
    }

    /// Finds the slashable validators who signed both messages. The message with fewer signers is
    /// verified first, so that a forgery costs as little as possible.
    ///
    /// Fulu's kinds of slashing are rejected if none could be slashed even in the justified state.
    fn evidence(
        &self,
        mut messages: [SignedMessage; 2],
        is_fulu_kind: bool,
    ) -> Result<PrecheckedOperation, MessageError> {
        let [(first, ..), (second, ..)] = &messages;
        let both = first.intersection(second);
        require_valid(!both.is_empty(), "no validator has signed both messages")?;
        let offenders = self.slashable_in(&self.view.head_state, &both);
        if offenders.is_empty() {
            let reason = "none of its validators can be slashed";
            let justified = &self.view.justified_state;
            let is_settled = is_fulu_kind && self.slashable_in(justified, &both).is_empty();
            return Err(if is_settled {
                self.fault_in_head(reason)
            } else {
                MessageError::ignored(reason)
            });
        }
        messages.sort_by_key(|(signers, ..)| signers.count());
        let signature_set = |(signers, root, signature)| LazySignatureSet {
            signers: Signers::Set(signers),
            root,
            signature,
        };
        Ok((offenders, messages.map(signature_set).into()))
    }

    /// Those of `validators` that `state` would let be slashed in the current epoch.
    fn slashable_in(&self, state: &State<P>, validators: &BitSet) -> RoaringBitmap {
        let active = state.get_active_validator_indices(self.epoch()).ok();
        let is_slashable = |index: &usize| {
            active.is_some_and(|active| active.contains(*index))
                || state
                    .validator((*index).into())
                    .is_ok_and(|it| it.is_slashable_validator(self.epoch()))
        };
        validators
            .difference(state.get_slashed_indices())
            .iter()
            .filter(is_slashable)
            .map(|index| index as u32)
            .collect()
    }

    fn header(
        &self,
        SignedBeaconBlockHeader { message, signature }: &SignedBeaconBlockHeader,
    ) -> Result<SignedMessage, MessageError> {
        self.validator(message.proposer_index)?;
        let domain = self.evidence_domain(DomainType::BeaconProposer, message.slot.epoch::<P>());
        let signers = BitSet::from_members(0, [message.proposer_index.as_usize()]);
        Ok((signers, compute_signing_root(message, domain), *signature))
    }

    fn vote(&self, vote: &VoteAggregate) -> Result<SignedMessage, MessageError> {
        if self.is_before_fork(self.epoch()) {
            return Err(MessageError::ignored("there are no votes before the fork"));
        }
        require(
            vote.encoding == Encoding::Signers as u8,
            BlockError::EvidenceEncoding(vote.encoding),
        )?;
        let signers = bitmap::roaring::decode_bitmap(
            &vote.participants,
            self.view.head_state.validators.len(),
        )
        .map_err(|error| match error {
            bitmap::roaring::Error::OutOfRange { .. } => MessageError::ignored(error),
            _ => MessageError::invalid(error),
        })?;
        let domain = self.evidence_domain(DomainType::Vote, vote.data.target.slot.epoch::<P>());
        Ok((
            signers,
            compute_signing_root(&vote.data, domain),
            vote.signature,
        ))
    }

    fn attestation(
        &self,
        attestation: &IndexedAttestation<P>,
    ) -> Result<SignedMessage, MessageError> {
        let IndexedAttestation {
            attesting_indices: indices,
            data,
            signature,
        } = attestation;
        require_valid(
            indices.is_sorted_by(|a, b| a < b),
            "its attesting indices do not increase",
        )?;
        if let Some(last) = indices.last() {
            self.validator(*last)?;
        }
        let signers = BitSet::from_members(0, indices.iter().map(|index| index.as_usize()));
        let domain = self.evidence_domain(DomainType::BeaconAttester, data.target.epoch);
        Ok((signers, compute_signing_root(data, domain), *signature))
    }

    /// The signing domain that a state in the current epoch would use for `epoch`.
    fn evidence_domain(&self, domain_type: DomainType, epoch: Epoch) -> Root {
        self.view
            .head_state
            .signing_domain(domain_type, epoch.min(self.epoch()))
    }
}
