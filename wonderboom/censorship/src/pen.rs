//! Signing for many validators at once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use bls::{INFINITY_SIGNATURE, Message, SecretKey, Signature};
use tree::{CommitteeId, Positions, Tree};
use types::{BitSet, Root, SignatureBytes, VoteData, compute_signing_root};

/// Signs for some of the validators in one slot's tree.
pub trait Pen: Send + Sync {
    /// The aggregate signature of those at these positions whose keys it has.
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes;

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes;
}

/// The publicly known devnet keys of some validators.
#[derive(Clone)]
pub struct InteropKeys(Arc<Vec<Option<SecretKey>>>);

impl InteropKeys {
    pub fn new(validators: &BitSet) -> Self {
        let key = |index| {
            validators
                .contains(index)
                .then(|| SecretKey::interop(index as u64))
        };
        Self(Arc::new((0..validators.len()).map(key).collect()))
    }

    pub fn pen(&self, tree: Arc<Tree>, vote_domain: Root) -> Arc<dyn Pen> {
        Arc::new(BlsPen {
            keys: self.clone(),
            tree,
            vote_domain,
            messages: Mutex::default(),
        })
    }
}

struct BlsPen {
    keys: InteropKeys,
    tree: Arc<Tree>,
    vote_domain: Root,
    messages: Mutex<HashMap<VoteData, Message>>,
}

impl Pen for BlsPen {
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes {
        let hash = || Message::new(compute_signing_root(data, self.vote_domain));
        let message = *self
            .messages
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(*data)
            .or_insert_with(hash);
        let keys = self
            .tree
            .validators_at(committee, positions)
            .filter_map(|index| self.keys.0.get(index.as_usize())?.as_ref());
        SecretKey::sum(keys).map_or(INFINITY_SIGNATURE, |key| key.sign(&message).to_bytes())
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        Signature::aggregate_bytes(parts)
            .map_or(INFINITY_SIGNATURE, |signature| signature.to_bytes())
    }
}
