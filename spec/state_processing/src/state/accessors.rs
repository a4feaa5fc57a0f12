//! The specification's getters.

use ethereum_hashing::hash_fixed;
use safe_arith::{SafeArith, SafeArithIter};
use types::constants::{
    EFFECTIVE_BALANCE_INCREMENT, MAX_SEED_LOOKAHEAD, MIN_EPOCHS_TO_INACTIVITY_PENALTY,
    MIN_SEED_LOOKAHEAD,
};
use types::{
    BitSet, Checkpoint, DomainType, Epoch, Gwei, Length, Preset, RegistryList, Root, Slot,
    SlotCheckpoint, Validator, ValidatorIndex, Vector, compute_domain,
};

use super::epoch_cache::ActiveSet;
use crate::error::require;
use crate::{State, StateError};

/// Slashed voters count in a carried proof for up to the total stake over this. Otherwise one
/// slashing would void the proof of a quorum that was completed exactly.
const PROOF_SLASHED_QUOTIENT: u64 = 32;

impl<P: Preset> State<P> {
    /// The registry's entry at `index`.
    pub fn validator(&self, index: ValidatorIndex) -> Result<&Validator, StateError> {
        self.validators
            .get(index.as_usize())
            .ok_or(StateError::UnknownValidator(index))
    }

    /// A validator's exact balance.
    pub fn balance(&self, index: ValidatorIndex) -> Result<Gwei, StateError> {
        self.balances
            .get(index.as_usize())
            .copied()
            .ok_or(StateError::UnknownValidator(index))
    }

    /// By validator index.
    pub(crate) fn effective_balances(&self) -> &[Gwei] {
        &self.epoch_cache.effective_balances
    }

    /// The effective balance of all active validators; at least one increment.
    pub fn get_total_active_balance(&self) -> Gwei {
        self.epoch_cache.total_active_balance
    }

    /// The summed effective balance of `validators`.
    pub fn get_stake(&self, validators: &BitSet) -> Result<Gwei, StateError> {
        self.epoch_cache.get_total_balance(validators)
    }

    /// Whether `voters` have two thirds of the active stake. Slashed voters count only in a
    /// `carried` proof, and there only up to a small share of the stake.
    pub(crate) fn is_quorum(&self, voters: &BitSet, carried: bool) -> Result<bool, StateError> {
        let mut stake = self.get_stake(&voters.difference(&self.slashed))?;
        if carried {
            let slashed = self.get_stake(&voters.intersection(&self.slashed))?;
            let allowed = self.get_total_active_balance() / PROOF_SLASHED_QUOTIENT;
            stake.safe_add_assign(slashed.min(allowed))?;
        }
        self.epoch_cache.is_supermajority(stake)
    }

    /// The validators that are active in the current or the previous epoch.
    pub fn get_active_validator_indices(&self, epoch: Epoch) -> Result<&BitSet, StateError> {
        Ok(&self.active_set(epoch)?.members)
    }

    pub(crate) fn active_set(&self, epoch: Epoch) -> Result<&ActiveSet, StateError> {
        match epoch {
            _ if epoch == self.get_current_epoch() => Ok(&self.epoch_cache.current),
            _ if epoch == self.get_previous_epoch() => Ok(&self.epoch_cache.previous),
            wanted => Err(StateError::EpochOutOfRange {
                state: self.get_current_epoch(),
                wanted,
            }),
        }
    }

    /// The flags that attestations for the current or the previous epoch have earned, by validator
    /// index.
    pub fn participation(&self, epoch: Epoch) -> Result<&RegistryList<u8>, StateError> {
        match epoch {
            _ if epoch == self.get_current_epoch() => Ok(&self.current_epoch_participation),
            _ if epoch == self.get_previous_epoch() => Ok(&self.previous_epoch_participation),
            wanted => Err(StateError::EpochOutOfRange {
                state: self.get_current_epoch(),
                wanted,
            }),
        }
    }

    /// Like `get_domain`, but right even for an epoch after a fork that this state has yet to
    /// reach.
    pub fn signing_domain(&self, domain_type: DomainType, epoch: Epoch) -> Root {
        if self.wonderboom.is_none() && epoch >= self.fork_epoch() {
            compute_domain(
                domain_type,
                self.config.wonderboom_fork_version,
                self.genesis_validators_root,
            )
        } else {
            self.get_domain(domain_type, epoch)
        }
    }

    /// The latest block at or before `slot`, which must be one of the last
    /// `SLOTS_PER_HISTORICAL_ROOT` slots before the state's.
    pub fn get_block_root_at_slot(&self, slot: Slot) -> Result<Root, StateError> {
        let remembered =
            slot < self.slot && self.slot <= slot.saturating_add(P::SLOTS_PER_HISTORICAL_ROOT);
        require(
            remembered,
            StateError::SlotOutOfRange {
                state: self.slot,
                wanted: slot,
            },
        )?;
        ring_entry(&self.block_roots, slot.0).copied()
    }

    /// This chain's checkpoint for an epoch. Its root is the specification's `get_block_root`.
    pub(crate) fn get_checkpoint(&self, epoch: Epoch) -> Result<Checkpoint, StateError> {
        Ok(Checkpoint {
            epoch,
            root: self.get_block_root_at_slot(epoch.start_slot::<P>()?)?,
        })
    }

    /// This chain's checkpoint for a past slot.
    pub(crate) fn get_slot_checkpoint(&self, slot: Slot) -> Result<SlotCheckpoint, StateError> {
        let root = self.get_block_root_at_slot(slot)?;
        Ok(SlotCheckpoint { slot, root })
    }

    /// The first slot of the Wonderboom fork.
    pub(crate) fn get_fork_slot(&self) -> Result<Slot, StateError> {
        Ok(self.fork_epoch().start_slot::<P>()?)
    }

    /// The RANDAO mix of a recent epoch.
    pub fn get_randao_mix(&self, epoch: Epoch) -> Result<Root, StateError> {
        ring_entry(&self.randao_mixes, epoch.0).copied()
    }

    /// The seed from which an epoch's duties of one kind are drawn.
    pub fn get_seed(&self, epoch: Epoch, domain_type: DomainType) -> Result<Root, StateError> {
        let mix_epoch =
            epoch.safe_add(P::EPOCHS_PER_HISTORICAL_VECTOR.safe_sub(MIN_SEED_LOOKAHEAD + 1)?)?;
        let mix = self.get_randao_mix(mix_epoch)?;
        Ok(hash_fixed(
            &[
                &domain_type.to_bytes()[..],
                &epoch.0.to_le_bytes(),
                mix.as_slice(),
            ]
            .concat(),
        )
        .into())
    }

    /// The proposer of a slot in the current or the next epoch.
    pub fn proposer_at(&self, slot: Slot) -> Result<ValidatorIndex, StateError> {
        let offset = slot
            .0
            .checked_sub(self.get_current_epoch().start_slot::<P>()?.0);
        let proposer = offset.and_then(|offset| self.proposer_lookahead.get(offset as usize));
        proposer.copied().ok_or(StateError::SlotOutOfRange {
            state: self.slot,
            wanted: slot,
        })
    }

    pub(crate) fn get_beacon_proposer_index(&self) -> Result<ValidatorIndex, StateError> {
        self.proposer_at(self.slot)
    }

    /// When `slot` starts, in whole seconds of Unix time.
    pub fn compute_time_at_slot(&self, slot: Slot) -> Result<u64, StateError> {
        Ok(self
            .genesis_time
            .safe_add(slot.0.safe_mul(self.config.slot_duration_ms)? / 1000)?)
    }

    /// After the fork, the current epoch's checkpoint can be final: the delay is then zero.
    fn get_finality_delay(&self) -> u64 {
        let finalized = self.finalized_checkpoint.epoch;
        self.get_previous_epoch().0.saturating_sub(finalized.0)
    }

    pub(crate) fn is_in_inactivity_leak(&self) -> bool {
        self.get_finality_delay() > MIN_EPOCHS_TO_INACTIVITY_PENALTY
    }

    pub(crate) fn get_pending_balance_to_withdraw(
        &self,
        index: ValidatorIndex,
    ) -> Result<Gwei, StateError> {
        let own = self
            .pending_partial_withdrawals
            .iter()
            .filter(|withdrawal| withdrawal.validator_index == index);
        Ok(own.map(|withdrawal| withdrawal.amount).safe_sum()?)
    }

    fn get_balance_churn_limit(&self) -> Result<Gwei, StateError> {
        let share = self
            .get_total_active_balance()
            .safe_div(self.config.churn_limit_quotient)?;
        Ok(round_to_increment(
            share.max(self.config.min_per_epoch_churn_limit_electra),
        ))
    }

    pub(crate) fn get_activation_exit_churn_limit(&self) -> Result<Gwei, StateError> {
        Ok(self
            .get_balance_churn_limit()?
            .min(self.config.max_per_epoch_activation_exit_churn_limit))
    }

    pub(crate) fn get_consolidation_churn_limit(&self) -> Result<Gwei, StateError> {
        Ok(self
            .get_balance_churn_limit()?
            .safe_sub(self.get_activation_exit_churn_limit()?)?)
    }

    /// When an activation or exit that begins now takes effect, at the earliest.
    pub(crate) fn compute_activation_exit_epoch(&self) -> Result<Epoch, StateError> {
        Ok(self.get_current_epoch().safe_add(1 + MAX_SEED_LOOKAHEAD)?)
    }
}

pub(crate) fn round_to_increment(balance: Gwei) -> Gwei {
    balance.saturating_sub(balance % EFFECTIVE_BALANCE_INCREMENT)
}

/// The entry for a slot or epoch in a vector that wraps around.
fn ring_entry<T: milhouse::Value, N: Length>(
    ring: &Vector<T, N>,
    number: u64,
) -> Result<&T, StateError> {
    ring.get(number.safe_rem(N::U64)? as usize)
        .ok_or(StateError::Inconsistent("a vector is too short"))
}

pub(crate) fn ring_entry_mut<T: milhouse::Value, N: Length>(
    ring: &mut Vector<T, N>,
    number: u64,
) -> Result<&mut T, StateError> {
    ring.get_mut(number.safe_rem(N::U64)? as usize)
        .ok_or(StateError::Inconsistent("a vector is too short"))
}
