//! Bodies of the standard [Beacon API](https://github.com/ethereum/beacon-APIs).

use serde::{Deserialize, Serialize};
use serde_utils::{quoted_u64, quoted_u64_vec};
use types::{Address, Epoch, PublicKeyBytes, Root, Slot, ValidatorIndex, Version};

/// The response of `/eth/v1/beacon/genesis`, which identifies a network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    #[serde(with = "quoted_u64")]
    pub genesis_time: u64,
    pub genesis_validators_root: Root,
    pub genesis_fork_version: Version,
}

/// The validator that proposes in a slot.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ProposerDuty {
    pub pubkey: PublicKeyBytes,
    pub validator_index: ValidatorIndex,
    pub slot: Slot,
}

/// A validator's beacon committee assignment, before the fork.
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

/// A validator's indices in the sync committee.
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

/// The index and activation epoch that belong to a public key.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ssz_derive::Encode, ssz_derive::Decode)]
pub struct ValidatorIdentity {
    pub index: ValidatorIndex,
    pub pubkey: PublicKeyBytes,
    pub activation_epoch: Epoch,
}

/// The fee recipient for a validator's blocks.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ProposerPreparation {
    pub validator_index: ValidatorIndex,
    pub fee_recipient: Address,
}

/// A request that the node join a beacon committee's attestation subnet.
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

/// A request that the node join the subnets of these sync committee indices.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncSubscription {
    pub validator_index: ValidatorIndex,
    #[serde(with = "quoted_u64_vec")]
    pub sync_committee_indices: Vec<u64>,
    pub until_epoch: Epoch,
}
