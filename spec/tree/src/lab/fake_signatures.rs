//! Running the aggregator and the packer with a signature scheme other than BLS.

use std::sync::Arc;

use bls::KeyTable;
use types::{Root, SignatureBytes, VoteData};

use crate::aggregation::verification::{Backend, MessageCache, Round};
use crate::aggregation::{KeyedTree, ReceivedAggregate, VerifiedSignature};
use crate::assignment::{CommitteeId, Positions, Tree};

/// An aggregate signature scheme to use in place of BLS, for the votes of one tree.
pub trait SignatureScheme: Send + Sync {
    /// Whether the validators at these positions in the committee's span all signed `data`.
    fn verify(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
        signature: &SignatureBytes,
    ) -> bool;

    /// Combines signatures on the same data by disjoint sets of validators.
    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes;
}

/// For experiments only.
impl KeyedTree {
    /// A tree whose votes are signed with `scheme`. Seats make the same selections as with BLS.
    pub fn with_scheme(tree: impl Into<Arc<Tree>>, scheme: Arc<dyn SignatureScheme>) -> Self {
        let mut keyed = Self::new(tree, KeyTable::default(), |_| Root::ZERO);
        keyed.backend = Box::new(SchemeBackend(scheme));
        keyed
    }
}

struct SchemeBackend(Arc<dyn SignatureScheme>);

impl SchemeBackend {
    fn verify_aggregate(&self, aggregate: &ReceivedAggregate) {
        let signature = self.0.aggregate(&mut aggregate.signature_parts.iter());
        let is_valid = self.0.verify(
            aggregate.committee,
            &aggregate.positions,
            &aggregate.data,
            &signature,
        );
        aggregate.set_result(is_valid.then_some(VerifiedSignature::Bytes(signature)));
    }
}

impl Backend for SchemeBackend {
    fn prepare(&self, _: &KeyedTree, _: &mut dyn Iterator<Item = CommitteeId>) {}

    fn verify(&self, _: &KeyedTree, _: &mut MessageCache, round: &Round<'_>) {
        for aggregate in &round.due {
            self.verify_aggregate(aggregate);
        }
    }

    fn merge_valid(
        &self,
        _: &KeyedTree,
        _: &MessageCache,
        bundles: &[ReceivedAggregate],
    ) -> Option<ReceivedAggregate> {
        for bundle in bundles {
            self.verify_aggregate(bundle);
        }
        ReceivedAggregate::merge(bundles.iter().filter(|bundle| !bundle.is_invalid()))
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &VerifiedSignature>) -> VerifiedSignature {
        let mut bytes = parts.filter_map(|part| match part {
            VerifiedSignature::Bytes(bytes) => Some(bytes),
            VerifiedSignature::Point(_) => None,
        });
        VerifiedSignature::Bytes(self.0.aggregate(&mut bytes))
    }
}
