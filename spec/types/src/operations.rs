//! Deposits, exits, credential changes and proposer slashings, and the queues that hold them.

use serde_utils::quoted_u64;
use ssz_types::FixedVector;
use typenum::U33;

use crate::{
    Address, Epoch, Gwei, PublicKeyBytes, Root, SignatureBytes, SignedBeaconBlockHeader, Slot,
    ValidatorIndex,
};

containers! {
    /// Evidence that a validator signed two blocks for one slot.
    pub struct ProposerSlashing {
        signed_header_1: SignedBeaconBlockHeader,
        signed_header_2: SignedBeaconBlockHeader,
    }

    /// A proposer's vote on the deposit contract's state. Under Fulu, it admits no deposits.
    #[derive(Copy, Default)]
    pub struct Eth1Data {
        deposit_root: Root,
        #[serde(with = "quoted_u64")]
        deposit_count: u64,
        block_hash: Root,
    }

    /// What a depositor signs to prove that it holds the key.
    pub struct DepositMessage {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
    }

    /// A deposit as the deposit contract logs it.
    pub struct DepositData {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        signature: SignatureBytes,
    }

    /// A deposit with its Merkle proof. Fulu's blocks must have none: see
    /// [`DepositRequest`](crate::DepositRequest).
    pub struct Deposit {
        proof: FixedVector<Root, U33>,
        data: DepositData,
    }

    /// A validator's request to stop validating, valid from `epoch` on.
    pub struct VoluntaryExit {
        epoch: Epoch,
        validator_index: ValidatorIndex,
    }

    /// An exit that its validator has signed.
    pub struct SignedVoluntaryExit {
        message: VoluntaryExit,
        signature: SignatureBytes,
    }

    /// A request to replace BLS withdrawal credentials with an execution address.
    pub struct BlsToExecutionChange {
        validator_index: ValidatorIndex,
        from_bls_pubkey: PublicKeyBytes,
        to_execution_address: Address,
    }

    /// A credential change that the withdrawal key has signed.
    pub struct SignedBlsToExecutionChange {
        message: BlsToExecutionChange,
        signature: SignatureBytes,
    }

    /// A deposit that waits in the state for finality and for room under the churn limit.
    pub struct PendingDeposit {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        signature: SignatureBytes,
        slot: Slot,
    }

    /// A requested withdrawal that waits in the state for its epoch.
    #[derive(Copy)]
    pub struct PendingPartialWithdrawal {
        validator_index: ValidatorIndex,
        #[serde(with = "quoted_u64")]
        amount: Gwei,
        withdrawable_epoch: Epoch,
    }

    /// A move of one validator's balance to another, which waits until the source is withdrawable.
    #[derive(Copy)]
    pub struct PendingConsolidation {
        source_index: ValidatorIndex,
        target_index: ValidatorIndex,
    }
}
