//! The seats of one gateway in one slot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;
use types::{ValidatorIndex, VoteData};

use crate::inbox::Inbox;
use crate::leaf::LeafInbox;
use crate::post::{Heard, Policy, Post, Selected};
use crate::verifier::Verifier;
use crate::{Bundle, CommitteeId, KeyedTree, Refusal, Report, Rule, SeatBits, Tree};

/// Give it messages and deadlines, and call [`Aggregator::poll`] for what to send.
///
/// Its seats in one committee share what they hear, so each distinct aggregate is verified once.
pub struct Aggregator {
    verifier: Verifier,
    /// The committees in which it has seats that have yet to send.
    waiting: BTreeMap<CommitteeId, Post>,
    sent: BTreeSet<CommitteeId>,
    policy: Policy,
    /// Levels below this one are past their deadline.
    overdue_below: u8,
    rng: StdRng,
}

impl Aggregator {
    /// Fills the seats of the validators for which `holds` is true, and makes the key sums that
    /// they will need. `secret` seeds the draws, which must stay unknown to everyone else.
    pub fn new(
        tree: Arc<KeyedTree>,
        holds: impl Fn(ValidatorIndex) -> bool,
        secret: [u8; 32],
    ) -> Self {
        let committees = tree.tree().shape().committees();
        let seats: Vec<_> = committees
            .map(|committee| (committee, tree.tree().seats_where(committee, &holds)))
            .collect();
        Self::with_seats(tree, seats, secret)
    }

    /// Like [`Self::new`], for just these seats.
    pub fn with_seats(
        tree: Arc<KeyedTree>,
        seats: impl IntoIterator<Item = (CommitteeId, SeatBits)>,
        secret: [u8; 32],
    ) -> Self {
        let mut aggregator = Self {
            verifier: Verifier::new(tree),
            waiting: BTreeMap::new(),
            sent: BTreeSet::new(),
            policy: Policy::default(),
            overdue_below: 0,
            rng: StdRng::from_seed(secret),
        };
        aggregator.take_seats(seats);
        aggregator
    }

    /// Adds seats, in committees where it has had none. Secret representatives are known only
    /// once their proofs are signed.
    pub fn take_seats(&mut self, seats: impl IntoIterator<Item = (CommitteeId, SeatBits)>) {
        let keyed = &self.verifier.tree;
        for (committee, seats) in seats {
            if !seats.is_empty()
                && keyed.tree().shape().contains(committee)
                && !self.sent.contains(&committee)
            {
                self.waiting
                    .entry(committee)
                    .or_insert_with(|| Post::new(keyed.tree(), committee, seats, &mut self.rng));
            }
        }
        keyed.prepare(self.waiting.keys().copied());
    }

    #[must_use]
    pub fn with_rule(mut self, rule: Rule) -> Self {
        self.policy.rule = rule;
        self
    }

    /// Notes that `data` is a vote for a block that this operator's node has.
    pub fn add_known_data(&mut self, data: VoteData) {
        self.policy.known.insert(data);
    }

    pub fn on_bundle(&mut self, bundle: Bundle) -> Result<(), Refusal> {
        let committee = CommitteeId::leaf(bundle.group);
        match self.waiting.get_mut(&committee).map(|post| &mut post.heard) {
            Some(Heard::Leaf(inbox)) => inbox.accept(self.verifier.tree.tree(), bundle),
            _ if self.sent.contains(&committee) => Err(Refusal::TooLate),
            _ => Err(Refusal::NotListening(committee)),
        }
    }

    /// Whether [`Self::on_report`] would take the report, which is cheap to find out.
    pub fn check_report(&mut self, report: &Report) -> Result<(), Refusal> {
        let tree = self.verifier.tree.clone();
        self.inbox_for(report.committee)?.check(tree.tree(), report)
    }

    /// The report's selection proofs are the caller's to check, with [`KeyedTree::are_representatives`].
    pub fn on_report(&mut self, report: Report) -> Result<(), Refusal> {
        let tree = self.verifier.tree.clone();
        self.inbox_for(report.committee)?
            .accept(tree.tree(), report)
    }

    /// Makes the seats on this level and below send with what they have.
    pub fn on_deadline(&mut self, level: u8) {
        self.overdue_below = self.overdue_below.max(level.saturating_add(1));
    }

    /// The reports of the seats on the lowest level where any has heard from all its children or
    /// is past its deadline. Call until it returns nothing. This is where signatures are checked.
    ///
    /// The reports have been handed to this aggregator's own seats above; the caller sends them
    /// to everyone else.
    pub fn poll(&mut self) -> Vec<Report> {
        let keyed = self.verifier.tree.clone();
        let tree = keyed.tree();
        let overdue_below = self.overdue_below;
        let is_due = |post: &Post| post.committee.level < overdue_below || post.is_complete(tree);
        let Some(level) = self
            .waiting
            .values()
            .find(|post| is_due(post))
            .map(|post| post.committee.level)
        else {
            return Vec::new();
        };
        let due = self.waiting.extract_if(.., |committee, post| {
            committee.level == level && is_due(post)
        });
        let mut posts: Vec<Post> = due.map(|(_, post)| post).collect();
        self.sent.extend(posts.iter().map(|post| post.committee));
        let policy = &self.policy;
        settle(&mut self.verifier, posts.iter_mut(), policy);
        let selected: Vec<Selected> = posts
            .par_iter()
            .flat_map_iter(|post| post.select(&keyed, policy))
            .collect();
        selected
            .into_iter()
            .map(|selected| self.hear_own(tree, selected))
            .collect()
    }

    /// Checks what the waiting seats would forward if their deadline came now. Calling this in an
    /// idle moment leaves only later messages to be checked against the deadline.
    pub fn verify_ahead(&mut self) {
        settle(&mut self.verifier, self.waiting.values_mut(), &self.policy);
    }

    fn inbox_for(&mut self, child: CommitteeId) -> Result<&mut Inbox, Refusal> {
        let parent = self
            .verifier
            .tree
            .tree()
            .shape()
            .parent(child)
            .ok_or(Refusal::NotListening(child))?;
        match self.waiting.get_mut(&parent).map(|post| &mut post.heard) {
            Some(Heard::Internal(children)) => Ok(&mut children
                .get_mut(&child)
                .ok_or(Refusal::NotListening(child))?
                .inbox),
            _ if self.sent.contains(&parent) => Err(Refusal::TooLate),
            _ => Err(Refusal::NotListening(child)),
        }
    }

    /// Own aggregates need no check, and neither do the equal ones that honest peers send.
    fn hear_own(&mut self, tree: &Tree, Selected { report, signatures }: Selected) -> Report {
        if let Ok(inbox) = self.inbox_for(report.committee)
            && inbox.accept(tree, report.clone()).is_ok()
        {
            let lanes = report.votes.iter().flat_map(|lanes| {
                [&lanes.largest]
                    .into_iter()
                    .chain(&lanes.random)
                    .map(|votes| inbox.find(&lanes.data, votes))
            });
            lanes.zip(signatures).for_each(|(claim, signature)| {
                claim.into_iter().for_each(|claim| claim.trust(signature))
            });
        }
        report
    }
}

/// Verifies, in shared batches, until everything that the posts would forward is true.
fn settle<'a>(verifier: &mut Verifier, posts: impl Iterator<Item = &'a mut Post>, policy: &Policy) {
    let mut posts: Vec<_> = posts.collect();
    posts
        .iter_mut()
        .filter_map(|post| post.leaf_inbox())
        .for_each(LeafInbox::merge);
    loop {
        let inboxes: BTreeMap<_, _> = posts.iter().flat_map(|post| post.inboxes()).collect();
        verifier.settle(
            |child| inboxes.get(&child).copied(),
            |_| true,
            || posts.iter().flat_map(|post| post.chosen(policy)).collect(),
        );
        let leaves = posts.par_iter_mut().filter_map(|post| post.leaf_inbox());
        if leaves
            .map(|inbox| usize::from(inbox.sift(verifier)))
            .sum::<usize>()
            == 0
        {
            return;
        }
    }
}
