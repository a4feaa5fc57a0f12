//! The proposer's seat: the parent of the top-level committees.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitmap::BitSet;
use bls::Signature;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;
use types::constants::MAX_VOTE_AGGREGATES;
use types::{SignatureBytes, VoteData};

use crate::inbox::{Draw, Inbox, choose_data};
use crate::verifier::{Claim, Verified, Verifier};
use crate::{CommitteeId, KeyedTree, Positions, Refusal, Report, Tree};

/// An aggregate whose signature has been checked, by validator index.
#[derive(Debug, Clone, PartialEq)]
pub struct VerifiedVotes {
    pub data: VoteData,
    pub signers: BitSet,
    pub signature: SignatureBytes,
}

/// What the chain already has for a `VoteData` that the block could include.
pub struct Included<'a> {
    /// The validators whose vote would add nothing.
    pub validators: &'a BitSet,
    /// Whether votes with this data can justify.
    pub matching: bool,
}

/// The aggregates worth including for one `VoteData`. Each adds validators to those before it.
#[derive(Debug, Clone)]
pub struct Offer {
    /// The largest first, unless the chain has it already, and then random lanes.
    pub aggregates: Vec<VerifiedVotes>,
    /// The weight that the first of them adds.
    pub gain: u64,
}

/// Holds one slot's top-level reports for as long as their votes can be included.
pub struct Packer {
    verifier: Verifier,
    inboxes: BTreeMap<CommitteeId, Inbox>,
    rng: StdRng,
}

impl Packer {
    /// Makes the key sums that it will need. `secret` seeds the order of the random lanes.
    pub fn new(tree: Arc<KeyedTree>, secret: [u8; 32]) -> Self {
        let shape = tree.tree().shape();
        let inboxes: BTreeMap<_, _> =
            shape.level(shape.top_level()).map(|id| (id, Inbox::new(tree.tree(), id))).collect();
        tree.prepare(inboxes.keys().copied());
        Self { verifier: Verifier::new(tree), inboxes, rng: StdRng::from_seed(secret) }
    }

    pub fn tree(&self) -> &Tree {
        self.verifier.tree.tree()
    }

    pub fn on_report(&mut self, report: Report) -> Result<(), Refusal> {
        let inbox = self.inboxes.get_mut(&report.committee).ok_or(Refusal::NotListening(report.committee))?;
        inbox.accept(self.verifier.tree.tree(), report)
    }

    /// The largest aggregate for each of the heaviest `VoteData` that pass `wanted`.
    pub fn largest(&mut self, wanted: impl Fn(&VoteData) -> bool) -> Vec<VerifiedVotes> {
        let chosen = self.settle_largest(|data| wanted(data).then_some(false));
        chosen.into_iter().map(|data| join(self.tree(), data, largest_claims(&self.inboxes, data))).collect()
    }

    /// What this slot's votes could add to a chain. `included` gives `None` for data that the
    /// block could not include.
    pub fn offers<'a>(&mut self, included: impl Fn(&VoteData) -> Option<Included<'a>>) -> Vec<Offer> {
        let chosen = self.settle_largest(|data| included(data).map(|included| included.matching));
        chosen.into_iter().filter_map(|data| self.offer(data, included(&data)?.validators)).collect()
    }

    /// Chooses among the data for which `standing` is some answer to whether it is known.
    fn settle_largest(&mut self, standing: impl Fn(&VoteData) -> Option<bool>) -> Vec<VoteData> {
        let inboxes = &self.inboxes;
        let choose = || {
            let weights =
                inboxes.values().flat_map(Inbox::weights).filter(|(data, _)| standing(data).is_some());
            choose_data(weights, |data| standing(data) == Some(true))
        };
        self.verifier.settle(
            |child| inboxes.get(&child),
            || choose().into_iter().flat_map(|data| largest_claims(inboxes, data)).collect(),
        );
        choose()
    }

    fn offer(&mut self, data: VoteData, included: &BitSet) -> Option<Offer> {
        let keyed = self.verifier.tree.clone();
        let tree = keyed.tree();
        let source = |((committee, inbox), draw): ((&CommitteeId, _), _)| {
            let missing =
                tree.positions_where(*committee, |validator| !included.contains(validator.as_usize()));
            Source { inbox, draw, missing }
        };
        let draws: Vec<_> = self.inboxes.iter().map(|entry| (entry, Draw::new(&mut self.rng))).collect();
        let mut sources: Vec<Source<'_>> = draws.into_par_iter().map(source).collect();

        let mut offer = Offer { aggregates: Vec::new(), gain: 0 };
        for round in 0..MAX_VOTE_AGGREGATES {
            let is_random = round > 0;
            self.verifier.settle(
                |child| self.inboxes.get(&child),
                || sources.iter().filter_map(|source| source.pick(&data, is_random)).collect(),
            );
            let picks: Vec<_> = sources.iter().map(|source| source.pick(&data, is_random)).collect();
            let gains: Vec<_> = sources
                .par_iter_mut()
                .zip(&picks)
                .filter_map(|(source, pick)| source.take(tree, (*pick)?))
                .collect();
            match (gains.is_empty(), is_random) {
                (true, true) => break,
                (true, false) => continue,
                (false, _) if offer.aggregates.is_empty() => offer.gain = gains.iter().sum(),
                (false, _) => {}
            }
            offer.aggregates.push(join(tree, data, picks.into_iter().flatten()));
        }
        (!offer.aggregates.is_empty()).then_some(offer)
    }
}

/// One top-level committee, while an offer is being made.
struct Source<'a> {
    inbox: &'a Inbox,
    draw: Draw,
    /// The validators that neither the chain nor the offer has yet.
    missing: Positions,
}

impl<'a> Source<'a> {
    /// With no random lane left that adds anyone, the largest fills in. That keeps the aggregate
    /// close to the one before it, and so its bitmap small.
    fn pick(&self, data: &VoteData, is_random: bool) -> Option<&'a Claim> {
        let adds = |claim: &&Claim| !claim.positions.0.is_disjoint(&self.missing.0);
        is_random
            .then(|| self.inbox.drawn(data, &self.draw).find(adds))
            .flatten()
            .or_else(|| self.inbox.largest(data))
    }

    /// The weight that the claim adds; `None` if it adds nobody.
    fn take(&mut self, tree: &Tree, claim: &Claim) -> Option<u64> {
        let added = Positions(self.missing.0.intersection(&claim.positions.0));
        self.missing.0 = self.missing.0.difference(&added.0);
        (!added.is_empty()).then(|| tree.weight_at(claim.committee, &added))
    }
}

fn largest_claims(inboxes: &BTreeMap<CommitteeId, Inbox>, data: VoteData) -> impl Iterator<Item = &Claim> {
    inboxes.values().filter_map(move |inbox| inbox.largest(&data))
}

/// Joins verified claims from different committees, and turns positions into validator indices.
fn join<'a>(tree: &Tree, data: VoteData, claims: impl Iterator<Item = &'a Claim>) -> VerifiedVotes {
    let parts: Vec<_> = claims.filter_map(Claim::verified).collect();
    let mark = |mut signers: BitSet, Verified { claim, .. }: &Verified<'_>| {
        tree.validators_at(claim.committee, &claim.positions)
            .for_each(|validator| signers.insert(validator.as_usize()));
        signers
    };
    let nobody = || BitSet::empty(tree.basis().index_limit());
    let unite = |mut left: BitSet, right: BitSet| {
        left.union_with(&right);
        left
    };
    VerifiedVotes {
        data,
        signers: parts.par_iter().fold(nobody, mark).reduce(nobody, unite),
        signature: Signature::aggregate(parts.iter().map(|part| part.signature)).to_bytes(),
    }
}
