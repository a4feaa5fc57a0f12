//! The contents of requests and responses.

use alloy_primitives::FixedBytes;
use ssz_derive::{Decode, Encode};
use types::constants::NUMBER_OF_CUSTODY_GROUPS;
use types::{Epoch, ForkDigest, ForkName, Root, Slot};

use crate::globals::Globals;
use crate::identity::Role;

/// A beacon node has every data column of its chain, since it refuses a block with blobs. Lodestar
/// syncs only from peers that have a column which it samples.
const CUSTODY_GROUP_COUNT: u64 = NUMBER_OF_CUSTODY_GROUPS;

/// A summary of a beacon node's chain: version 2 of the `Status` message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Status {
    /// The digest of the node's network and current fork.
    pub fork_digest: ForkDigest,
    /// The root of its latest finalized block.
    pub finalized_root: Root,
    /// The epoch of its finalized checkpoint.
    pub finalized_epoch: Epoch,
    /// The root of its head block.
    pub head_root: Root,
    /// The slot of its head block.
    pub head_slot: Slot,
    /// The first slot from which it can serve blocks.
    pub earliest_available_slot: Slot,
}

/// The subnets that a node is on: version 3 of the `MetaData` message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Metadata {
    /// Rises whenever another field changes.
    pub seq_number: u64,
    /// A bit for each attestation subnet.
    pub attnets: FixedBytes<8>,
    /// A bit for each sync committee subnet.
    pub syncnets: FixedBytes<1>,
    /// How many groups of data columns the node keeps.
    pub custody_group_count: u64,
}

impl Metadata {
    /// This process's metadata. It changes only at the fork, when the attestation subnets end.
    pub(crate) fn local(globals: &Globals) -> Self {
        let is_beacon_node = globals.role == Role::BeaconNode;
        let is_before_fork =
            globals.testnet.config.fork_name_at(globals.current_epoch()) == ForkName::Fulu;
        Self {
            seq_number: u64::from(!is_before_fork),
            attnets: [if is_beacon_node && is_before_fork {
                0xff
            } else {
                0
            }; 8]
                .into(),
            syncnets: [if is_beacon_node { 0x0f } else { 0 }].into(),
            custody_group_count: if is_beacon_node {
                CUSTODY_GROUP_COUNT
            } else {
                0
            },
        }
    }
}

/// A request for blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BlockRequest {
    /// `BeaconBlocksByRange`: the canonical blocks of a run of slots.
    Range {
        /// The first slot.
        start: Slot,
        /// The number of slots, including empty ones.
        count: u64,
    },
    /// `BeaconBlocksByRoot`: the blocks with these roots.
    Roots(Vec<Root>),
}
