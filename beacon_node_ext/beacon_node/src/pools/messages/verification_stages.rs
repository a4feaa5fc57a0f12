//! The stages through which a batch of messages enters the pools. Each stage is a type.
//!
//! | Stage | Thread | Work |
//! | --- | --- | --- |
//! | [`PrecheckedBatch`] | any | The gossip rules that need only the chain's view |
//! | [`DeduplicatedBatch`] | the pools' | Dropping what is already known |
//! | [`VerifiedBatch`] | any | Signatures, then each operation's effect on a state |
//! | insertion | the pools' | Storing the messages |
//!
//! So block production never waits for a peer's signature check or state advance.

use std::cell::OnceCell;

use bls::Signature;
use network::Topic;
use roaring::RoaringBitmap;
use state_processing::Signatures;
use types::Preset;

use super::{MessagePools, sync_committee};
use crate::gossip_verification::{
    LazySignatureSet, MessageError, Operation, PoolMessage, ShufflingCache, VerificationContext,
    attestations, classify_error,
};

/// Who publishes an admitted message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PublishRoute {
    /// This node publishes or forwards it.
    Gossip,
    /// The gateway publishes it. It must count as new when gossip brings it back: a node that did
    /// not forward it would reveal itself as the source.
    Gateway,
}

/// The topics on which a message belongs, or why it is refused.
pub(crate) type AdmissionResult = Result<Vec<Topic>, MessageError>;

enum Candidate {
    Attestation(Box<attestations::Candidate>),
    Sync(sync_committee::Candidate),
    /// The validators that it affects.
    Operation(RoaringBitmap),
    /// An operation with valid signatures that the state transition refuses.
    Inapplicable(RoaringBitmap, MessageError),
}

/// A candidate and its signatures. The first signature is the one that the pool stores.
type Unverified = Result<(Candidate, Vec<LazySignatureSet>), MessageError>;

/// Messages that have been checked against the chain's view.
pub(crate) struct PrecheckedBatch<P: Preset> {
    /// `None` for sync committee messages, which are checked in the next stage.
    messages: Vec<(PoolMessage<P>, Option<Unverified>)>,
    context: VerificationContext<P>,
}

/// Prechecked messages, with the known ones marked as refused.
pub(crate) struct DeduplicatedBatch<P: Preset> {
    messages: Vec<(PoolMessage<P>, Unverified)>,
    context: VerificationContext<P>,
}

type Verified = Result<(Candidate, Signature), MessageError>;

/// Messages whose signatures have been verified.
pub(crate) struct VerifiedBatch<P: Preset>(Vec<(PoolMessage<P>, Verified)>);

impl<P: Preset> PrecheckedBatch<P> {
    pub(crate) fn new(
        messages: Vec<PoolMessage<P>>,
        shufflings: &ShufflingCache,
        context: VerificationContext<P>,
    ) -> Self {
        let attestation = |(candidate, signature_sets)| {
            (Candidate::Attestation(Box::new(candidate)), signature_sets)
        };
        let precheck = |message: PoolMessage<P>| {
            let unverified = match &message {
                PoolMessage::Attestation(it, subnet) => Some(
                    attestations::precheck_attestation(it, *subnet, shufflings, &context)
                        .map(attestation),
                ),
                PoolMessage::Aggregate(it) => Some(
                    attestations::precheck_aggregate(it, shufflings, &context).map(attestation),
                ),
                PoolMessage::Operation(it) => {
                    Some(it.precheck(&context).map(|(subjects, signature_sets)| {
                        (Candidate::Operation(subjects), signature_sets)
                    }))
                }
                PoolMessage::Sync(..)
                | PoolMessage::Contribution(_)
                | PoolMessage::SyncBundle(_) => None,
            };
            (message, unverified)
        };
        Self {
            messages: messages.into_iter().map(precheck).collect(),
            context,
        }
    }
}

impl<P: Preset> DeduplicatedBatch<P> {
    /// The number of signatures to verify.
    pub(crate) fn signature_count(&self) -> usize {
        self.messages
            .iter()
            .filter_map(|(_, unverified)| unverified.as_ref().ok())
            .map(|(_, signature_sets)| signature_sets.len())
            .sum()
    }

    /// Verifies the signatures in one batch. Those of a costly slashing are verified one by one, so
    /// that an invalid one stops the work.
    pub(crate) fn verify_signatures(self) -> VerifiedBatch<P> {
        let Self { messages, context } = self;
        let cheap = messages.iter().filter(|(message, _)| !message.is_costly());
        let signature_sets: Vec<_> = cheap
            .filter_map(|(_, unverified)| unverified.as_ref().ok())
            .flat_map(|(_, signature_sets)| signature_sets)
            .collect();
        let mut results = context.verify(&signature_sets).into_iter();
        let current = OnceCell::new();
        let mut verify_signatures = |message: &PoolMessage<P>, unverified: Unverified| {
            let (candidate, signature_sets) = unverified?;
            let signatures: Option<Vec<_>> = if message.is_costly() {
                signature_sets
                    .iter()
                    .map(|signature_set| context.verify_one(signature_set).ok())
                    .collect()
            } else {
                // All of this message's results must be consumed, even after an invalid one.
                let own: Vec<_> = results.by_ref().take(signature_sets.len()).collect();
                own.into_iter().collect()
            };
            let Some(signature) = signatures.and_then(|all| all.first().copied()) else {
                return Err(candidate.error_if_forged());
            };
            let PoolMessage::Operation(operation) = message else {
                return Ok((candidate, signature));
            };
            let Candidate::Operation(subjects) = &candidate else {
                return Ok((candidate, signature));
            };
            let mut state = current.get_or_init(|| context.current_state()).clone()?;
            Ok(match operation.apply(&mut state, &mut Signatures::skip()) {
                Ok(()) => (candidate, signature),
                Err(error) => (
                    Candidate::Inapplicable(subjects.clone(), classify_error(error)),
                    signature,
                ),
            })
        };
        let verified = messages.into_iter().map(|(message, unverified)| {
            let verified = verify_signatures(&message, unverified);
            (message, verified)
        });
        VerifiedBatch(verified.collect())
    }
}

impl Candidate {
    /// The error if a signature is invalid. Rules that the spec checks earlier take precedence.
    fn error_if_forged(self) -> MessageError {
        let Self::Attestation(candidate) = self else {
            return MessageError::invalid_signature();
        };
        match candidate.assignment {
            Err(error @ MessageError::Invalid(_)) => error,
            Err(MessageError::AlreadyKnown) => MessageError::ForgedRepeat,
            _ => MessageError::invalid_signature(),
        }
    }
}

impl<P: Preset> MessagePools<P> {
    /// Refuses what the pools already have, and checks sync committee messages.
    pub(crate) fn deduplicate(
        &mut self,
        PrecheckedBatch { messages, context }: PrecheckedBatch<P>,
    ) -> DeduplicatedBatch<P> {
        let deduplicated = messages.into_iter().map(|(message, unverified)| {
            let unverified = self.deduplicate_one(&message, unverified, &context);
            (message, unverified)
        });
        DeduplicatedBatch {
            messages: deduplicated.collect(),
            context,
        }
    }

    fn deduplicate_one(
        &mut self,
        message: &PoolMessage<P>,
        unverified: Option<Unverified>,
        context: &VerificationContext<P>,
    ) -> Unverified {
        let sync = |(candidate, signature_sets)| (Candidate::Sync(candidate), signature_sets);
        match message {
            PoolMessage::Sync(it, subnet) => {
                return self
                    .sync_committee
                    .check_message(it, *subnet, context)
                    .map(sync);
            }
            PoolMessage::Contribution(it) => {
                return self
                    .sync_committee
                    .check_contribution(it, context)
                    .map(sync);
            }
            PoolMessage::SyncBundle(it) => {
                return self.sync_committee.check_bundle(it, context).map(sync);
            }
            PoolMessage::Operation(it) => {
                self.operations.check_first(it)?;
                if let Some(Err(error @ MessageError::Invalid(_))) = &unverified
                    && self.operations.names_no_new_validator(it)
                {
                    return Err(MessageError::ignored(error));
                }
            }
            PoolMessage::Attestation(..) | PoolMessage::Aggregate(_) => {}
        }
        let (mut candidate, mut signature_sets) =
            unverified.ok_or(MessageError::AlreadyKnown)??;
        match (message, &mut candidate) {
            (PoolMessage::Operation(it), Candidate::Operation(subjects)) => {
                self.operations.check_new(it, subjects)?
            }
            (_, Candidate::Attestation(it)) => {
                self.attestations.check_new(it, &mut signature_sets)?
            }
            _ => {}
        }
        Ok((candidate, signature_sets))
    }

    /// Stores the valid messages, and returns each message with its result.
    pub(crate) fn insert_verified(
        &mut self,
        VerifiedBatch(messages): VerifiedBatch<P>,
        route: PublishRoute,
    ) -> Vec<(PoolMessage<P>, AdmissionResult)> {
        let inserted = messages.into_iter().map(|(message, verified)| {
            let outcome = self.insert_one(&message, verified, route == PublishRoute::Gossip);
            (message, outcome)
        });
        inserted.collect()
    }

    fn insert_one(
        &mut self,
        message: &PoolMessage<P>,
        verified: Verified,
        is_relayed: bool,
    ) -> AdmissionResult {
        let (candidate, signature) = verified?;
        match (candidate, message) {
            (Candidate::Attestation(it), _) => {
                Ok(vec![self.attestations.insert(*it, signature, is_relayed)?])
            }
            (Candidate::Sync(it), _) => {
                let topics = it.topics.clone();
                if is_relayed {
                    self.sync_committee.insert(it, signature)?;
                }
                Ok(topics)
            }
            (Candidate::Operation(subjects), PoolMessage::Operation(it)) => {
                self.insert_operation(it, &subjects, is_relayed)
            }
            (Candidate::Inapplicable(subjects, error), PoolMessage::Operation(it)) => {
                self.operations.refuse(it, &subjects, &error);
                Err(error)
            }
            (Candidate::Operation(_) | Candidate::Inapplicable(..), _) => {
                Err(MessageError::AlreadyKnown)
            }
        }
    }

    fn insert_operation(
        &mut self,
        operation: &Operation<P>,
        subjects: &RoaringBitmap,
        is_relayed: bool,
    ) -> AdmissionResult {
        self.operations.insert(operation, subjects, is_relayed)?;
        if operation.is_costly() {
            subjects
                .iter()
                .for_each(|index| self.equivocators.insert(index as usize));
        }
        Ok(vec![operation.topic()])
    }

    /// Runs every stage on the calling thread.
    #[cfg(test)]
    pub(crate) fn admit(
        &mut self,
        messages: &[PoolMessage<P>],
        route: PublishRoute,
        context: &VerificationContext<P>,
    ) -> Vec<AdmissionResult> {
        let verified = self
            .deduplicate(PrecheckedBatch::new(
                messages.into(),
                &ShufflingCache::default(),
                context.clone(),
            ))
            .verify_signatures();
        self.insert_verified(verified, route)
            .into_iter()
            .map(|(_, outcome)| outcome)
            .collect()
    }
}
