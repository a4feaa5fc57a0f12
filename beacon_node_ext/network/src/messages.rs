//! What peers say to each other.

use ethereum_hashing::hash_fixed;
use ssz::Encode;
use ssz_derive::{Decode, Encode};
use tree::{Bundle, Report};
use types::{GatewaySignature, Root, Slot};

use crate::Identity;

pub const MAX_BLOCKS_PER_REQUEST: u64 = 64;

/// The answer to each is a list of SSZ items. A gateway has no blocks, and answers only `Records`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[ssz(enum_behaviour = "union")]
#[non_exhaustive]
pub enum Request {
    /// The slot and root of the peer's head. The byte is zero; a union cannot have an empty option here.
    Head(u8),
    BlocksByRange(BlockRange),
    BlockByRoot(Root),
    /// The peer's gateway records, unless they have this digest.
    Records(Root),
}

/// The first `count` canonical blocks from slot `start` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct BlockRange {
    pub start: Slot,
    pub count: u64,
}

/// All that one gateway has for another at one moment. The link authenticates it.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct TreeMessage {
    pub slot: Slot,
    pub bundles: Vec<Bundle>,
    pub reports: Vec<Report>,
}

/// A top-level report, signed with the key in its gateway's record because gossip is unsigned.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct SignedReport {
    pub report: Report,
    pub signature: GatewaySignature,
}

impl SignedReport {
    pub fn new(report: Report, identity: &Identity, genesis_validators_root: Root) -> Self {
        Self { signature: identity.sign(&signed_bytes(&report, genesis_validators_root)), report }
    }
}

pub(crate) fn signed_bytes(report: &Report, genesis_validators_root: Root) -> Vec<u8> {
    [b"wonderboom report", genesis_validators_root.as_slice(), &hash_fixed(&report.as_ssz_bytes())].concat()
}
