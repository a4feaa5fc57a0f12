//! Withdrawals: the queue of partial ones, then the sweep over the registry.

use safe_arith::{SafeArith, SafeArithIter};
use types::constants::MIN_ACTIVATION_BALANCE;
use types::{Epoch, ExecutionPayload, Gwei, Preset, Validator, ValidatorIndex, Withdrawal};

use crate::error::require;
use crate::{BlockError, State, StateError};

/// The withdrawals that the next payload must hold.
pub fn get_expected_withdrawals<P: Preset>(
    state: &State<P>,
) -> Result<Vec<Withdrawal>, StateError> {
    Ok(ExpectedWithdrawals::of(state)?.withdrawals)
}

/// Checks that the payload has the expected withdrawals, and takes them from the balances.
pub fn process_withdrawals<P: Preset>(
    state: &mut State<P>,
    payload: &ExecutionPayload<P>,
) -> Result<(), BlockError> {
    let ExpectedWithdrawals {
        withdrawals,
        partials_processed,
    } = ExpectedWithdrawals::of(state)?;
    require(
        *payload.withdrawals == *withdrawals,
        BlockError::WrongWithdrawals,
    )?;
    for withdrawal in &withdrawals {
        state.decrease_balance(withdrawal.validator_index, withdrawal.amount)?;
    }
    state
        .inner
        .next_withdrawal_index
        .safe_add_assign(withdrawals.len() as u64)?;
    state
        .inner
        .pending_partial_withdrawals
        .pop_front(partials_processed)?;
    Ok(update_next_withdrawal_validator_index(state, &withdrawals)?)
}

/// The next sweep starts after the last withdrawal of a full payload, or else where this one ended.
fn update_next_withdrawal_validator_index<P: Preset>(
    state: &mut State<P>,
    withdrawals: &[Withdrawal],
) -> Result<(), StateError> {
    let next = match withdrawals.last() {
        Some(last) if withdrawals.len() as u64 == P::MAX_WITHDRAWALS_PER_PAYLOAD => {
            last.validator_index.0.safe_add(1)?
        }
        _ => state
            .next_withdrawal_validator_index
            .0
            .safe_add(P::MAX_VALIDATORS_PER_WITHDRAWALS_SWEEP)?,
    };
    state.inner.next_withdrawal_validator_index =
        ValidatorIndex(next.safe_rem(state.validators.len() as u64)?);
    Ok(())
}

/// The withdrawals of the next payload, as they are being collected.
#[derive(Default)]
struct ExpectedWithdrawals {
    withdrawals: Vec<Withdrawal>,
    /// The entries that leave the queue of partial withdrawals, paid or not.
    partials_processed: usize,
}

impl ExpectedWithdrawals {
    fn of<P: Preset>(state: &State<P>) -> Result<Self, StateError> {
        let mut expected = Self::default();
        expected.get_pending_partial_withdrawals(state)?;
        expected.get_validators_sweep_withdrawals(state)?;
        Ok(expected)
    }

    /// Collects the requested withdrawals that are due.
    fn get_pending_partial_withdrawals<P: Preset>(
        &mut self,
        state: &State<P>,
    ) -> Result<(), StateError> {
        let limit = P::MAX_PENDING_PARTIALS_PER_WITHDRAWALS_SWEEP
            .min(P::MAX_WITHDRAWALS_PER_PAYLOAD.safe_sub(1)?);
        for pending in &state.pending_partial_withdrawals {
            if pending.withdrawable_epoch > state.get_current_epoch()
                || self.withdrawals.len() as u64 >= limit
            {
                break;
            }
            let index = pending.validator_index;
            let validator = state.validator(index)?;
            let excess = self
                .get_balance_after_withdrawals(state, index)?
                .saturating_sub(MIN_ACTIVATION_BALANCE);
            if !validator.has_initiated_exit()
                && validator.effective_balance >= MIN_ACTIVATION_BALANCE
                && excess > 0
            {
                self.push(state, index, excess.min(pending.amount))?;
            }
            self.partials_processed.safe_add_assign(1)?;
        }
        Ok(())
    }

    /// Collects the automatic withdrawals of the next validators in the registry.
    fn get_validators_sweep_withdrawals<P: Preset>(
        &mut self,
        state: &State<P>,
    ) -> Result<(), StateError> {
        let first = state.next_withdrawal_validator_index;
        state.validator(first)?;
        let from_first = state
            .validators
            .iter_from(first.as_usize())?
            .zip(first.as_usize()..);
        let wrapped = from_first.chain(state.validators.iter().zip(0..first.as_usize()));
        for (validator, index) in wrapped.take(P::MAX_VALIDATORS_PER_WITHDRAWALS_SWEEP as usize) {
            if self.withdrawals.len() as u64 >= P::MAX_WITHDRAWALS_PER_PAYLOAD {
                break;
            }
            // This saves looking up a balance that cannot be withdrawn.
            if !validator.has_execution_withdrawal_credential() {
                continue;
            }
            let balance = self.get_balance_after_withdrawals(state, index.into())?;
            if is_fully_withdrawable_validator(validator, balance, state.get_current_epoch()) {
                self.push(state, index.into(), balance)?;
            } else if is_partially_withdrawable_validator(validator, balance) {
                let excess = balance.safe_sub(validator.get_max_effective_balance())?;
                self.push(state, index.into(), excess)?;
            }
        }
        Ok(())
    }

    fn get_balance_after_withdrawals<P: Preset>(
        &self,
        state: &State<P>,
        index: ValidatorIndex,
    ) -> Result<Gwei, StateError> {
        let own = self
            .withdrawals
            .iter()
            .filter(|withdrawal| withdrawal.validator_index == index);
        Ok(state
            .balance(index)?
            .safe_sub(own.map(|withdrawal| withdrawal.amount).safe_sum()?)?)
    }

    fn push<P: Preset>(
        &mut self,
        state: &State<P>,
        validator_index: ValidatorIndex,
        amount: Gwei,
    ) -> Result<(), StateError> {
        let index = state
            .next_withdrawal_index
            .safe_add(self.withdrawals.len() as u64)?;
        let address = state.validator(validator_index)?.withdrawal_address();
        self.withdrawals.push(Withdrawal {
            index,
            validator_index,
            address,
            amount,
        });
        Ok(())
    }
}

fn is_fully_withdrawable_validator(validator: &Validator, balance: Gwei, epoch: Epoch) -> bool {
    validator.has_execution_withdrawal_credential()
        && validator.withdrawable_epoch <= epoch
        && balance > 0
}

fn is_partially_withdrawable_validator(validator: &Validator, balance: Gwei) -> bool {
    let max = validator.get_max_effective_balance();
    validator.has_execution_withdrawal_credential()
        && validator.effective_balance == max
        && balance > max
}
