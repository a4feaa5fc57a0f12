//! JSON bodies. As everywhere in the Beacon API, integers are strings and bytes are hex.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_utils::{hex_vec, quoted_u64};
use types::*;

#[derive(Debug, Serialize, Deserialize)]
pub struct Data<T> {
    pub data: T,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    #[serde(with = "quoted_u64")]
    pub genesis_time: u64,
    pub genesis_validators_root: Root,
    pub genesis_fork_version: Version,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finality {
    pub head: SlotCheckpoint,
    pub justified: SlotCheckpoint,
    pub finalized: SlotCheckpoint,
}

/// The canonical chain as it stood at one slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotSummary {
    pub slot: Slot,
    /// `None` for a missed slot.
    pub block_root: Option<Root>,
    /// The stake whose vote for the slot before had been included.
    #[serde(with = "quoted_u64")]
    pub included_stake: Gwei,
    /// The stake that could have voted in the slot before.
    #[serde(with = "quoted_u64")]
    pub active_stake: Gwei,
    pub justified_slot: Slot,
    pub finalized_slot: Slot,
    #[serde(with = "quoted_u64")]
    pub vote_aggregates: u64,
    #[serde(with = "quoted_u64")]
    pub vote_bytes: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ProposerDuty {
    pub pubkey: PublicKeyBytes,
    pub validator_index: ValidatorIndex,
    pub slot: Slot,
}

/// A validator client asks its gateway whether these validators need a new record.
#[derive(Debug, Serialize, Deserialize)]
pub struct RecordRequest {
    /// A portable Roaring bitmap of validator indices.
    #[serde(with = "hex_vec")]
    pub validators: Vec<u8>,
}

/// A record with its validators' signature, which still lacks the gateway's.
#[derive(Debug, Serialize, Deserialize)]
pub struct ApprovedRecord {
    pub message: GatewayRecord,
    pub signature: SignatureBytes,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GatewayStatus {
    pub peer_id: String,
    pub address: SocketAddr,
    /// The addresses in the gateway records that it holds, its own included.
    pub gateways: Vec<SocketAddr>,
    pub links: Vec<LinkStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub peer_id: String,
    pub remote: SocketAddr,
    #[serde(with = "quoted_u64")]
    pub tree_messages_received: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ErrorBody {
    pub(crate) code: u16,
    pub(crate) message: String,
}
