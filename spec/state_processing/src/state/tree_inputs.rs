//! The validators of an epoch's aggregation trees, and their weights.

use types::constants::EFFECTIVE_BALANCE_INCREMENT;
use types::{Epoch, List, Preset, RegistryList, ValidatorIndex};

use crate::{State, StateError};

impl<P: Preset> State<P> {
    /// The effective balances in increments, by validator index. They are the weights in the next
    /// epoch's trees.
    pub(crate) fn compute_tree_weights(&self) -> Result<RegistryList<u16>, StateError> {
        let increments = self
            .validators
            .iter()
            .map(|validator| validator.effective_balance / EFFECTIVE_BALANCE_INCREMENT);
        let increments: Result<Vec<u16>, _> = increments.map(u16::try_from).collect();
        Ok(List::new(increments.map_err(|_| {
            StateError::Inconsistent("an effective balance is too high")
        })?)?)
    }

    /// The validators of the trees of the current or the next epoch, each with its effective
    /// balance, in increments, from when the epoch's seed was fixed.
    #[inline(never)]
    pub fn tree_members(&self, epoch: Epoch) -> Result<Vec<(ValidatorIndex, u16)>, StateError> {
        let weights = match epoch.0.checked_sub(self.get_current_epoch().0) {
            Some(0) => self.wonderboom()?.tree_weights.clone(),
            Some(1) => self.compute_tree_weights()?,
            _ => {
                return Err(StateError::EpochOutOfRange {
                    state: self.get_current_epoch(),
                    wanted: epoch,
                });
            }
        };
        let weighted = self.validators.iter().zip(&weights).enumerate();
        let active = weighted.filter(|(_, (validator, _))| validator.is_active_validator(epoch));
        Ok(active
            .map(|(index, (_, weight))| (index.into(), *weight))
            .collect())
    }
}
