//! An aggregate that has been received, and what is known of its signature.

use std::sync::OnceLock;

use bls::{KeySum, Signature};
use types::{SignatureBytes, VoteData};

use super::messages::Aggregate;
use crate::assignment::{CommitteeId, Positions, Tree};

/// An aggregate that starts out unverified, and becomes valid or invalid for good. It is verified
/// at most once, and only if a selection depends on it.
#[derive(Debug)]
pub(crate) struct ReceivedAggregate {
    /// The committee in whose span the positions are.
    pub(crate) committee: CommitteeId,
    origin: Origin,
    pub(crate) data: VoteData,
    pub(crate) positions: Positions,
    /// The stake at the positions, in increments.
    pub(super) weight: u64,
    /// The signature is the sum of these. Merged bundles have several.
    pub(crate) signature_parts: Vec<SignatureBytes>,
    /// The sum of the signers' keys, once computed; `None` inside if a signer has no key.
    pub(super) key: OnceLock<Option<KeySum>>,
    /// Unset while unverified; `None` inside if the signature is invalid.
    result: OnceLock<Option<VerifiedSignature>>,
}

/// Tells apart one receiver's aggregates for one committee, without comparing their contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    /// The leaf group's bundle with this number, in order of arrival. Merged bundles take the
    /// number of the first.
    Bundle(usize),
    /// The distinct aggregate with this number among the committee's reports, in order of arrival.
    Report(usize),
}

/// An aggregate whose signature is valid: the specification's `Votes`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct VerifiedAggregate<'a> {
    pub(super) aggregate: &'a ReceivedAggregate,
    pub(crate) signature: &'a VerifiedSignature,
}

/// A valid signature, in the form in which the verification backend aggregates it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum VerifiedSignature {
    Point(Signature),
    Bytes(SignatureBytes),
}

impl VerifiedSignature {
    pub(crate) fn to_bytes(self) -> SignatureBytes {
        match self {
            Self::Point(signature) => signature.to_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

impl ReceivedAggregate {
    pub(super) fn new(
        tree: &Tree,
        committee: CommitteeId,
        origin: Origin,
        data: VoteData,
        votes: Aggregate,
    ) -> Self {
        Self {
            committee,
            origin,
            data,
            weight: tree.get_votes_weight(committee, &votes.positions),
            positions: votes.positions,
            signature_parts: vec![votes.signature],
            key: OnceLock::new(),
            result: OnceLock::new(),
        }
    }

    /// Merges disjoint bundles for one `VoteData` into one unverified aggregate; `None` if there
    /// are none.
    pub(crate) fn merge<'a>(bundles: impl Iterator<Item = &'a Self> + Clone) -> Option<Self> {
        let first = bundles.clone().next()?;
        let mut positions = first.positions.clone();
        for bundle in bundles.clone() {
            positions.0.union_with(&bundle.positions.0);
        }
        Some(Self {
            committee: first.committee,
            origin: first.origin,
            data: first.data,
            positions,
            weight: bundles.clone().map(|bundle| bundle.weight).sum(),
            signature_parts: bundles
                .flat_map(|bundle| &bundle.signature_parts)
                .copied()
                .collect(),
            key: OnceLock::new(),
            result: OnceLock::new(),
        })
    }

    /// Unique among the aggregates that one aggregator or packer can select.
    pub(crate) fn id(&self) -> (CommitteeId, Origin) {
        (self.committee, self.origin)
    }

    /// Records the valid signature, or `None` for an invalid one. Only the first result counts.
    pub(crate) fn set_result(&self, signature: Option<VerifiedSignature>) {
        _ = self.result.set(signature);
    }

    pub(super) fn is_unverified(&self) -> bool {
        self.result.get().is_none()
    }

    pub(super) fn is_valid(&self) -> bool {
        matches!(self.result.get(), Some(Some(_)))
    }

    pub(crate) fn is_invalid(&self) -> bool {
        matches!(self.result.get(), Some(None))
    }

    /// `None` unless the signature has been found valid.
    pub(crate) fn verified(&self) -> Option<VerifiedAggregate<'_>> {
        Some(VerifiedAggregate {
            aggregate: self,
            signature: self.result.get()?.as_ref()?,
        })
    }
}
