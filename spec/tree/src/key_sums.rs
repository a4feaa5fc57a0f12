//! The keys of claims, summed with as few additions as can be found.

use bitmap::BitSet;
use bls::KeySum;
use rayon::prelude::*;

use crate::verifier::Claim;
use crate::{CommitteeId, KeyedTree};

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

    #[allow(clippy::arithmetic_side_effects, reason = "curve points do not overflow")]
    fn sum_under(&self, committee: CommitteeId) -> Option<KeySum> {
        let cell = self.sums.get(committee)?;
        // Not `get_or_init`: it would block a rayon thread that has stolen a job needing this sum.
        if let Some(sum) = cell.get() {
            return *sum;
        }
        let sum = if committee.level == 0 {
            self.sum_at(committee, 0..self.tree().shape().span(committee).len())
        } else {
            let children: Vec<_> = self.tree().shape().children(committee).collect();
            children
                .into_par_iter()
                .map(|child| self.sum_under(child))
                .try_reduce(KeySum::default, |a, b| Some(a + b))
        };
        *cell.get_or_init(|| sum)
    }

    fn sum_at(&self, committee: CommitteeId, positions: impl Iterator<Item = usize>) -> Option<KeySum> {
        self.keys.sum(self.tree().members_at(committee, positions).map(|member| member.index as usize)).ok()
    }

    /// Adds the signers or subtracts the absentees, whichever are fewer.
    #[allow(clippy::arithmetic_side_effects, reason = "curve points do not overflow")]
    pub(crate) fn key_of(&self, committee: CommitteeId, signers: &BitSet) -> Option<KeySum> {
        if signers.count() <= signers.len() / 2 {
            return self.sum_at(committee, signers.iter());
        }
        Some(self.sum_under(committee)? - self.sum_at(committee, signers.absent())?)
    }

    /// Gives `claim` its key. `rivals` are the committee's other claims that may be needed, likeliest first.
    #[allow(clippy::arithmetic_side_effects, reason = "curve points do not overflow")]
    pub(crate) fn assign_key<'a>(
        &self,
        claim: &'a Claim,
        summed: impl Iterator<Item = &'a Claim>,
        rivals: impl FnOnce() -> Vec<&'a Claim>,
    ) {
        if claim.key.get().is_some() {
            return;
        }
        let (committee, signers) = (claim.committee, &claim.positions.0);
        let starts = summed.filter_map(|other| Some((&other.positions.0, (*other.key.get()?)?)));
        let nearest = starts.map(|(base, key)| (signers.distance(base), base, key)).min_by_key(|near| near.0);
        let key = match nearest {
            Some((distance, base, key)) if distance < additions(signers) => {
                let (added, removed) = (signers.difference(base), base.difference(signers));
                self.sum_at(committee, added.iter())
                    .zip(self.sum_at(committee, removed.iter()))
                    .map(|(added, removed)| key + added - removed)
            }
            _ if self.assign_by_class(&far_apart(claim, rivals())).is_some() => return,
            _ => self.key_of(committee, signers),
        };
        _ = claim.key.set(key);
    }

    /// Sorts the positions into classes by which claims lack them, and sums each class once. That
    /// takes at most one addition per position, however many claims there are.
    #[allow(clippy::arithmetic_side_effects, reason = "curve points do not overflow")]
    fn assign_by_class(&self, claims: &[&Claim]) -> Option<()> {
        let [Claim { committee, positions, .. }, _, ..] = claims else { return None };
        let mut classes = vec![0u8; positions.0.len()];
        for (bit, claim) in claims.iter().enumerate() {
            for position in claim.positions.0.absent() {
                *classes.get_mut(position)? |= 1 << bit;
            }
        }
        let mut members = vec![Vec::new(); 1 << claims.len()];
        for (position, class) in classes.into_iter().enumerate().filter(|(_, class)| *class != 0) {
            members.get_mut(usize::from(class))?.push(position);
        }
        let sums: Vec<_> = members
            .into_par_iter()
            .map(|class| self.sum_at(*committee, class.into_iter()))
            .collect::<Option<_>>()?;
        let everyone = self.sum_under(*committee)?;
        for (bit, claim) in claims.iter().enumerate() {
            let lacking = sums.iter().enumerate().filter(|(class, _)| class >> bit & 1 == 1);
            _ = claim.key.set(Some(lacking.fold(everyone, |key, (_, sum)| key - *sum)));
        }
        Some(())
    }
}

/// The cost of a sum that starts from nobody or from everyone.
fn additions(signers: &BitSet) -> usize {
    signers.count().min(signers.len().saturating_sub(signers.count()))
}

/// The claim, and those rivals that neither it nor each other would be a good start for. Honest
/// claims lie close together, so there are such rivals only under attack.
fn far_apart<'a>(claim: &'a Claim, rivals: Vec<&'a Claim>) -> Vec<&'a Claim> {
    let len = claim.positions.0.len();
    // Claims that lack few positions have few in common, so nothing is gained.
    let is_costly = |claim: &Claim| additions(&claim.positions.0) >= len / 16;
    let room = if is_costly(claim) {
        MAX_SHARING.min((len / MIN_CLASS_SIZE).checked_ilog2().unwrap_or(0) as usize)
    } else {
        0
    };
    let mut chosen = vec![claim];
    for rival in rivals {
        let is_far = |other: &&Claim| {
            rival.positions.0.distance(&other.positions.0) > additions(&rival.positions.0) / 2
        };
        if chosen.len() < room && rival.key.get().is_none() && is_costly(rival) && chosen.iter().all(is_far) {
            chosen.push(rival);
        }
    }
    chosen
}
