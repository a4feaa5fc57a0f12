//! Deposits, exits, credential changes and proposer slashings, and the queues that hold them.

use serde_utils::quoted_u64;
use ssz_types::FixedVector;
use typenum::U33;

use crate::{
    Address, Epoch, Gwei, PublicKeyBytes, Root, SignatureBytes, SignedBeaconBlockHeader, Slot,
    ValidatorIndex,
};

containers! {
    pub struct ProposerSlashing {
        signed_header_1: SignedBeaconBlockHeader,
        signed_header_2: SignedBeaconBlockHeader,
    }

    #[derive(Copy, Default)]
    pub struct Eth1Data {
        deposit_root: Root,
        #[serde(with = "quoted_u64")]
        deposit_count: u64,
        block_hash: Root,
    }

    pub struct DepositMessage {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
    }

    pub struct DepositData {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        signature: SignatureBytes,
    }

    pub struct Deposit {
        proof: FixedVector<Root, U33>,
        data: DepositData,
    }

    pub struct VoluntaryExit {
        epoch: Epoch,
        validator_index: ValidatorIndex,
    }

    pub struct SignedVoluntaryExit {
        message: VoluntaryExit,
        signature: SignatureBytes,
    }

    pub struct BlsToExecutionChange {
        validator_index: ValidatorIndex,
        from_bls_pubkey: PublicKeyBytes,
        to_execution_address: Address,
    }

    pub struct SignedBlsToExecutionChange {
        message: BlsToExecutionChange,
        signature: SignatureBytes,
    }

    pub struct PendingDeposit {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        signature: SignatureBytes,
        slot: Slot,
    }

    #[derive(Copy)]
    pub struct PendingPartialWithdrawal {
        validator_index: ValidatorIndex,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        withdrawable_epoch: Epoch,
    }

    #[derive(Copy)]
    pub struct PendingConsolidation {
        source_index: ValidatorIndex,
        target_index: ValidatorIndex,
    }
}
