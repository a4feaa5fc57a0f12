//! Signing for many validators at once, with BLS or with fake signatures.

pub(crate) mod fake_signatures;
pub(crate) mod slot_keys;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use bls::{INFINITY_SIGNATURE, Message, SecretKey, Signature};
use tree::{CommitteeId, Positions, Tree};
use types::{BitSet, Root, SignatureBytes, VoteData, compute_signing_root};

/// Signs for some of the validators in one slot's tree.
pub trait Signer: Send + Sync {
    /// The aggregate signature on `data` of the validators at these positions. Those whose keys the
    /// signer lacks are left out.
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes;

    /// The aggregate of several signatures.
    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes;
}

/// The publicly known devnet keys of some validators.
#[derive(Clone)]
pub struct InteropKeys(Arc<Vec<Option<SecretKey>>>);

impl InteropKeys {
    /// Derives the keys of the validators with these indices.
    pub fn new(validators: &BitSet) -> Self {
        let key = |index| {
            validators
                .contains(index)
                .then(|| SecretKey::interop(index as u64))
        };
        Self(Arc::new((0..validators.len()).map(key).collect()))
    }

    /// A signer that makes BLS signatures with these keys, for the slot of `tree`.
    pub fn signer(&self, tree: Arc<Tree>, vote_domain: Root) -> Arc<dyn Signer> {
        Arc::new(BlsSigner {
            keys: self.clone(),
            tree,
            vote_domain,
            messages: Mutex::default(),
        })
    }
}

struct BlsSigner {
    keys: InteropKeys,
    tree: Arc<Tree>,
    vote_domain: Root,
    /// Each vote's hash to the curve, which is slow to compute.
    messages: Mutex<HashMap<VoteData, Message>>,
}

impl Signer for BlsSigner {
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
