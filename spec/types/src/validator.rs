//! A validator's entry in the registry.

use serde_utils::quoted_u64;

use crate::constants::{
    COMPOUNDING_WITHDRAWAL_PREFIX, ETH1_ADDRESS_WITHDRAWAL_PREFIX, MAX_EFFECTIVE_BALANCE_ELECTRA,
    MIN_ACTIVATION_BALANCE,
};
use crate::{Address, Epoch, Gwei, PublicKeyBytes, Root};

containers! {
    /// A validator's keys, stake and life cycle. Its exact balance is in the state's `balances`.
    pub struct Validator {
        pubkey: PublicKeyBytes,
        withdrawal_credentials: Root,
        #[serde(with = "quoted_u64")]
        effective_balance: Gwei,
        slashed: bool,
        activation_eligibility_epoch: Epoch,
        activation_epoch: Epoch,
        exit_epoch: Epoch,
        withdrawable_epoch: Epoch,
    }
}

impl Validator {
    /// Whether the validator has duties in `epoch`.
    pub fn is_active_validator(&self, epoch: Epoch) -> bool {
        self.activation_epoch <= epoch && epoch < self.exit_epoch
    }

    /// Whether it is unslashed, has been activated, and cannot withdraw yet.
    pub fn is_slashable_validator(&self, epoch: Epoch) -> bool {
        !self.slashed && self.activation_epoch <= epoch && epoch < self.withdrawable_epoch
    }

    /// Whether its exit is scheduled, or has happened.
    pub fn has_initiated_exit(&self) -> bool {
        self.exit_epoch != Epoch::FAR_FUTURE
    }

    /// The first byte of the withdrawal credentials, which gives their kind.
    pub fn withdrawal_prefix(&self) -> u8 {
        self.withdrawal_credentials.0[0]
    }

    /// Whether its balance above 32 ETH stays staked.
    pub fn has_compounding_withdrawal_credential(&self) -> bool {
        self.withdrawal_prefix() == COMPOUNDING_WITHDRAWAL_PREFIX
    }

    /// Whether its credentials hold an execution address, compounding or not.
    pub fn has_execution_withdrawal_credential(&self) -> bool {
        matches!(
            self.withdrawal_prefix(),
            ETH1_ADDRESS_WITHDRAWAL_PREFIX | COMPOUNDING_WITHDRAWAL_PREFIX
        )
    }

    /// The last 20 bytes of the credentials, which are an address unless the prefix is BLS.
    pub fn withdrawal_address(&self) -> Address {
        Address::from_word(self.withdrawal_credentials)
    }

    /// The most of its balance that can count as stake.
    pub fn get_max_effective_balance(&self) -> Gwei {
        if self.has_compounding_withdrawal_credential() {
            MAX_EFFECTIVE_BALANCE_ELECTRA
        } else {
            MIN_ACTIVATION_BALANCE
        }
    }
}
