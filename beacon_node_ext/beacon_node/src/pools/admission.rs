//! A batch's way into the pools. Each stage is a type.
//!
//! | stage | thread | work |
//! | --- | --- | --- |
//! | [`Screened`] | any | form, and entitlement by the chain's view |
//! | [`Checked`] | the pools' | whether it is new |
//! | [`Proved`] | any | signatures, and then an operation's effect on a state |
//! | taken | the pools' | keeping it |
//!
//! So a block that is being built waits for no peer's signature, and for no state.

use std::cell::OnceCell;

use bls::Signature;
use network::Topic;
use roaring::RoaringBitmap;
use state_processing::Signatures;
use types::*;

use super::checks::*;
use super::operations::refusal;
use super::{Message, Operation, Pools, Shufflings, attesters, sync};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// This node passes the message on.
    Gossip,
    /// The gateway publishes it. It must count as new when gossip brings it back: a node that did
    /// not relay it would show where it came from.
    Gateway,
}

/// The topics on which a message belongs, or why it is refused.
pub(crate) type Outcome = Result<Vec<Topic>, Refusal>;

enum Candidate {
    Attestation(Box<attesters::Candidate>),
    Sync(sync::Candidate),
    /// The validators that it affects.
    Operation(RoaringBitmap),
    /// An operation that has true signatures, and does not apply.
    Unfit(RoaringBitmap, Refusal),
}

/// The first claim is the one whose signature is kept.
type Claimed = Result<(Candidate, Vec<Claim>), Refusal>;

pub(crate) struct Screened<P: Preset> {
    /// The sync committee's messages need no more than the next stage.
    messages: Vec<(Message<P>, Option<Claimed>)>,
    context: Context<P>,
}

pub(crate) struct Checked<P: Preset> {
    messages: Vec<(Message<P>, Claimed)>,
    context: Context<P>,
}

type Signed = Result<(Candidate, Signature), Refusal>;

pub(crate) struct Proved<P: Preset>(Vec<(Message<P>, Signed)>);

impl<P: Preset> Screened<P> {
    pub(crate) fn new(
        messages: Vec<Message<P>>,
        shufflings: &Shufflings,
        context: Context<P>,
    ) -> Self {
        let attestation =
            |(candidate, claims)| (Candidate::Attestation(Box::new(candidate)), claims);
        let screen = |message: Message<P>| {
            let claimed = match &message {
                Message::Attestation(it, subnet) => Some(
                    attesters::screen_single(it, *subnet, shufflings, &context).map(attestation),
                ),
                Message::Aggregate(it) => {
                    Some(attesters::screen_aggregate(it, shufflings, &context).map(attestation))
                }
                Message::Operation(it) => Some(
                    it.screen(&context)
                        .map(|(subjects, claims)| (Candidate::Operation(subjects), claims)),
                ),
                Message::Sync(..) | Message::Contribution(_) | Message::SyncBundle(_) => None,
            };
            (message, claimed)
        };
        Self {
            messages: messages.into_iter().map(screen).collect(),
            context,
        }
    }
}

impl<P: Preset> Checked<P> {
    /// The signatures that are still to be verified.
    pub(crate) fn claims(&self) -> usize {
        self.messages
            .iter()
            .flat_map(|(_, claimed)| claimed)
            .map(|(_, claims)| claims.len())
            .sum()
    }

    /// Signatures are verified in one batch. A costly one's go singly, so that a false one ends the work.
    pub(crate) fn prove(self) -> Proved<P> {
        let Self { messages, context } = self;
        let cheap = messages.iter().filter(|(message, _)| !message.is_costly());
        let claims: Vec<_> = cheap
            .flat_map(|(_, claimed)| claimed)
            .flat_map(|(_, claims)| claims)
            .collect();
        let mut verdicts = context.verify(&claims).into_iter();
        let current = OnceCell::new();
        let mut prove = |message: &Message<P>, claimed: Claimed| {
            let (candidate, claims) = claimed?;
            let signatures: Option<Vec<_>> = if message.is_costly() {
                claims
                    .iter()
                    .map(|claim| context.verify_one(claim).ok())
                    .collect()
            } else {
                Vec::from_iter(verdicts.by_ref().take(claims.len()))
                    .into_iter()
                    .collect()
            };
            let Some(signature) = signatures.and_then(|all| all.first().copied()) else {
                return Err(candidate.fault().unwrap_or_else(Refusal::forged));
            };
            let (Message::Operation(operation), Candidate::Operation(subjects)) =
                (message, &candidate)
            else {
                return Ok((candidate, signature));
            };
            let mut state = current.get_or_init(|| context.current_state()).clone()?;
            Ok(match operation.apply(&mut state, &mut Signatures::skip()) {
                Ok(()) => (candidate, signature),
                Err(error) => (
                    Candidate::Unfit(subjects.clone(), refusal(error)),
                    signature,
                ),
            })
        };
        let proved = messages.into_iter().map(|(message, claimed)| {
            let signed = prove(&message, claimed);
            (message, signed)
        });
        Proved(proved.collect())
    }
}

impl Candidate {
    /// What makes it invalid whatever its signatures.
    fn fault(self) -> Option<Refusal> {
        let Self::Attestation(candidate) = self else {
            return None;
        };
        candidate
            .seated
            .err()
            .filter(|refusal| matches!(refusal, Refusal::Invalid(_)))
    }
}

impl<P: Preset> Pools<P> {
    pub(crate) fn check(&mut self, Screened { messages, context }: Screened<P>) -> Checked<P> {
        let checked = messages.into_iter().map(|(message, claimed)| {
            let claimed = self.check_one(&message, claimed, &context);
            (message, claimed)
        });
        Checked {
            messages: checked.collect(),
            context,
        }
    }

    fn check_one(
        &mut self,
        message: &Message<P>,
        claimed: Option<Claimed>,
        context: &Context<P>,
    ) -> Claimed {
        let sync = |(candidate, claims)| (Candidate::Sync(candidate), claims);
        match message {
            Message::Sync(it, subnet) => {
                return self.sync.check_message(it, *subnet, context).map(sync);
            }
            Message::Contribution(it) => {
                return self.sync.check_contribution(it, context).map(sync);
            }
            Message::SyncBundle(it) => return self.sync.check_bundle(it, context).map(sync),
            Message::Operation(it) => self.operations.check_first(it)?,
            Message::Attestation(..) | Message::Aggregate(_) => {}
        }
        let (mut candidate, mut claims) = claimed.ok_or(Refusal::Known)??;
        match (message, &mut candidate) {
            (Message::Operation(it), Candidate::Operation(subjects)) => {
                self.operations.check_new(it, subjects)?
            }
            (_, Candidate::Attestation(it)) => self.attestations.check_new(it, &mut claims)?,
            _ => {}
        }
        Ok((candidate, claims))
    }

    pub(crate) fn take(
        &mut self,
        Proved(messages): Proved<P>,
        route: Route,
    ) -> Vec<(Message<P>, Outcome)> {
        let taken = messages.into_iter().map(|(message, signed)| {
            let outcome = self.take_one(&message, signed, route == Route::Gossip);
            (message, outcome)
        });
        taken.collect()
    }

    fn take_one(&mut self, message: &Message<P>, signed: Signed, is_relayed: bool) -> Outcome {
        let (candidate, signature) = signed?;
        match (candidate, message) {
            (Candidate::Attestation(it), _) => {
                Ok(vec![self.attestations.insert(*it, signature, is_relayed)?])
            }
            (Candidate::Sync(it), _) => {
                let topics = it.topics.clone();
                if is_relayed {
                    self.sync.insert(it, signature)?;
                }
                Ok(topics)
            }
            (Candidate::Operation(subjects), Message::Operation(it)) => {
                self.take_operation(it, &subjects, is_relayed)
            }
            (Candidate::Unfit(subjects, refusal), Message::Operation(it)) => {
                self.operations.refuse(it, &subjects, &refusal);
                Err(refusal)
            }
            (Candidate::Operation(_) | Candidate::Unfit(..), _) => Err(Refusal::Known),
        }
    }

    fn take_operation(
        &mut self,
        operation: &Operation<P>,
        subjects: &RoaringBitmap,
        is_relayed: bool,
    ) -> Outcome {
        self.operations.insert(operation, subjects, is_relayed)?;
        if operation.is_costly() {
            subjects
                .iter()
                .for_each(|index| self.equivocators.insert(index as usize));
        }
        Ok(vec![operation.topic()])
    }

    /// Every stage in turn, on one thread.
    #[cfg(test)]
    pub(crate) fn admit(
        &mut self,
        messages: &[Message<P>],
        route: Route,
        context: &Context<P>,
    ) -> Vec<Outcome> {
        let proved = self
            .check(Screened::new(
                messages.into(),
                &Shufflings::default(),
                context.clone(),
            ))
            .prove();
        self.take(proved, route)
            .into_iter()
            .map(|(_, outcome)| outcome)
            .collect()
    }
}
