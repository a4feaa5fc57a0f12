//! JSON bodies. As everywhere in the Beacon API, integers are strings and bytes are hex.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_utils::{hex_vec, quoted_u64, quoted_u64_vec};
use types::*;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Data<T> {
    pub(crate) data: T,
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
    pub proposer_index: Option<ValidatorIndex>,
    pub graffiti: Option<Root>,
    /// The stake whose vote for the slot before had been included.
    #[serde(with = "quoted_u64")]
    pub included_stake: Gwei,
    /// The stake that could have voted in the slot before: under Fulu, that slot's committees.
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

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct AttesterDuty {
    pub pubkey: PublicKeyBytes,
    pub validator_index: ValidatorIndex,
    #[serde(with = "quoted_u64")]
    pub committee_index: u64,
    #[serde(with = "quoted_u64")]
    pub committee_length: u64,
    #[serde(with = "quoted_u64")]
    pub committees_at_slot: u64,
    #[serde(with = "quoted_u64")]
    pub validator_committee_index: u64,
    pub slot: Slot,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncDuty {
    pub pubkey: PublicKeyBytes,
    pub validator_index: ValidatorIndex,
    #[serde(with = "quoted_u64_vec")]
    pub validator_sync_committee_indices: Vec<u64>,
}

/// Duties that hold for as long as the chain has the block `dependent_root`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Duties<T> {
    pub dependent_root: Root,
    pub execution_optimistic: bool,
    pub data: Vec<T>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ssz_derive::Encode, ssz_derive::Decode)]
pub struct ValidatorIdentity {
    pub index: ValidatorIndex,
    pub pubkey: PublicKeyBytes,
    pub activation_epoch: Epoch,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ProposerPreparation {
    pub validator_index: ValidatorIndex,
    pub fee_recipient: Address,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct CommitteeSubscription {
    pub validator_index: ValidatorIndex,
    #[serde(with = "quoted_u64")]
    pub committee_index: u64,
    #[serde(with = "quoted_u64")]
    pub committees_at_slot: u64,
    pub slot: Slot,
    pub is_aggregator: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncSubscription {
    pub validator_index: ValidatorIndex,
    #[serde(with = "quoted_u64_vec")]
    pub sync_committee_indices: Vec<u64>,
    pub until_epoch: Epoch,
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
