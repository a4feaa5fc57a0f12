//! The epoch cache: effective balances, active validators and base rewards for one epoch.

use std::sync::{Arc, OnceLock};

use bls::KeySum;
use safe_arith::{SafeArith, SafeArithIter};
use types::constants::{BASE_REWARD_FACTOR, EFFECTIVE_BALANCE_INCREMENT};
use types::{BeaconState, BitSet, Epoch, Gwei, Preset};

use super::{Committees, Pubkeys};
use crate::StateError;

#[derive(Debug)]
pub(crate) struct EpochCache {
    pub(crate) effective_balances: Vec<Gwei>,
    pub(crate) total_active_balance: Gwei,
    pub(crate) base_reward_per_increment: Gwei,
    pub(crate) previous: Arc<ActiveSet>,
    pub(crate) current: Arc<ActiveSet>,
}

/// The validators that are active in one epoch, and what is derived from them on first use.
#[derive(Debug)]
pub(crate) struct ActiveSet {
    pub(crate) members: BitSet,
    pub(crate) key_sum: OnceLock<KeySum>,
    pub(crate) committees: OnceLock<Arc<Committees>>,
}

impl ActiveSet {
    fn new<P: Preset>(state: &BeaconState<P>, epoch: Epoch) -> Self {
        let members = BitSet::from_members(state.validators.len(), active_indices(state, epoch));
        Self {
            members,
            key_sum: OnceLock::new(),
            committees: OnceLock::new(),
        }
    }

    pub(crate) fn key_sum(&self, pubkeys: &Pubkeys) -> Result<KeySum, StateError> {
        // The sum is computed outside `get_or_init`. Summing uses rayon, so this thread may steal a
        // job that needs the same sum, and would then wait for itself.
        let sum = self
            .key_sum
            .get()
            .copied()
            .map_or_else(|| pubkeys.sum(self.members.iter()), Ok)?;
        Ok(*self.key_sum.get_or_init(|| sum))
    }
}

impl EpochCache {
    pub(crate) fn new<P: Preset>(state: &BeaconState<P>) -> Result<Self, StateError> {
        let previous = Arc::new(ActiveSet::new(state, state.get_previous_epoch()));
        Self::with_sets(
            state,
            previous,
            ActiveSet::new(state, state.get_current_epoch()),
        )
    }

    /// The cache for `state`, which has just entered the epoch after this cache's.
    pub(crate) fn next<P: Preset>(
        &self,
        state: &BeaconState<P>,
        pubkeys: &Pubkeys,
    ) -> Result<Self, StateError> {
        let mut current = ActiveSet::new(state, state.get_current_epoch());
        if let Some(sum) = self.current.key_sum.get() {
            current.key_sum = super::KeySums::new(pubkeys.table(), [(&self.current.members, *sum)])
                .of(&current.members)?
                .into();
        }
        Self::with_sets(state, self.current.clone(), current)
    }

    fn with_sets<P: Preset>(
        state: &BeaconState<P>,
        previous: Arc<ActiveSet>,
        current: ActiveSet,
    ) -> Result<Self, StateError> {
        let effective_balances: Vec<_> = state
            .validators
            .iter()
            .map(|validator| validator.effective_balance)
            .collect();
        let total_active_balance =
            sum_over(&effective_balances, &current.members)?.max(EFFECTIVE_BALANCE_INCREMENT);
        let base_reward_per_increment = EFFECTIVE_BALANCE_INCREMENT
            .safe_mul(BASE_REWARD_FACTOR)?
            .safe_div(total_active_balance.isqrt())?;
        Ok(Self {
            effective_balances,
            total_active_balance,
            base_reward_per_increment,
            previous,
            current: Arc::new(current),
        })
    }

    pub(crate) fn get_total_balance(&self, members: &BitSet) -> Result<Gwei, StateError> {
        sum_over(&self.effective_balances, members)
    }

    pub(crate) fn get_base_reward(&self, index: usize) -> Result<Gwei, StateError> {
        let balance = self
            .effective_balances
            .get(index)
            .ok_or(StateError::UnknownValidator(index.into()))?;
        Ok((balance / EFFECTIVE_BALANCE_INCREMENT).safe_mul(self.base_reward_per_increment)?)
    }

    /// Whether `balance` is at least two thirds of the active stake.
    pub(crate) fn is_supermajority(&self, balance: Gwei) -> Result<bool, StateError> {
        Ok(balance.safe_mul(3)? >= self.total_active_balance.safe_mul(2)?)
    }
}

fn sum_over(balances: &[Gwei], members: &BitSet) -> Result<Gwei, StateError> {
    Ok(members
        .iter()
        .map_while(|index| balances.get(index).copied())
        .safe_sum()?)
}

pub(crate) fn active_indices<P: Preset>(
    state: &BeaconState<P>,
    epoch: Epoch,
) -> impl Iterator<Item = usize> {
    state
        .validators
        .iter()
        .enumerate()
        .filter(move |(_, validator)| validator.is_active_validator(epoch))
        .map(|(index, _)| index)
}
