//! The wrappers in which the Beacon API carries a Fulu block with its blobs.
//!
//! Blobs are not supported, so the lists of blobs and proofs are kept as raw bytes: it matters only
//! whether they are empty.

use serde::{Deserialize, Serialize};
use ssz_derive::{Decode, Encode};
use types::{BeaconBlock, Preset, SignedBeaconBlock};

/// An unsigned Fulu block, as block production returns it.
#[derive(Serialize, Encode, Decode)]
#[serde(bound = "")]
pub struct BlockContents<P: Preset> {
    pub block: BeaconBlock<P>,
    kzg_proofs: Vec<u8>,
    /// The undecoded list of blobs.
    pub blobs: Vec<u8>,
}

/// A signed Fulu block, as it is submitted for publication.
#[derive(Deserialize, Encode, Decode)]
#[serde(bound = "")]
pub struct SignedBlockContents<P: Preset> {
    pub signed_block: SignedBeaconBlock<P>,
    /// Ignored, like `blobs`: a block with blobs is rejected because of its KZG commitments.
    #[serde(skip)]
    kzg_proofs: Vec<u8>,
    #[serde(skip)]
    blobs: Vec<u8>,
}

impl<P: Preset> From<BeaconBlock<P>> for BlockContents<P> {
    fn from(block: BeaconBlock<P>) -> Self {
        Self {
            block,
            kzg_proofs: Vec::new(),
            blobs: Vec::new(),
        }
    }
}

impl<P: Preset> From<SignedBeaconBlock<P>> for SignedBlockContents<P> {
    fn from(signed_block: SignedBeaconBlock<P>) -> Self {
        Self {
            signed_block,
            kzg_proofs: Vec::new(),
            blobs: Vec::new(),
        }
    }
}
