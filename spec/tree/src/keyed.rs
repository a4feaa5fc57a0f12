//! A tree with what it takes to verify its votes.

use std::sync::{Arc, OnceLock};

use bls::{KeySum, KeyTable, Signature};
use types::{DomainType, Root, SignatureBytes, VoteData};

use crate::shape::PerCommittee;
use crate::{CommitteeId, Positions, Tree};

/// An aggregate signature scheme to use in place of BLS, for the votes of one tree.
pub trait SignatureScheme: Send + Sync {
    /// Whether the validators at these positions under the committee all signed `data`.
    fn verify(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
        signature: &SignatureBytes,
    ) -> bool;

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes;
}

/// A signature that has been verified. A BLS one stays decompressed, ready to be added to others.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Proven {
    Bls(Signature),
    Other(SignatureBytes),
}

impl Proven {
    pub(crate) fn to_bytes(self) -> SignatureBytes {
        match self {
            Self::Bls(signature) => signature.to_bytes(),
            Self::Other(bytes) => bytes,
        }
    }
}

pub struct KeyedTree {
    tree: Arc<Tree>,
    pub(crate) keys: KeyTable,
    pub(crate) vote_domain: Root,
    pub(crate) selection_domain: Root,
    /// The sum of all keys under each committee, made on first use.
    pub(crate) sums: PerCommittee<OnceLock<Option<KeySum>>>,
    /// `None` for BLS.
    pub(crate) scheme: Option<Arc<dyn SignatureScheme>>,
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
        let vote_domain = domain(DomainType::Vote);
        let selection_domain = domain(DomainType::SeatSelection);
        Self {
            sums: PerCommittee::new(tree.shape(), |_| OnceLock::new()),
            tree,
            keys,
            vote_domain,
            selection_domain,
            scheme: None,
        }
    }

    /// A tree whose votes are signed with another scheme. Seats make the same choices as with BLS.
    pub fn with_scheme(tree: impl Into<Arc<Tree>>, scheme: Arc<dyn SignatureScheme>) -> Self {
        Self {
            scheme: Some(scheme),
            ..Self::new(tree, KeyTable::default(), |_| Root::ZERO)
        }
    }

    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    pub(crate) fn aggregate<'a>(&self, parts: impl Iterator<Item = &'a Proven>) -> Proven {
        let mut points = Vec::new();
        let mut others = Vec::new();
        for part in parts {
            match part {
                Proven::Bls(point) => points.push(point),
                Proven::Other(bytes) => others.push(bytes),
            }
        }
        match &self.scheme {
            None => Proven::Bls(Signature::aggregate(points)),
            Some(scheme) => Proven::Other(scheme.aggregate(&mut others.into_iter())),
        }
    }
}
