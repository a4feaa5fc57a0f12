//! What a leaf committee's seat has heard from its leaf group.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::VoteData;

use crate::keyed::Proven;
use crate::verifier::{Claim, Verifier};
use crate::{Bundle, CommitteeId, Refusal, Tree};

#[derive(Default)]
pub(crate) struct LeafInbox {
    /// A validator gets one answer, valid or not. So bundles never overlap, and their number is bounded.
    answered: BitSet,
    /// Bundles that are in no batch yet.
    fresh: BTreeMap<VoteData, Vec<Claim>>,
    batches: BTreeMap<VoteData, Vec<Batch>>,
}

struct Batch {
    /// The bundles as a single claim. If that holds, they need no checks of their own.
    merged: Claim,
    /// Empty once they are sifted, and if the batch is one bundle.
    bundles: Vec<Claim>,
}

impl LeafInbox {
    pub(crate) fn is_complete(&self, tree: &Tree, committee: CommitteeId) -> bool {
        self.answered.count() == tree.shape().get_span(committee).len()
    }

    pub(crate) fn accept(&mut self, tree: &Tree, bundle: Bundle) -> Result<(), Refusal> {
        tree.check_bundle(&bundle)?;
        let Bundle { group, data, votes } = bundle;
        let committee = CommitteeId::leaf(group);
        if !self.answered.is_disjoint(&votes.positions.0) {
            return Err(Refusal::Repeated);
        }
        self.answered.union_with(&votes.positions.0);
        let weight = tree.weight_at(committee, &votes.positions);
        self.fresh.entry(data).or_default().push(Claim::new(
            committee,
            data,
            votes.positions,
            weight,
            vec![votes.signature],
        ));
        Ok(())
    }

    /// Batches the bundles that have come since the last call, so that they can be chosen.
    pub(crate) fn merge(&mut self) {
        for (data, bundles) in std::mem::take(&mut self.fresh) {
            let Some(merged) = merge(bundles.iter()) else {
                continue;
            };
            let bundles = if bundles.len() > 1 {
                bundles
            } else {
                Vec::new()
            };
            self.batches
                .entry(data)
                .or_default()
                .push(Batch { merged, bundles });
        }
    }

    /// Cuts each refuted batch down to its valid bundles. False if there was none to cut.
    pub(crate) fn sift(&mut self, verifier: &Verifier) -> bool {
        let mut any = false;
        for Batch { merged, bundles } in self
            .batches
            .values_mut()
            .flatten()
            .filter(|batch| batch.merged.is_refuted())
        {
            any |= !bundles.is_empty();
            if let Some(valid) = valid_part(&std::mem::take(bundles), verifier) {
                *merged = valid;
            }
        }
        any
    }

    /// Disjoint claims that together hold every vote for `data` that is not refuted.
    pub(crate) fn votes(&self, data: &VoteData) -> impl Iterator<Item = &Claim> + use<'_> {
        self.batches
            .get(data)
            .into_iter()
            .flatten()
            .map(|batch| &batch.merged)
            .filter(|claim| !claim.is_refuted())
    }

    pub(crate) fn weights(&self) -> impl Iterator<Item = (VoteData, u64)> {
        self.batches
            .keys()
            .flat_map(|data| self.votes(data))
            .map(|claim| (claim.data, claim.weight))
    }
}

fn merge<'a>(bundles: impl Iterator<Item = &'a Claim> + Clone) -> Option<Claim> {
    let first = bundles.clone().next()?;
    let mut positions = first.positions.clone();
    bundles
        .clone()
        .for_each(|bundle| positions.0.union_with(&bundle.positions.0));
    let weight = bundles.clone().map(|bundle| bundle.weight).sum();
    Some(Claim::new(
        first.committee,
        first.data,
        positions,
        weight,
        bundles.flat_map(|bundle| &bundle.parts).copied().collect(),
    ))
}

fn valid_part(bundles: &[Claim], verifier: &Verifier) -> Option<Claim> {
    if let Some(scheme) = &verifier.tree.scheme {
        bundles.iter().for_each(|bundle| bundle.judge_by(&**scheme));
        return merge(bundles.iter().filter(|bundle| !bundle.is_refuted()));
    }
    let part = |bundle: &Claim| {
        Some((
            verifier
                .tree
                .key_of(bundle.committee, &bundle.positions.0)?,
            *bundle.parts.first()?,
        ))
    };
    let (bundles, parts): (Vec<_>, Vec<_>) = bundles
        .iter()
        .filter_map(|bundle| Some((bundle, part(bundle)?)))
        .unzip();
    let (kept, signature) =
        bls::aggregate_valid(verifier.message(&bundles.first()?.data)?, &parts)?;
    let valid = merge(kept.iter().filter_map(|place| bundles.get(*place).copied()))?;
    valid.trust(Proven::Bls(signature));
    Some(valid)
}
