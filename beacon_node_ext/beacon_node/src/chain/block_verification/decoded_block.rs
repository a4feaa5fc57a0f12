//! A block that has been decoded, but not hashed or verified.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use tree_hash::TreeHash;
use types::{BeaconBlockHeader, Preset, Root, SignedBeaconBlock, SignedBeaconBlockHeader};

/// A transaction takes 25 hashes however short it is, so the five megabytes of a million take
/// seconds to hash.
const TRANSACTIONS_PER_WEIGHT: usize = 1024;
/// The total weight of unexpected blocks that are checked for one peer in one slot. It equals the
/// weight of a block with 170 million gas of plain transfers.
pub(crate) const VERIFICATION_BUDGET: usize = 8;

/// A block with a lazily computed root, which its clones share.
#[derive(Clone)]
pub(crate) struct DecodedBlock<P: Preset> {
    block: Arc<SignedBeaconBlock<P>>,
    hashed: Arc<OnceLock<(BeaconBlockHeader, Root)>>,
}

impl<P: Preset> DecodedBlock<P> {
    pub(crate) fn new(block: Arc<SignedBeaconBlock<P>>) -> Self {
        Self {
            block,
            hashed: Arc::default(),
        }
    }

    /// The cost of hashing the block, roughly in signature checks.
    pub(super) fn weight(&self) -> usize {
        1 + self.message.body.execution_payload.transactions.len() / TRANSACTIONS_PER_WEIGHT
    }

    /// Whether hashing the block costs more than a whole [`VERIFICATION_BUDGET`].
    pub(crate) fn is_heavy(&self) -> bool {
        self.weight() > VERIFICATION_BUDGET
    }

    fn hashed(&self) -> &(BeaconBlockHeader, Root) {
        self.hashed.get_or_init(|| {
            let header = self.message.header();
            (header, header.tree_hash_root())
        })
    }

    /// Whether the root has been computed.
    pub(crate) fn is_hashed(&self) -> bool {
        self.hashed.get().is_some()
    }

    pub(super) fn header(&self) -> BeaconBlockHeader {
        self.hashed().0
    }

    pub(crate) fn root(&self) -> Root {
        self.hashed().1
    }

    pub(super) fn signed_header(&self) -> SignedBeaconBlockHeader {
        SignedBeaconBlockHeader {
            message: self.header(),
            signature: self.signature,
        }
    }

    pub(super) fn into_inner(self) -> Arc<SignedBeaconBlock<P>> {
        self.block
    }
}

impl<P: Preset> Deref for DecodedBlock<P> {
    type Target = SignedBeaconBlock<P>;

    fn deref(&self) -> &SignedBeaconBlock<P> {
        &self.block
    }
}
