//! Everything signed that waits for a block, apart from votes.
//!
//! The pools have a thread of their own, so that a flood of attestations does not hold up blocks.
//! They have no clock or socket, and know the chain only by its view.

mod attestations;
mod checks;
mod evidence;
mod history;
mod message;
mod operations;
mod parts;
mod sync;

use std::sync::Arc;

use anyhow::Result;
use bls::Signature;
pub(crate) use checks::{Context, Refusal};
pub(crate) use message::{Message, Operation};
use network::Topic;
use state_processing::State;
use tree::VerifiedVotes;
use types::*;

use self::attestations::AttestationPool;
use self::checks::{Claim, verify};
use self::history::VoteHistory;
use self::operations::OperationPool;
use self::sync::SyncPool;
use crate::chain::{Draft, News, View};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// This node passes the message on.
    Gossip,
    /// The gateway publishes it. It must count as new when gossip brings it back: a node that did
    /// not relay it would show where it came from.
    Gateway,
}

#[derive(Default)]
pub(crate) struct Pools<P: Preset> {
    attestations: AttestationPool,
    sync: SyncPool,
    operations: OperationPool<P>,
    history: VoteHistory,
    equivocators: BitSet,
    /// The head's state in the current epoch, with the head's root.
    current: Option<(Root, Arc<State<P>>)>,
    /// The finalized checkpoint against which operations were last weeded.
    weeded: SlotCheckpoint,
}

enum Candidate {
    Attestation(attestations::Candidate),
    Sync(sync::Candidate),
    /// An operation is checked by applying it, and is in the pool already.
    Taken(Topic),
}

impl<P: Preset> Pools<P> {
    /// For each message, the topics on which it belongs or why it is refused. Signatures are checked in one batch.
    pub(crate) fn admit(
        &mut self,
        messages: &[Message<P>],
        route: Route,
        context: &Context<P>,
    ) -> Vec<Result<Vec<Topic>, Refusal>> {
        let checked: Vec<_> = messages.iter().map(|message| self.check(message, route, context)).collect();
        let mut signatures =
            verify(&checked.iter().flatten().flat_map(|(_, claims)| claims).collect::<Vec<_>>()).into_iter();
        let mut take = |(candidate, claims): (Candidate, Vec<Claim>)| {
            let own: Vec<_> = signatures.by_ref().take(claims.len()).collect();
            let own: Vec<_> =
                own.into_iter().collect::<Option<_>>().ok_or(Refusal::invalid("a signature is invalid"))?;
            self.insert(candidate, own.first().copied().filter(|_| route == Route::Gossip))
        };
        checked.into_iter().map(|checked| take(checked?)).collect()
    }

    /// The first claim is the one whose signature is kept.
    fn check(
        &mut self,
        message: &Message<P>,
        route: Route,
        context: &Context<P>,
    ) -> Result<(Candidate, Vec<Claim>), Refusal> {
        let attestation = |(candidate, claims)| (Candidate::Attestation(candidate), claims);
        let sync = |(candidate, claims)| (Candidate::Sync(candidate), claims);
        match message {
            Message::Attestation(it, subnet) => {
                self.attestations.check_single(it, *subnet, context).map(attestation)
            }
            Message::Aggregate(it) => self.attestations.check_aggregate(it, context).map(attestation),
            Message::Sync(it, subnet) => self.sync.check_message(it, *subnet, context).map(sync),
            Message::Contribution(it) => self.sync.check_contribution(it, context).map(sync),
            Message::SyncBundle(it) => self.sync.check_bundle(it, context).map(sync),
            Message::Operation(it) => {
                let state = self.current_state(context).map_err(Refusal::unwanted)?;
                let offenders = self.operations.insert(it, route == Route::Gossip, &state)?;
                if it.topic() != Topic::ProposerSlashing {
                    self.equivocators.union_with(&offenders);
                }
                Ok((Candidate::Taken(it.topic()), Vec::new()))
            }
        }
    }

    fn insert(&mut self, candidate: Candidate, kept: Option<Signature>) -> Result<Vec<Topic>, Refusal> {
        let (topics, inserted) = match candidate {
            Candidate::Attestation(it) => {
                (vec![it.topic], kept.map(|signature| self.attestations.insert(it, signature)))
            }
            Candidate::Sync(it) => (it.topics.clone(), kept.map(|signature| self.sync.insert(it, signature))),
            Candidate::Taken(topic) => (vec![topic], None),
        };
        inserted.transpose().map(|_| topics)
    }

    fn current_state(&mut self, context: &Context<P>) -> Result<Arc<State<P>>> {
        let (head, epoch) = (context.view.head(), context.now.start().epoch::<P>());
        let state = match self
            .current
            .take()
            .filter(|(root, state)| *root == head.root && state.current_epoch() >= epoch)
        {
            Some((_, state)) => state,
            None => context.view.state_at(head.slot.max(epoch.saturating_start_slot::<P>()))?,
        };
        Ok(self.current.insert((head.root, state)).1.clone())
    }

    /// Evidence against validators that have signed one of these aggregates, and another in conflict with it.
    pub(crate) fn find_offences(&mut self, seen: &[VerifiedVotes], head: &State<P>) -> Vec<Message<P>> {
        let mut caught = head.slashed().clone();
        let evidence =
            seen.iter().flat_map(|votes| self.history.observe(votes, &mut caught, head.validators.len()));
        evidence.map(|slashing| Operation::VoteSlashing(slashing).into()).collect()
    }

    /// Forgets what has expired, and returns what fork choice can count from this slot on.
    pub(crate) fn on_slot(&mut self, slot: Slot, view: &View<P>) -> Result<News> {
        let finalized = view.finality.finalized;
        if !self.operations.is_empty() && std::mem::replace(&mut self.weeded, finalized) != finalized {
            self.operations.forget_spent(&*view.state_after(finalized.root)?);
        }
        self.sync.on_slot(slot);
        self.current = None;
        Ok(News {
            attestations: self.attestations.on_slot::<P>(slot),
            equivocators: std::mem::take(&mut self.equivocators),
        })
    }

    /// A body of the draft's fork, with what these pools have for it.
    pub(crate) fn pack(&self, Draft { parent, state, .. }: &Draft<P>) -> BeaconBlockBody<P> {
        let mut body = BeaconBlockBody {
            sync_aggregate: self.sync.pack(state, parent.root).unwrap_or_else(SyncAggregate::empty),
            wonderboom: state.wonderboom.as_ref().map(|_| WonderboomBody::default()),
            ..BeaconBlockBody::default()
        };
        self.attestations.pack(state, &mut body);
        self.operations.pack(state, &mut body);
        body
    }

    pub(crate) fn aggregates(
        &self,
        wanted: impl Fn(Root, &AttestationData, u64) -> bool,
    ) -> Vec<Attestation<P>> {
        self.attestations.aggregates(wanted)
    }

    pub(crate) fn has_attested(&self, epoch: Epoch, validator: ValidatorIndex) -> bool {
        self.attestations.has_attested(epoch, validator)
    }

    pub(crate) fn contribution(
        &self,
        slot: Slot,
        root: Root,
        subnet: u64,
    ) -> Option<SyncCommitteeContribution<P>> {
        self.sync.contribution(slot, root, subnet)
    }

    pub(crate) fn operations(&self, topic: Topic, head: &State<P>) -> Vec<Operation<P>> {
        self.operations.waiting(topic, head)
    }
}
