//! The keys of claims, summed with as few additions as can be found.

use bitmap::BitSet;
use bls::KeySum;
use rayon::prelude::*;

use crate::verifier::Claim;
use crate::vetting::Vetting;
use crate::{CommitteeId, KeyedTree, REPRESENTATIVES};

/// Claims that can share one pass over the keys: a position's class is a byte, with a bit for each.
const MAX_SHARING: usize = 8;
/// Below this many positions per class, combining the classes costs more than sharing saves.
const MIN_CLASS_SIZE: usize = 32;

impl KeyedTree {
    /// Makes the key sums for these committees now, so that they are not made against a deadline.
    pub(crate) fn prepare(&self, committees: impl Iterator<Item = CommitteeId>) {
        if self.scheme.is_none() {
            committees
                .collect::<Vec<_>>()
                .into_par_iter()
                .for_each(|committee| _ = self.sum_under(committee));
        }
    }

    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    fn sum_under(&self, committee: CommitteeId) -> Option<KeySum> {
        let cell = self.sums.get(committee)?;
        // Not `get_or_init`: it would block a rayon thread that has stolen a job needing this sum.
        if let Some(sum) = cell.get() {
            return *sum;
        }
        let sum = if committee.level == 0 {
            self.sum_at(committee, 0..self.tree().shape().get_span(committee).len())
        } else {
            let children: Vec<_> = self.tree().shape().get_children(committee).collect();
            children
                .into_par_iter()
                .map(|child| self.sum_under(child))
                .try_reduce(KeySum::default, |a, b| Some(a + b))
        };
        *cell.get_or_init(|| sum)
    }

    fn sum_at(
        &self,
        committee: CommitteeId,
        positions: impl Iterator<Item = usize>,
    ) -> Option<KeySum> {
        self.keys
            .sum(
                self.tree()
                    .members_at(committee, positions)
                    .map(|member| member.index as usize),
            )
            .ok()
    }

    /// Adds the signers or subtracts the absentees, whichever are fewer.
    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    pub(crate) fn key_of(&self, committee: CommitteeId, signers: &BitSet) -> Option<KeySum> {
        if is_sparse(signers) {
            return self.sum_at(committee, signers.iter());
        }
        Some(self.sum_under(committee)? - self.sum_at(committee, signers.absent())?)
    }

    /// Gives a key to each claim that is due, and to those likely ones that can share its pass.
    pub(crate) fn assign_keys(&self, Vetting { due, likely, all }: &Vetting<'_>) {
        for claim in due.iter().filter(|claim| claim.key.get().is_none()) {
            let sharing = far_apart(claim, due.iter().chain(likely).copied(), all);
            if self.assign_by_class(&sharing).is_none() {
                _ = claim.key.set(self.key_from_nearest(claim, all));
            }
        }
    }

    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    fn key_from_nearest(&self, claim: &Claim, all: &[Claim]) -> Option<KeySum> {
        let signers = &claim.positions.0;
        let Some((_, base, key)) = nearest(signers, all) else {
            return self.key_of(claim.committee, signers);
        };
        let added = self.sum_at(claim.committee, signers.difference(base).iter())?;
        let removed = self.sum_at(claim.committee, base.difference(signers).iter())?;
        Some(key + added - removed)
    }

    /// Sorts the positions into classes by the claims in whose minority they are, and sums each class
    /// once. That takes at most one addition per position, however many claims there are. Each claim
    /// comes with what it would cost alone. `None` if sharing saves nothing, or a key is missing.
    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    fn assign_by_class(&self, claims: &[(&Claim, usize)]) -> Option<()> {
        let [
            (
                Claim {
                    committee,
                    positions,
                    ..
                },
                _,
            ),
            _,
            ..,
        ] = claims
        else {
            return None;
        };
        let mut classes = vec![0u8; positions.0.len()];
        for (bit, (claim, _)) in claims.iter().enumerate() {
            let signers = &claim.positions.0;
            let mut mark =
                |position: usize| classes.get_mut(position).map(|class| *class |= 1 << bit);
            match is_sparse(signers) {
                true => signers.iter().try_for_each(&mut mark)?,
                false => signers.absent().try_for_each(&mut mark)?,
            }
        }
        if classes.iter().filter(|class| **class != 0).count()
            >= claims.iter().map(|(_, alone)| alone).sum()
        {
            return None;
        }
        let mut members = vec![Vec::new(); 1 << claims.len()];
        for (position, class) in classes
            .into_iter()
            .enumerate()
            .filter(|(_, class)| *class != 0)
        {
            members.get_mut(usize::from(class))?.push(position);
        }
        let mut sums: Vec<_> = members
            .into_par_iter()
            .map(|class| self.sum_at(*committee, class.into_iter()))
            .collect::<Option<_>>()?;
        // The upper half of the classes has the last claim's bit. Folding it onto the lower half drops that bit.
        for (claim, _) in claims.iter().rev() {
            let upper = sums.split_off(sums.len() / 2);
            let minority = upper
                .iter()
                .fold(KeySum::default(), |total, sum| total + *sum);
            let key = if is_sparse(&claim.positions.0) {
                minority
            } else {
                self.sum_under(*committee)? - minority
            };
            _ = claim.key.set(Some(key));
            sums.iter_mut()
                .zip(upper)
                .for_each(|(lower, upper)| *lower = *lower + upper);
        }
        Some(())
    }
}

fn is_sparse(signers: &BitSet) -> bool {
    signers.count() <= signers.len() / 2
}

/// The cost of a sum that starts from nobody or from everyone.
pub(crate) fn additions(signers: &BitSet) -> usize {
    signers
        .count()
        .min(signers.len().saturating_sub(signers.count()))
}

/// The distance, signers and key of the claim that is the best start, if that beats nobody and everyone.
fn nearest<'a>(signers: &BitSet, all: &'a [Claim]) -> Option<(usize, &'a BitSet, KeySum)> {
    let starts = all
        .iter()
        .filter_map(|other| Some((&other.positions.0, (*other.key.get()?)?)));
    let nearest = starts
        .map(|(base, key)| (signers.distance(base), base, key))
        .min_by_key(|near| near.0);
    nearest.filter(|(distance, ..)| *distance < additions(signers))
}

/// The claim and those others that have no good start, not even in each other, with what each would cost
/// alone. Honest claims for one `VoteData` lie close together, so they take one place between them.
fn far_apart<'a>(
    claim: &'a Claim,
    others: impl Iterator<Item = &'a Claim>,
    all: &[Claim],
) -> Vec<(&'a Claim, usize)> {
    let len = claim.positions.0.len();
    let room = MAX_SHARING.min((len / MIN_CLASS_SIZE).checked_ilog2().unwrap_or(0) as usize);
    let mut chosen: Vec<(&Claim, usize)> = Vec::new();
    for other in [claim]
        .into_iter()
        .chain(others)
        .filter(|other| other.key.get().is_none())
    {
        if chosen.len() >= room {
            break;
        }
        let signers = &other.positions.0;
        let start =
            nearest(signers, all).map_or_else(|| additions(signers), |(distance, ..)| distance);
        let alone = chosen
            .iter()
            .map(|(chosen, _)| signers.distance(&chosen.positions.0))
            .fold(start, usize::min);
        // Up to a seat's share of one pass, a claim is summed alone.
        if alone > len / REPRESENTATIVES {
            chosen.push((other, alone));
        } else if chosen.is_empty() {
            break;
        }
    }
    chosen
}
