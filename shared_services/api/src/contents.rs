//! The wrappers in which the Beacon API carries a Fulu block with its blobs.
//!
//! Blobs are not supported, so the two lists only need to be told from empty ones.

use serde::{Deserialize, Serialize};
use ssz_derive::{Decode, Encode};
use types::{BeaconBlock, Preset, SignedBeaconBlock};

#[derive(Serialize, Encode, Decode)]
#[serde(bound = "")]
pub struct Contents<P: Preset> {
    pub block: BeaconBlock<P>,
    kzg_proofs: Vec<u8>,
    pub blobs: Vec<u8>,
}

#[derive(Deserialize, Encode, Decode)]
#[serde(bound = "")]
pub struct SignedContents<P: Preset> {
    pub signed_block: SignedBeaconBlock<P>,
    /// A block that has blobs is refused for its commitments.
    #[serde(skip)]
    kzg_proofs: Vec<u8>,
    #[serde(skip)]
    blobs: Vec<u8>,
}

impl<P: Preset> From<BeaconBlock<P>> for Contents<P> {
    fn from(block: BeaconBlock<P>) -> Self {
        Self {
            block,
            kzg_proofs: Vec::new(),
            blobs: Vec::new(),
        }
    }
}

impl<P: Preset> From<SignedBeaconBlock<P>> for SignedContents<P> {
    fn from(signed_block: SignedBeaconBlock<P>) -> Self {
        Self {
            signed_block,
            kzg_proofs: Vec::new(),
            blobs: Vec::new(),
        }
    }
}
