//! What a seat has heard from one child committee, and the rules for choosing from it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bitmap::BitSet;
use rand::Rng;
use rand::seq::SliceRandom;
use types::VoteData;

use crate::verifier::Claim;
use crate::{Aggregate, CommitteeId, Lanes, MAX_VOTE_DATA, REPRESENTATIVES, Refusal, Report, Seats, Tree};

/// A private, uniformly random order of a committee's seats. The first valid sender in it is a
/// uniform draw by seat. A draw among distinct aggregates would favour an attacker, since the
/// honest ones are equal.
pub(crate) struct Draw([u8; REPRESENTATIVES]);

impl Draw {
    pub(crate) fn new(rng: &mut impl Rng) -> Self {
        let mut seats = std::array::from_fn(|seat| seat as u8);
        seats.shuffle(rng);
        Self(seats)
    }
}

pub(crate) struct Inbox {
    answered: Seats,
    /// Each distinct aggregate once, however many seats sent it.
    claims: Vec<Claim>,
    answers: Vec<Answer>,
    /// For each bit of a weight, the positions whose weight has it. A claim is then weighed a word at a time.
    weight_bits: Vec<(u32, BitSet)>,
}

/// The lanes that some seats sent for one `VoteData`, as places in `claims`.
struct Answer {
    senders: Seats,
    largest: usize,
    random: usize,
}

impl Inbox {
    pub(crate) fn new(tree: &Tree, child: CommitteeId) -> Self {
        Self {
            answered: Seats::default(),
            claims: Vec::new(),
            answers: Vec::new(),
            weight_bits: tree.weight_bits(child),
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.answered == Seats::ALL
    }

    pub(crate) fn accept(&mut self, tree: &Tree, report: Report) -> Result<(), Refusal> {
        check_form(tree, &report)?;
        if !self.answered.is_disjoint(report.seats) {
            return Err(Refusal::Repeated);
        }
        self.answered = self.answered.union(report.seats);
        for Lanes { data, largest, random } in report.votes {
            let largest = self.place_of(report.committee, data, largest);
            let random = random.map_or(largest, |random| self.place_of(report.committee, data, random));
            self.answers.push(Answer { senders: report.seats, largest, random });
        }
        Ok(())
    }

    fn place_of(&mut self, committee: CommitteeId, data: VoteData, votes: Aggregate) -> usize {
        self.position(&data, &votes).unwrap_or_else(|| {
            let weight = self
                .weight_bits
                .iter()
                .map(|(bit, has_it)| (votes.positions.0.overlap(has_it) as u64) << bit)
                .sum();
            self.claims.push(Claim::new(committee, data, votes.positions, weight, vec![votes.signature]));
            self.claims.len() - 1
        })
    }

    fn position(&self, data: &VoteData, votes: &Aggregate) -> Option<usize> {
        let same = |claim: &Claim| {
            claim.parts == [votes.signature] && claim.data == *data && claim.positions == votes.positions
        };
        self.claims.iter().position(same)
    }

    pub(crate) fn find(&self, data: &VoteData, votes: &Aggregate) -> Option<&Claim> {
        self.claims.get(self.position(data, votes)?)
    }

    pub(crate) fn claims(&self) -> &[Claim] {
        &self.claims
    }

    /// The senders, with their largest and random lane. One false lane discredits the other.
    fn standing(&self) -> impl Iterator<Item = (Seats, [&Claim; 2])> {
        let answers = self
            .answers
            .iter()
            .filter_map(|it| Some((it.senders, [self.claims.get(it.largest)?, self.claims.get(it.random)?])));
        answers.filter(|(_, lanes)| !lanes.iter().any(|claim| claim.is_refuted()))
    }

    /// Each standing sender's better lane, best first. Among equals, a verified one costs nothing more.
    pub(crate) fn contenders(&self, data: &VoteData) -> Vec<&Claim> {
        let rank = |claim: &&Claim| (Reverse(claim.weight), claim.verified().is_none());
        let best = self.standing().filter_map(|(_, lanes)| lanes.into_iter().min_by_key(rank));
        let mut contenders: Vec<_> = best.filter(|claim| claim.data == *data).collect();
        contenders.sort_by_key(rank);
        contenders
    }

    /// The claim with the most stake.
    pub(crate) fn largest(&self, data: &VoteData) -> Option<&Claim> {
        self.contenders(data).first().copied()
    }

    /// The standing senders' random lanes, in the order of the draw.
    pub(crate) fn drawn(&self, data: &VoteData, draw: &Draw) -> impl Iterator<Item = &Claim> {
        let (data, lanes_of) =
            (*data, |seat| self.standing().filter(move |(senders, _)| senders.contains(seat)));
        draw.0
            .into_iter()
            .flat_map(lanes_of)
            .map(|(_, [_, random])| random)
            .filter(move |claim| claim.data == data)
    }

    /// For each `VoteData`, the weight of its largest claim.
    pub(crate) fn weights(&self) -> BTreeMap<VoteData, u64> {
        let mut weights = BTreeMap::new();
        for claim in self.standing().flat_map(|(_, lanes)| lanes) {
            let weight = weights.entry(claim.data).or_default();
            *weight = claim.weight.max(*weight);
        }
        weights
    }
}

fn check_form(tree: &Tree, report: &Report) -> Result<(), Refusal> {
    if report.slot != tree.slot() {
        return Err(Refusal::WrongSlot(report.slot));
    }
    if report.seats.is_empty() {
        return Err(Refusal::NoSeats);
    }
    for (number, lanes) in report.votes.iter().enumerate() {
        if number >= MAX_VOTE_DATA
            || report.votes.iter().take(number).any(|earlier| earlier.data == lanes.data)
        {
            return Err(Refusal::TooMuchData);
        }
        for votes in [&lanes.largest].into_iter().chain(&lanes.random) {
            Claim::check_form(tree, report.committee, &lanes.data, votes)?;
        }
    }
    Ok(())
}

/// The `VoteData` worth forwarding: the heaviest, then the known ones by weight, then the rest.
/// So junk can displace neither the heaviest nor votes for a block that the seat's node has.
pub(crate) fn choose_data(
    weights: impl Iterator<Item = (VoteData, u64)>,
    is_known: impl Fn(&VoteData) -> bool,
) -> Vec<VoteData> {
    let mut totals: BTreeMap<VoteData, u64> = BTreeMap::new();
    weights.for_each(|(data, weight)| *totals.entry(data).or_default() += weight);
    let mut ranked: Vec<_> = totals.into_iter().collect();
    ranked.sort_by_key(|(_, weight)| Reverse(*weight));
    if let Some((_heaviest, rest)) = ranked.split_first_mut() {
        rest.sort_by_key(|(data, _)| !is_known(data));
    }
    ranked.into_iter().map(|(data, _)| data).take(MAX_VOTE_DATA).collect()
}
