//! What a leaf committee's seat has heard from its leaf group.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::VoteData;

use crate::verifier::Claim;
use crate::{Bundle, CommitteeId, Positions, Refusal, Tree};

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
    /// Empty if the batch is one bundle.
    bundles: Vec<Claim>,
}

impl LeafInbox {
    pub(crate) fn is_complete(&self, tree: &Tree, committee: CommitteeId) -> bool {
        self.answered.count() == tree.shape().span(committee).len()
    }

    pub(crate) fn accept(
        &mut self,
        tree: &Tree,
        Bundle { group, data, votes }: Bundle,
    ) -> Result<(), Refusal> {
        let committee = CommitteeId::leaf(group);
        Claim::check_form(tree, committee, &data, &votes)?;
        if !self.answered.is_disjoint(&votes.positions.0) {
            return Err(Refusal::Repeated);
        }
        self.answered.union_with(&votes.positions.0);
        self.fresh.entry(data).or_default().push(Claim::new(
            tree,
            committee,
            data,
            votes.positions,
            vec![votes.signature],
        ));
        Ok(())
    }

    /// Batches the bundles that have come since the last call, so that they can be chosen.
    pub(crate) fn merge(&mut self, tree: &Tree, committee: CommitteeId) {
        for (data, bundles) in std::mem::take(&mut self.fresh) {
            let voters = bundles.iter().flat_map(|bundle| bundle.positions.0.iter());
            let positions = Positions::new(tree.shape().span(committee).len(), voters);
            let parts = bundles.iter().flat_map(|bundle| &bundle.parts).copied().collect();
            let merged = Claim::new(tree, committee, data, positions, parts);
            let bundles = if bundles.len() > 1 { bundles } else { Vec::new() };
            self.batches.entry(data).or_default().push(Batch { merged, bundles });
        }
    }

    /// Disjoint claims that together hold every vote for `data` that is not refuted.
    pub(crate) fn votes(&self, data: &VoteData) -> impl Iterator<Item = &Claim> + use<'_> {
        let claims = self.batches.get(data).into_iter().flatten().flat_map(|Batch { merged, bundles }| {
            if merged.is_refuted() { bundles } else { std::slice::from_ref(merged) }
        });
        claims.filter(|claim| !claim.is_refuted())
    }

    pub(crate) fn weights(&self) -> impl Iterator<Item = (VoteData, u64)> {
        self.batches.keys().flat_map(|data| self.votes(data)).map(|claim| (claim.data, claim.weight))
    }
}
