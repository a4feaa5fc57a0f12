//! The seats that one gateway holds in one committee, and the forwarding rule.

use std::collections::{BTreeMap, BTreeSet};

use bitmap::BitSet;
use rand::Rng;
use types::VoteData;

use crate::inbox::{Draw, Inbox, choose_data};
use crate::keyed::Proven;
use crate::leaf::LeafInbox;
use crate::verifier::{Claim, Verified};
use crate::{Aggregate, CommitteeId, KeyedTree, Lanes, Positions, Report, Rule, SeatBits, Tree};

/// What the choices of all of a gateway's seats depend on, besides what they hear.
#[derive(Default)]
pub(crate) struct Policy {
    pub(crate) rule: Rule,
    /// Votes for blocks that the operator's node has.
    pub(crate) known: BTreeSet<VoteData>,
}

pub(crate) struct Post {
    pub(crate) committee: CommitteeId,
    seats: SeatBits,
    pub(crate) heard: Heard,
}

pub(crate) enum Heard {
    Leaf(LeafInbox),
    Internal(BTreeMap<CommitteeId, Child>),
}

pub(crate) struct Child {
    pub(crate) inbox: Inbox,
    /// One for each of the post's seats.
    draws: Vec<Draw>,
}

/// The claims that one seat means to forward for one `VoteData`: in each lane, one for each child.
struct Choice<'a> {
    data: VoteData,
    largest: Vec<&'a Claim>,
    /// Empty in a leaf committee, which has only one lane.
    random: Vec<&'a Claim>,
}

/// A finished report, and the points that its signatures stand for.
pub(crate) struct Selected {
    pub(crate) report: Report,
    pub(crate) signatures: Vec<Proven>,
}

impl Post {
    pub(crate) fn new(
        tree: &Tree,
        committee: CommitteeId,
        seats: SeatBits,
        rng: &mut impl Rng,
    ) -> Self {
        let mut child = |id| Child {
            inbox: Inbox::new(tree, id),
            draws: seats.iter().map(|_| Draw::new(tree, rng)).collect(),
        };
        let heard = match committee.level {
            0 => Heard::Leaf(LeafInbox::default()),
            _ => Heard::Internal(
                tree.shape()
                    .get_children(committee)
                    .map(|id| (id, child(id)))
                    .collect(),
            ),
        };
        Self {
            committee,
            seats,
            heard,
        }
    }

    /// The claims that any of the seats means to forward. The largest come first and alone: checking
    /// them discredits most false senders, whose random lanes then need no check.
    pub(crate) fn chosen(&self, policy: &Policy) -> Vec<&Claim> {
        let choices = self
            .choose(policy)
            .into_iter()
            .flat_map(|(_, choices)| choices);
        let (largest, random): (Vec<_>, Vec<_>) = choices
            .map(|choice| (choice.largest, choice.random))
            .unzip();
        if largest
            .iter()
            .flatten()
            .all(|claim| claim.verified().is_some())
        {
            random.concat()
        } else {
            largest.concat()
        }
    }

    pub(crate) fn inboxes(&self) -> impl Iterator<Item = (CommitteeId, &Inbox)> {
        let children = match &self.heard {
            Heard::Leaf(_) => None,
            Heard::Internal(children) => Some(children),
        };
        children
            .into_iter()
            .flatten()
            .map(|(id, child)| (*id, &child.inbox))
    }

    pub(crate) fn leaf_inbox(&mut self) -> Option<&mut LeafInbox> {
        match &mut self.heard {
            Heard::Leaf(inbox) => Some(inbox),
            Heard::Internal(_) => None,
        }
    }

    pub(crate) fn is_complete(&self, tree: &Tree) -> bool {
        match &self.heard {
            Heard::Leaf(inbox) => inbox.is_complete(tree, self.committee),
            Heard::Internal(children) => {
                children.values().all(|child| child.inbox.is_complete(tree))
            }
        }
    }

    /// The forwarding rule, applied to the claims that are not refuted.
    fn choose(&self, policy: &Policy) -> Vec<(SeatBits, Vec<Choice<'_>>)> {
        let is_known = |data: &VoteData| policy.known.contains(data);
        match &self.heard {
            Heard::Leaf(inbox) => {
                let choice = |data| Choice {
                    data,
                    largest: inbox.votes(&data).collect(),
                    random: Vec::new(),
                };
                vec![(
                    self.seats,
                    choose_data(inbox.weights(), is_known)
                        .into_iter()
                        .map(choice)
                        .collect(),
                )]
            }
            Heard::Internal(children) => {
                let chosen = choose_data(
                    children.values().flat_map(|child| child.inbox.weights()),
                    is_known,
                );
                let largest_of = |data: VoteData| -> (_, Vec<_>) {
                    (
                        data,
                        children
                            .values()
                            .filter_map(|child| Some((child, child.inbox.largest(&data)?)))
                            .collect(),
                    )
                };
                let chosen: Vec<_> = chosen.into_iter().map(largest_of).collect();
                let of_seat = |(draw, seat)| {
                    let choices = chosen.iter().map(|(data, largest)| Choice {
                        data: *data,
                        largest: largest.iter().map(|(_, claim)| *claim).collect(),
                        random: largest
                            .iter()
                            .map(|(child, claim)| child.random(claim, draw, policy.rule))
                            .collect(),
                    });
                    (SeatBits::from_iter([seat]), choices.collect())
                };
                self.seats.iter().enumerate().map(of_seat).collect()
            }
        }
    }

    /// Builds the reports, once every chosen claim is verified.
    pub(crate) fn select(&self, keyed: &KeyedTree, policy: &Policy) -> Vec<Selected> {
        let mut distinct: Vec<(SeatBits, Vec<Choice<'_>>)> = Vec::new();
        for (seats, mut choices) in self.choose(policy) {
            choices.iter_mut().for_each(Choice::replace_subsets);
            let same = |other: &[Choice<'_>]| {
                other
                    .iter()
                    .zip(&choices)
                    .all(|(a, b)| same_claims(&a.random, &b.random))
            };
            match distinct.iter_mut().find(|(_, other)| same(other)) {
                Some((senders, _)) => *senders = senders.union(seats),
                None => distinct.push((seats, choices)),
            }
        }
        distinct
            .into_iter()
            .map(|(seats, choices)| self.report(keyed, seats, &choices))
            .collect()
    }

    fn report(&self, keyed: &KeyedTree, seats: SeatBits, choices: &[Choice<'_>]) -> Selected {
        let tree = keyed.tree();
        let mut signatures = Vec::new();
        let mut combine = |claims: &[&Claim]| {
            let parts: Vec<Verified<'_>> =
                claims.iter().filter_map(|claim| claim.verified()).collect();
            let signature = keyed.aggregate(parts.iter().map(|part| part.signature));
            signatures.push(signature);
            Aggregate {
                positions: self.join_positions(tree, &parts),
                signature: signature.to_bytes(),
            }
        };
        let lanes = |Choice {
                         data,
                         largest,
                         random,
                     }: &Choice<'_>| Lanes {
            data: *data,
            largest: combine(largest),
            random: (!random.is_empty() && !same_claims(largest, random)).then(|| combine(random)),
        };
        let votes = choices.iter().map(lanes).collect();
        let report = Report {
            slot: tree.slot(),
            committee: self.committee,
            seats,
            proofs: Vec::new(),
            votes,
        };
        Selected { report, signatures }
    }

    fn join_positions(&self, tree: &Tree, parts: &[Verified<'_>]) -> Positions {
        let span = tree.shape().get_span(self.committee);
        let mut joined = BitSet::empty(span.len());
        for Verified { claim, .. } in parts {
            let offset = tree
                .shape()
                .get_span(claim.committee)
                .start
                .saturating_sub(span.start);
            joined.union_at(offset, &claim.positions.0);
        }
        Positions(joined)
    }
}

impl Child {
    /// The random lane of the first sender in one seat's draw.
    fn random<'a>(&'a self, largest: &'a Claim, draw: usize, rule: Rule) -> &'a Claim {
        self.draws
            .get(draw)
            .and_then(|draw| self.inbox.drawn(largest, draw, rule).next())
            .unwrap_or(largest)
    }
}

impl Choice<'_> {
    /// A drawn aggregate that adds nobody to the largest gives way to it.
    fn replace_subsets(&mut self) {
        for (random, largest) in self.random.iter_mut().zip(&self.largest) {
            if random.positions.0.is_subset(&largest.positions.0) {
                *random = largest;
            }
        }
    }
}

fn same_claims(left: &[&Claim], right: &[&Claim]) -> bool {
    left.len() == right.len()
        && left
            .iter()
            .zip(right)
            .all(|(left, right)| std::ptr::eq(*left, *right))
}
