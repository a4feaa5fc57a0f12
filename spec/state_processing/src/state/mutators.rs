//! The specification's mutators.

use std::sync::Arc;

use safe_arith::SafeArith;
use types::constants::{
    MIN_SLASHING_PENALTY_QUOTIENT_ELECTRA, WHISTLEBLOWER_REWARD_QUOTIENT_ELECTRA,
};
use types::{BeaconState, Epoch, Gwei, Preset, Validator, ValidatorIndex};

use super::ring_entry_mut;
use crate::block::BlockRewards;
use crate::{State, StateError};

/// Selects the field of [`BlockRewards`] that a payment counts towards.
type RewardKind = fn(&mut BlockRewards) -> &mut Gwei;

impl<P: Preset> State<P> {
    pub(crate) fn validator_mut(
        &mut self,
        index: ValidatorIndex,
    ) -> Result<&mut Validator, StateError> {
        self.inner
            .validators
            .get_mut(index.as_usize())
            .ok_or(StateError::UnknownValidator(index))
    }

    fn balance_mut(&mut self, index: ValidatorIndex) -> Result<&mut Gwei, StateError> {
        self.inner
            .balances
            .get_mut(index.as_usize())
            .ok_or(StateError::UnknownValidator(index))
    }

    pub(crate) fn increase_balance(
        &mut self,
        index: ValidatorIndex,
        delta: Gwei,
    ) -> Result<(), StateError> {
        Ok(self.balance_mut(index)?.safe_add_assign(delta)?)
    }

    /// Pays the proposer, and adds the amount to the block's rewards of this `kind`.
    pub(crate) fn reward_proposer(
        &mut self,
        kind: RewardKind,
        amount: Gwei,
    ) -> Result<(), StateError> {
        kind(&mut self.rewards).safe_add_assign(amount)?;
        self.increase_balance(self.get_beacon_proposer_index()?, amount)
    }

    pub(crate) fn decrease_balance(
        &mut self,
        index: ValidatorIndex,
        delta: Gwei,
    ) -> Result<(), StateError> {
        let balance = self.balance_mut(index)?;
        *balance = balance.saturating_sub(delta);
        Ok(())
    }

    pub(crate) fn initiate_validator_exit(
        &mut self,
        index: ValidatorIndex,
    ) -> Result<(), StateError> {
        let validator = self.validator(index)?;
        if validator.has_initiated_exit() {
            return Ok(());
        }
        let exit_epoch = self.compute_exit_epoch_and_update_churn(validator.effective_balance)?;
        self.schedule_exit(index, exit_epoch)
    }

    pub(crate) fn schedule_exit(
        &mut self,
        index: ValidatorIndex,
        exit_epoch: Epoch,
    ) -> Result<(), StateError> {
        let withdrawable_epoch =
            exit_epoch.safe_add(self.config.min_validator_withdrawability_delay)?;
        let validator = self.validator_mut(index)?;
        validator.exit_epoch = exit_epoch;
        validator.withdrawable_epoch = withdrawable_epoch;
        Ok(())
    }

    pub(crate) fn compute_exit_epoch_and_update_churn(
        &mut self,
        balance: Gwei,
    ) -> Result<Epoch, StateError> {
        let earliest = self.compute_activation_exit_epoch()?;
        let per_epoch = self.get_activation_exit_churn_limit()?;
        let BeaconState {
            earliest_exit_epoch,
            exit_balance_to_consume,
            ..
        } = &mut self.inner;
        consume_churn(
            earliest_exit_epoch,
            exit_balance_to_consume,
            earliest,
            per_epoch,
            balance,
        )
    }

    pub(crate) fn compute_consolidation_epoch_and_update_churn(
        &mut self,
        balance: Gwei,
    ) -> Result<Epoch, StateError> {
        let earliest = self.compute_activation_exit_epoch()?;
        let per_epoch = self.get_consolidation_churn_limit()?;
        let BeaconState {
            earliest_consolidation_epoch,
            consolidation_balance_to_consume,
            ..
        } = &mut self.inner;
        consume_churn(
            earliest_consolidation_epoch,
            consolidation_balance_to_consume,
            earliest,
            per_epoch,
            balance,
        )
    }

    /// The proposer is always the whistleblower, and so gets both shares of the reward.
    pub(crate) fn slash_validator(
        &mut self,
        index: ValidatorIndex,
        kind: RewardKind,
    ) -> Result<(), StateError> {
        let epoch = self.get_current_epoch();
        self.initiate_validator_exit(index)?;
        let validator = self.validator_mut(index)?;
        validator.slashed = true;
        validator.withdrawable_epoch = validator
            .withdrawable_epoch
            .max(epoch.safe_add(P::EPOCHS_PER_SLASHINGS_VECTOR)?);
        let balance = validator.effective_balance;
        Arc::make_mut(&mut self.slashed).insert(index.as_usize());
        ring_entry_mut(&mut self.inner.slashings, epoch.0)?.safe_add_assign(balance)?;
        self.decrease_balance(index, balance / MIN_SLASHING_PENALTY_QUOTIENT_ELECTRA)?;
        self.reward_proposer(kind, balance / WHISTLEBLOWER_REWARD_QUOTIENT_ELECTRA)
    }
}

/// Adds `balance` to a queue that passes `per_epoch` Gwei in each epoch, and returns the epoch in
/// which it leaves, which is `earliest` or later. The queue ends in `last_epoch`, which can pass
/// `room` more Gwei. Both are updated.
fn consume_churn(
    last_epoch: &mut Epoch,
    room: &mut Gwei,
    earliest: Epoch,
    per_epoch: Gwei,
    balance: Gwei,
) -> Result<Epoch, StateError> {
    if *last_epoch < earliest {
        *last_epoch = earliest;
        *room = per_epoch;
    }
    if balance > *room {
        let epochs = balance
            .safe_sub(*room)?
            .safe_sub(1)?
            .safe_div(per_epoch)?
            .safe_add(1)?;
        *last_epoch = last_epoch.safe_add(epochs)?;
        room.safe_add_assign(epochs.safe_mul(per_epoch)?)?;
    }
    room.safe_sub_assign(balance)?;
    Ok(*last_epoch)
}
