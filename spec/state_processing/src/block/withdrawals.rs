//! Withdrawals: the queue of partial ones, then the sweep over the registry.

use safe_arith::{SafeArith, SafeArithIter};
use types::constants::*;
use types::*;

use crate::error::require;
use crate::{BlockError, State, StateError};

/// The withdrawals that the next payload must hold.
pub fn get_expected_withdrawals<P: Preset>(
    state: &State<P>,
) -> Result<Vec<Withdrawal>, StateError> {
    Ok(Payout::of(state)?.withdrawals)
}

pub fn process_withdrawals<P: Preset>(
    state: &mut State<P>,
    payload: &ExecutionPayload<P>,
) -> Result<(), BlockError> {
    let Payout {
        withdrawals,
        partials_processed,
    } = Payout::of(state)?;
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

#[derive(Default)]
struct Payout {
    withdrawals: Vec<Withdrawal>,
    partials_processed: usize,
}

impl Payout {
    fn of<P: Preset>(state: &State<P>) -> Result<Self, StateError> {
        let mut payout = Self::default();
        payout.add_pending_partials(state)?;
        payout.add_sweep(state)?;
        Ok(payout)
    }

    fn add_pending_partials<P: Preset>(&mut self, state: &State<P>) -> Result<(), StateError> {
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
                .remaining_balance(state, index)?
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

    fn add_sweep<P: Preset>(&mut self, state: &State<P>) -> Result<(), StateError> {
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
            if !validator.has_execution_withdrawal_credential() {
                continue;
            }
            let balance = self.remaining_balance(state, index.into())?;
            let max = validator.get_max_effective_balance();
            if validator.withdrawable_epoch <= state.get_current_epoch() && balance > 0 {
                self.push(state, index.into(), balance)?;
            } else if validator.effective_balance == max && balance > max {
                self.push(state, index.into(), balance.safe_sub(max)?)?;
            }
        }
        Ok(())
    }

    fn remaining_balance<P: Preset>(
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
