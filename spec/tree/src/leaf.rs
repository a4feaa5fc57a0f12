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
    bundles: BTreeMap<VoteData, Vec<Claim>>,
    /// All bundles for one `VoteData` as a single claim. If that holds, they need no checks of their own.
    merged: BTreeMap<VoteData, Claim>,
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
        self.bundles.entry(data).or_default().push(Claim::new(
            tree,
            committee,
            data,
            votes.positions,
            vec![votes.signature],
        ));
        Ok(())
    }

    /// Call once no more bundles will be accepted.
    pub(crate) fn merge(&mut self, tree: &Tree, committee: CommitteeId) {
        for (data, bundles) in self.bundles.iter().filter(|(_, bundles)| bundles.len() > 1) {
            let voters = bundles.iter().flat_map(|bundle| bundle.positions.0.iter());
            let positions = Positions::new(tree.shape().span(committee).len(), voters);
            let parts = bundles.iter().flat_map(|bundle| &bundle.parts).copied().collect();
            self.merged.insert(*data, Claim::new(tree, committee, *data, positions, parts));
        }
    }

    /// Disjoint claims that together hold every vote for `data` that is not refuted.
    pub(crate) fn votes(&self, data: &VoteData) -> Vec<&Claim> {
        match self.merged.get(data).filter(|merged| !merged.is_refuted()) {
            Some(merged) => vec![merged],
            None => {
                self.bundles.get(data).into_iter().flatten().filter(|bundle| !bundle.is_refuted()).collect()
            }
        }
    }

    pub(crate) fn weights(&self) -> impl Iterator<Item = (VoteData, u64)> {
        self.bundles
            .values()
            .flatten()
            .filter(|bundle| !bundle.is_refuted())
            .map(|bundle| (bundle.data, bundle.weight))
    }
}
