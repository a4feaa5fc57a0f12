//! The proposer's seat: the parent of the top-level committees.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitmap::BitSet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;
use types::{SignatureBytes, SlotCheckpoint, VoteData};

use crate::inbox::{Draw, Inbox, choose_data};
use crate::key_sums::additions;
use crate::verifier::{Claim, Verifier};
use crate::{CommitteeId, KeyedTree, Positions, Refusal, Report, Rule};

/// An aggregate whose signature has been checked, by validator index.
#[derive(Debug, Clone, PartialEq)]
pub struct VerifiedVotes {
    pub data: VoteData,
    pub signers: BitSet,
    pub signature: SignatureBytes,
}

/// Holds one slot's top-level reports for as long as their votes can be included.
pub struct Packer {
    verifier: Verifier,
    inboxes: BTreeMap<CommitteeId, Inbox>,
    expected: BTreeSet<VoteData>,
    has_block: bool,
    is_undisputed: bool,
    pub(crate) rng: StdRng,
}

/// How far one block has got with the votes for one `VoteData`.
pub(crate) struct Offer {
    data: VoteData,
    /// One for each top-level committee.
    sources: Vec<Source>,
    /// The signers of the lane taken last.
    latest: Option<BitSet>,
}

struct Source {
    draw: Draw,
    /// The validators that neither the chain nor the lanes taken so far have.
    missing: BitSet,
    /// This committee's part of the lane taken last.
    latest: BitSet,
}

/// Which aggregate of each top-level committee goes in a lane.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Largest,
    /// The first drawn that adds a validator, or under the paper's rule just the first. Where there
    /// is none, or it is a subset of the largest, the largest takes its place.
    Random(Rule),
}

impl Packer {
    /// Makes the key sums that it will need. `secret` seeds the order of the random lanes.
    pub fn new(tree: Arc<KeyedTree>, secret: [u8; 32]) -> Self {
        let shape = tree.tree().shape();
        let inboxes: BTreeMap<_, _> = shape
            .get_committees(shape.top_level())
            .map(|id| (id, Inbox::new(tree.tree(), id)))
            .collect();
        tree.prepare(inboxes.keys().copied());
        Self {
            verifier: Verifier::new(tree),
            inboxes,
            expected: BTreeSet::new(),
            has_block: false,
            is_undisputed: false,
            rng: StdRng::from_seed(secret),
        }
    }

    pub fn keyed_tree(&self) -> &KeyedTree {
        &self.verifier.tree
    }

    /// Notes that honest validators may have voted for `data`. Such votes get block space before others.
    pub fn expect(&mut self, data: VoteData) {
        self.expected.insert(data);
    }

    /// Expects the vote for the slot's block, and no other if it came so early that it `is_undisputed`.
    /// Only the first block counts, so that a proposer cannot add expected votes by equivocating.
    pub fn expect_block(&mut self, data: VoteData, is_undisputed: bool) {
        if !std::mem::replace(&mut self.has_block, true) {
            self.is_undisputed = is_undisputed;
            self.expected.retain(|_| !is_undisputed);
            self.expected.insert(data);
        }
    }

    /// Expects the rival heads of the slot before again, unless one has a majority. Until then, votes
    /// that an attacker holds back can tip some honest validators to any of them.
    pub fn expect_rivals(&mut self, previous: &mut Self) {
        let rivals = previous.expected.clone();
        let total = previous.keyed_tree().tree().basis().lottery.total();
        let mut has_majority = |data: &VoteData| {
            let offer = previous.offer(*data, &BitSet::default());
            previous.gain(&offer) > total / 2
        };
        if !self.is_undisputed && rivals.len() > 1 && !rivals.iter().any(&mut has_majority) {
            let slot = self.keyed_tree().tree().slot();
            let again = |data: VoteData| VoteData {
                target: SlotCheckpoint {
                    slot,
                    ..data.target
                },
                ..data
            };
            self.expected.extend(rivals.into_iter().map(again));
        }
    }

    pub fn on_report(&mut self, report: Report) -> Result<(), Refusal> {
        let inbox = self
            .inboxes
            .get_mut(&report.committee)
            .ok_or(Refusal::NotListening(report.committee))?;
        inbox.accept(self.verifier.tree.tree(), report)
    }

    /// The largest aggregate for each of the heaviest `VoteData` that pass `wanted`.
    pub fn largest(&mut self, wanted: impl Fn(&VoteData) -> bool) -> Vec<VerifiedVotes> {
        let chosen = self.heaviest(wanted).into_iter();
        let largest = |data| {
            let mut offer = self.offer(data, &BitSet::default());
            self.take(&mut offer, Lane::Largest)
        };
        chosen.filter_map(largest).collect()
    }

    pub(crate) fn is_expected(&self, data: &VoteData) -> bool {
        self.expected.contains(data)
    }

    /// The key additions that the claims found false so far would have taken, each by itself.
    pub(crate) fn wasted(&self) -> usize {
        let refuted = self
            .inboxes
            .values()
            .flat_map(Inbox::claims)
            .filter(|claim| claim.is_refuted());
        refuted.map(|claim| additions(&claim.positions.0)).sum()
    }

    /// Every `VoteData` that a report claims votes for, truly or not.
    pub(crate) fn claimed(&self) -> BTreeSet<VoteData> {
        self.inboxes
            .values()
            .flat_map(|inbox| inbox.weights())
            .map(|(data, _)| data)
            .collect()
    }

    /// The few heaviest `VoteData` that pass `wanted`, by their verified weights.
    pub(crate) fn heaviest(&mut self, wanted: impl Fn(&VoteData) -> bool) -> Vec<VoteData> {
        let inboxes = &self.inboxes;
        let expected = &self.expected;
        let choose = || {
            let weights = inboxes
                .values()
                .flat_map(Inbox::weights)
                .filter(|(data, _)| wanted(data));
            choose_data(weights, |data| expected.contains(data))
        };
        let largest = |data| {
            inboxes
                .values()
                .filter_map(move |inbox| inbox.largest(&data))
        };
        self.verifier.settle(
            |child| inboxes.get(&child),
            &wanted,
            || choose().into_iter().flat_map(largest).collect(),
        );
        choose()
    }

    /// `included` are the validators whose vote for `data` would add nothing.
    pub(crate) fn offer(&mut self, data: VoteData, included: &BitSet) -> Offer {
        let tree = self.verifier.tree.tree();
        let is_untouched = included.is_empty();
        let source = |(committee, draw)| {
            let missing = match is_untouched {
                true => BitSet::full(tree.shape().get_span(committee).len()),
                false => {
                    tree.positions_where(committee, |validator| {
                        !included.contains(validator.as_usize())
                    })
                    .0
                }
            };
            Source {
                draw,
                latest: BitSet::empty(missing.len()),
                missing,
            }
        };
        let draws: Vec<_> = self
            .inboxes
            .keys()
            .map(|committee| (*committee, Draw::new(tree, &mut self.rng)))
            .collect();
        Offer {
            data,
            sources: draws.into_par_iter().map(source).collect(),
            latest: None,
        }
    }

    /// The weight that the offer's largest lane would add.
    pub(crate) fn gain(&mut self, offer: &Offer) -> u64 {
        let tree = self.verifier.tree.tree().clone();
        let picks = pick(&mut self.verifier, &self.inboxes, offer, Lane::Largest);
        let gain = |(source, claim): (&Source, Option<&Claim>)| {
            Some(tree.weight_at(
                claim?.committee,
                &Positions(source.missing.intersection(&claim?.positions.0)),
            ))
        };
        offer.sources.iter().zip(picks).filter_map(gain).sum()
    }

    /// The offer's next lane; `None` if it would add nobody.
    pub(crate) fn take(&mut self, offer: &mut Offer, lane: Lane) -> Option<VerifiedVotes> {
        let keyed = self.verifier.tree.clone();
        let tree = keyed.tree();
        let picks = pick(&mut self.verifier, &self.inboxes, offer, lane);
        if !offer
            .sources
            .iter()
            .zip(&picks)
            .any(|(source, claim)| claim.is_some_and(|claim| source.adds(claim)))
        {
            return None;
        }
        // Positions become validator indices one by one, so this starts from a set that is close.
        let everyone = &tree.basis().everyone;
        let count: usize = picks
            .iter()
            .flatten()
            .map(|claim| claim.positions.0.count())
            .sum();
        let mut signers = match offer.latest.take() {
            Some(latest) => latest,
            None if count <= everyone.count() / 2 => BitSet::empty(everyone.len()),
            None => {
                offer
                    .sources
                    .iter_mut()
                    .for_each(|source| source.latest = BitSet::full(source.latest.len()));
                everyone.clone()
            }
        };
        for ((source, claim), committee) in offer
            .sources
            .iter_mut()
            .zip(&picks)
            .zip(self.inboxes.keys())
        {
            let part = claim.map_or_else(
                || BitSet::empty(source.latest.len()),
                |claim| claim.positions.0.clone(),
            );
            let changed = part.symmetric_difference(&source.latest);
            tree.members_at(*committee, changed.iter())
                .for_each(|member| signers.toggle(member.index as usize));
            (source.missing, source.latest) = (source.missing.difference(&part), part);
        }
        offer.latest = Some(signers.clone());
        let parts = picks
            .iter()
            .flatten()
            .filter_map(|claim| Some(claim.verified()?.signature));
        Some(VerifiedVotes {
            data: offer.data,
            signers,
            signature: keyed.aggregate(parts).to_bytes(),
        })
    }
}

impl Source {
    fn adds(&self, claim: &Claim) -> bool {
        !claim.positions.0.is_disjoint(&self.missing)
    }

    fn pick<'a>(&self, inbox: &'a Inbox, data: &VoteData, lane: Lane) -> Option<&'a Claim> {
        let largest = inbox.largest(data)?;
        let Lane::Random(rule) = lane else {
            return Some(largest);
        };
        let drawn = match rule {
            Rule::Full => inbox
                .drawn(largest, &self.draw, rule)
                .find(|claim| self.adds(claim)),
            _ => inbox.drawn(largest, &self.draw, rule).next(),
        };
        drawn
            .filter(|drawn| !drawn.positions.0.is_subset(&largest.positions.0))
            .or(Some(largest))
    }
}

/// A verified claim from each committee that has one.
fn pick<'a>(
    verifier: &mut Verifier,
    inboxes: &'a BTreeMap<CommitteeId, Inbox>,
    offer: &Offer,
    lane: Lane,
) -> Vec<Option<&'a Claim>> {
    let picks = || {
        offer
            .sources
            .iter()
            .zip(inboxes.values())
            .map(|(source, inbox)| source.pick(inbox, &offer.data, lane))
    };
    verifier.settle(
        |child| inboxes.get(&child),
        |data| *data == offer.data,
        || picks().flatten().collect(),
    );
    picks().collect()
}
