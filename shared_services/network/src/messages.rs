//! What peers say to each other.

use alloy_primitives::FixedBytes;
use ethereum_hashing::hash_fixed;
use ssz::Encode;
use ssz_derive::{Decode, Encode};
use tree::{Bundle, Report};
use types::{Epoch, ForkDigest, GatewaySignature, Root, Slot};

use crate::Identity;

/// A beacon node's chain, in brief.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Status {
    pub fork_digest: ForkDigest,
    pub finalized_root: Root,
    pub finalized_epoch: Epoch,
    pub head_root: Root,
    pub head_slot: Slot,
    pub earliest_available_slot: Slot,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Metadata {
    pub seq_number: u64,
    pub attnets: FixedBytes<8>,
    pub syncnets: FixedBytes<1>,
    pub custody_group_count: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BlockRequest {
    /// The canonical blocks of `count` slots.
    Range {
        start: Slot,
        count: u64,
    },
    Roots(Vec<Root>),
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
        Self {
            signature: identity.sign(&signed_bytes(&report, genesis_validators_root)),
            report,
        }
    }
}

pub(crate) fn signed_bytes(report: &Report, genesis_validators_root: Root) -> Vec<u8> {
    [
        b"wonderboom report",
        genesis_validators_root.as_slice(),
        &hash_fixed(&report.as_ssz_bytes()),
    ]
    .concat()
}
