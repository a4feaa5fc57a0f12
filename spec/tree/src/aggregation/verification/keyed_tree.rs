//! A tree together with what it takes to verify its votes.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use bls::{KeySum, KeyTable, Message};
use types::{DomainType, Root, VoteData};

use super::bls_backend::Bls;
use super::schedule::Round;
use crate::aggregation::received_aggregate::{ReceivedAggregate, VerifiedSignature};
use crate::assignment::{CommitteeId, PerCommittee, Tree};

/// The signing root of each `VoteData` that has been verified against, hashed to the curve.
pub(crate) type MessageCache = HashMap<VoteData, Message>;

/// The cryptography that aggregation needs. [`Bls`] implements it.
pub(crate) trait Backend: Send + Sync {
    /// Precomputes what verifying aggregates under these committees will need.
    fn prepare(&self, keyed: &KeyedTree, committees: &mut dyn Iterator<Item = CommitteeId>);

    /// Sets the result of every aggregate that is due in the round.
    fn verify(&self, keyed: &KeyedTree, messages: &mut MessageCache, round: &Round<'_>);

    /// Merges the valid ones among bundles whose sum was found invalid; `None` if there are none.
    fn merge_valid(
        &self,
        keyed: &KeyedTree,
        messages: &MessageCache,
        bundles: &[ReceivedAggregate],
    ) -> Option<ReceivedAggregate>;

    /// Aggregates signatures that this backend has verified.
    fn aggregate(&self, parts: &mut dyn Iterator<Item = &VerifiedSignature>) -> VerifiedSignature;
}

/// A slot's [`Tree`] with the validators' public keys and the signing domains. It caches the sum of
/// the keys under each committee, so share one among all who verify that slot's votes.
pub struct KeyedTree {
    tree: Arc<Tree>,
    pub(in crate::aggregation) keys: KeyTable,
    pub(super) vote_domain: Root,
    pub(in crate::aggregation) selection_domain: Root,
    /// The sum of all keys under each committee, computed on first use; `None` if a key is missing.
    pub(super) sums: PerCommittee<OnceLock<Option<KeySum>>>,
    pub(crate) backend: Box<dyn Backend>,
}

impl KeyedTree {
    /// `keys` is by validator index. An aggregate that names a validator without a key is invalid.
    /// `domain` gives the signing domains of the tree's slot.
    pub fn new(
        tree: impl Into<Arc<Tree>>,
        keys: KeyTable,
        domain: impl Fn(DomainType) -> Root,
    ) -> Self {
        let tree: Arc<Tree> = tree.into();
        Self {
            sums: PerCommittee::new(tree.shape(), |_| OnceLock::new()),
            tree,
            keys,
            vote_domain: domain(DomainType::Vote),
            selection_domain: domain(DomainType::SeatSelection),
            backend: Box::new(Bls),
        }
    }

    /// The tree without its keys.
    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    /// Computes the key sums of these committees now, so that they cost no time at a deadline.
    pub(crate) fn prepare(&self, mut committees: impl Iterator<Item = CommitteeId>) {
        self.backend.prepare(self, &mut committees);
    }

    pub(crate) fn aggregate<'a>(
        &self,
        mut parts: impl Iterator<Item = &'a VerifiedSignature>,
    ) -> VerifiedSignature {
        self.backend.aggregate(&mut parts)
    }
}
