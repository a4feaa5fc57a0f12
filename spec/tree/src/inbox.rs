//! What a seat has heard from one child committee, and the rules for choosing from it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::SliceRandom;
use types::VoteData;

use crate::verifier::Claim;
use crate::{Aggregate, CommitteeId, Lanes, MAX_VOTE_DATA, Refusal, Report, Rule, SeatBits, Tree};

/// A private, uniformly random order of a committee's seats. The first valid sender in it is a
/// uniform draw by seat. A draw among distinct aggregates would favour an attacker, since the
/// honest ones are equal.
pub(crate) struct Draw(Vec<u8>);

impl Draw {
    pub(crate) fn new(tree: &Tree, rng: &mut impl Rng) -> Self {
        let mut seats: Vec<_> = (0..tree.basis().candidates())
            .map(|seat| seat as u8)
            .collect();
        seats.shuffle(rng);
        Self(seats)
    }
}

pub(crate) struct Inbox {
    answered: SeatBits,
    /// Each distinct aggregate once, however many seats sent it.
    claims: Vec<Claim>,
    senders: Vec<Sender>,
    /// For each seat that has answered, its place in `senders`.
    by_seat: Vec<Option<usize>>,
}

/// The seats that share one report.
struct Sender {
    seats: SeatBits,
    /// For each `VoteData`, the largest and the random lane, as places in `claims`.
    lanes: Vec<[usize; 2]>,
}

impl Inbox {
    pub(crate) fn new(tree: &Tree, child: CommitteeId) -> Self {
        // Made now, and not against a deadline.
        tree.weight_bits(child);
        Self {
            answered: SeatBits::default(),
            claims: Vec::new(),
            senders: Vec::new(),
            by_seat: vec![None; tree.basis().candidates()],
        }
    }

    /// With secret representatives this is never so: the seats that were not selected stay silent.
    pub(crate) fn is_complete(&self, tree: &Tree) -> bool {
        self.answered.count() == tree.basis().candidates()
    }

    pub(crate) fn check(&self, tree: &Tree, report: &Report) -> Result<(), Refusal> {
        tree.check_report(report)?;
        if self.answered.is_disjoint(report.seats) {
            Ok(())
        } else {
            Err(Refusal::Repeated)
        }
    }

    pub(crate) fn accept(&mut self, tree: &Tree, report: Report) -> Result<(), Refusal> {
        self.check(tree, &report)?;
        self.answered = self.answered.union(report.seats);
        for seat in report.seats.iter() {
            if let Some(place) = self.by_seat.get_mut(usize::from(seat)) {
                *place = Some(self.senders.len());
            }
        }
        let places = |Lanes {
                          data,
                          largest,
                          random,
                      }| {
            let largest = self.place_of(tree, report.committee, data, largest);
            [
                largest,
                random.map_or(largest, |random| {
                    self.place_of(tree, report.committee, data, random)
                }),
            ]
        };
        let lanes = report.votes.into_iter().map(places).collect();
        self.senders.push(Sender {
            seats: report.seats,
            lanes,
        });
        Ok(())
    }

    fn place_of(
        &mut self,
        tree: &Tree,
        committee: CommitteeId,
        data: VoteData,
        votes: Aggregate,
    ) -> usize {
        self.position(&data, &votes).unwrap_or_else(|| {
            let weight = tree.weight_at(committee, &votes.positions);
            let place = self.claims.len();
            self.claims.push(Claim::new(
                committee,
                data,
                votes.positions,
                weight,
                vec![votes.signature],
            ));
            place
        })
    }

    fn position(&self, data: &VoteData, votes: &Aggregate) -> Option<usize> {
        let same = |claim: &Claim| {
            claim.parts == [votes.signature]
                && claim.data == *data
                && claim.positions == votes.positions
        };
        self.claims.iter().position(same)
    }

    pub(crate) fn find(&self, data: &VoteData, votes: &Aggregate) -> Option<&Claim> {
        self.claims.get(self.position(data, votes)?)
    }

    pub(crate) fn claims(&self) -> &[Claim] {
        &self.claims
    }

    /// For each report, the largest and random lanes that stand.
    pub(crate) fn reports(&self) -> impl Iterator<Item = impl Iterator<Item = [&Claim; 2]>> {
        self.senders.iter().map(|sender| self.lanes_of(sender))
    }

    fn standing(&self) -> impl Iterator<Item = (SeatBits, [&Claim; 2])> {
        self.senders
            .iter()
            .flat_map(|sender| self.lanes_of(sender).map(|lanes| (sender.seats, lanes)))
    }

    /// An honest seat forwards only what it has verified. So after one false claim, nothing more of a
    /// report is checked, and only what has been found true still stands.
    fn lanes_of<'a>(&'a self, sender: &'a Sender) -> impl Iterator<Item = [&'a Claim; 2]> {
        let all = || {
            let claims = |[largest, random]: &[usize; 2]| {
                Some([self.claims.get(*largest)?, self.claims.get(*random)?])
            };
            sender.lanes.iter().filter_map(claims)
        };
        let is_forger = all().flatten().any(Claim::is_refuted);
        all()
            .filter(move |lanes| !is_forger || lanes.iter().all(|claim| claim.verified().is_some()))
    }

    /// The claim with the most stake.
    pub(crate) fn largest(&self, data: &VoteData) -> Option<&Claim> {
        self.reports()
            .flatten()
            .flatten()
            .filter(|claim| claim.data == *data)
            .min_by_key(rank)
    }

    /// The standing senders' random lanes, in the order of the draw.
    pub(crate) fn drawn<'a, 'b>(
        &'a self,
        largest: &Claim,
        draw: &'b Draw,
        rule: Rule,
    ) -> impl Iterator<Item = &'a Claim> + use<'a, 'b> {
        let left_out = match rule {
            Rule::Paper if largest.committee.level == 0 => {
                let sent_it = self
                    .standing()
                    .find(|(_, [claim, _])| std::ptr::eq(*claim, largest));
                sent_it.and_then(|(senders, _)| senders.iter().next())
            }
            _ => None,
        };
        let seats = draw
            .0
            .iter()
            .filter(move |seat| rule != Rule::LargestOnly && Some(**seat) != left_out);
        let data = largest.data;
        seats.filter_map(move |seat| {
            let sender = self
                .senders
                .get((*self.by_seat.get(usize::from(*seat))?)?)?;
            self.lanes_of(sender)
                .map(|[_, random]| random)
                .find(|claim| claim.data == data)
        })
    }

    /// For each `VoteData`, the weight of its largest claim.
    pub(crate) fn weights(&self) -> Vec<(VoteData, u64)> {
        let mut weights: Vec<(VoteData, u64)> = Vec::new();
        for (_, [largest, random]) in self.standing() {
            let heavier = largest.weight.max(random.weight);
            match weights.iter_mut().find(|(data, _)| *data == largest.data) {
                Some((_, weight)) => *weight = heavier.max(*weight),
                None => weights.push((largest.data, heavier)),
            }
        }
        weights
    }
}

/// The heaviest comes first. Among equals, a verified one costs nothing more.
fn rank(claim: &&Claim) -> (Reverse<u64>, bool) {
    (Reverse(claim.weight), claim.verified().is_none())
}

/// The `VoteData` worth forwarding: the heaviest, then the known ones by weight, then the rest.
/// So junk can displace neither the heaviest nor votes for a block that the seat's node has.
pub(crate) fn choose_data(
    weights: impl Iterator<Item = (VoteData, u64)>,
    is_known: impl Fn(&VoteData) -> bool,
) -> Vec<VoteData> {
    let mut totals: BTreeMap<VoteData, u64> = BTreeMap::new();
    for (data, weight) in weights {
        totals
            .entry(data)
            .and_modify(|total| *total = total.saturating_add(weight))
            .or_insert(weight);
    }
    let mut ranked: Vec<_> = totals.into_iter().collect();
    ranked.sort_by_key(|(_, weight)| Reverse(*weight));
    if let Some((_heaviest, rest)) = ranked.split_first_mut() {
        rest.sort_by_key(|(data, _)| !is_known(data));
    }
    ranked
        .into_iter()
        .map(|(data, _)| data)
        .take(MAX_VOTE_DATA)
        .collect()
}
