//! The order in which one committee's claims are checked.
//!
//! A report's claims are checked one at a time, from the heaviest down, and its first false one ends
//! that. So a forger costs one pairing check, and it is known beforehand which claim of each report
//! comes next. Those claims can share one pass over the keys, whichever `VoteData` they are for.

use std::cmp::Reverse;

use types::VoteData;

use crate::inbox::Inbox;
use crate::verifier::Claim;

/// One round of checks for one committee.
pub(crate) struct Vetting<'a> {
    /// The claims to check now.
    pub(crate) due: Vec<&'a Claim>,
    /// The claims that may be checked later, likeliest first.
    pub(crate) likely: Vec<&'a Claim>,
    /// All of the committee's claims. A key sum can start from any that has one.
    pub(crate) all: &'a [Claim],
}

impl<'a> Vetting<'a> {
    /// `chosen` are the unchecked claims that a choice rests on, heaviest first. Bundles have no inbox.
    /// `has_forger` is whether this choice has already met a false claim in the committee.
    pub(crate) fn new(
        inbox: Option<&'a Inbox>,
        chosen: &[&'a Claim],
        wanted: impl Fn(&VoteData) -> bool,
        has_forger: bool,
    ) -> Self {
        let Some(inbox) = inbox else {
            return Self {
                due: chosen.to_vec(),
                likely: Vec::new(),
                all: &[],
            };
        };
        let verified: Vec<_> = inbox
            .claims()
            .iter()
            .filter(|claim| claim.verified().is_some())
            .collect();
        let contends = |claim: &&Claim| {
            let beats = |other: &&Claim| other.weight < claim.weight || other.data != claim.data;
            claim.is_open() && verified.iter().all(beats) && wanted(&claim.data)
        };
        // Of each report, the heaviest claim that may yet be the largest for its data, and the next for other data.
        let two_boldest = |lanes| {
            let mut claims: Vec<&Claim> = Iterator::flatten(lanes).filter(contends).collect();
            claims.sort_by_key(|claim| Reverse(claim.weight));
            claims.dedup_by_key(|claim| claim.data);
            (claims.first().copied(), claims.get(1).copied())
        };
        let (boldest, runners_up): (Vec<_>, Vec<_>) = inbox.reports().map(two_boldest).unzip();
        let due = one_for_each_report(inbox, chosen, &boldest);

        let mut likely = Vec::new();
        if due.iter().any(contends) {
            for mut claims in [boldest, runners_up] {
                claims.sort_by_key(|claim| Reverse(claim.map(|claim| claim.weight)));
                likely.extend(claims.into_iter().flatten());
            }
        } else if has_forger {
            // The draw is private, so its first lane is mostly true, and then no other is needed.
            let random = inbox.reports().flatten().map(|[_, random]| random);
            likely.extend(random.filter(|claim| due.iter().any(|due| due.data == claim.data)));
        }
        likely.extend(chosen);
        Self {
            due,
            likely,
            all: inbox.claims(),
        }
    }
}

/// For each report that has a chosen claim, the claim whose turn it is. The heaviest always gives one.
fn one_for_each_report<'a>(
    inbox: &'a Inbox,
    chosen: &[&'a Claim],
    boldest: &[Option<&'a Claim>],
) -> Vec<&'a Claim> {
    let mut due: Vec<(Option<usize>, &Claim)> = Vec::new();
    for &claim in chosen {
        let report = inbox
            .reports()
            .position(|lanes| lanes.flatten().any(|lane| lane.place() == claim.place()));
        let bolder = report
            .and_then(|report| *boldest.get(report)?)
            .filter(|bolder| bolder.weight > claim.weight && bolder.data != claim.data);
        // If that rival is true, the bolder claim needs no check.
        let waits = bolder.is_some_and(|bolder| {
            chosen
                .iter()
                .any(|rival| rival.data == bolder.data && rival.weight >= bolder.weight)
        });
        let next = bolder.unwrap_or(claim);
        if !waits
            && due
                .iter()
                .all(|(other, taken)| *other != report && taken.place() != next.place())
        {
            due.push((report, next));
        }
    }
    due.into_iter().map(|(_, claim)| claim).collect()
}
