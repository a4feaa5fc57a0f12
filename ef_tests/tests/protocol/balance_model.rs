//! An independent model of every balance, computed one slot and one validator at a time.
//!
//! From the chain it reads only the registry, the proposer, the sync committee and the finalized
//! epoch. It keeps its own balances, inactivity scores and record of votes.

use std::collections::BTreeSet;

use types::{BeaconBlock, BeaconState, Config, Preset, Validator, WindowMode};

use crate::chain::{ETH, Votes};

/// The weights of the source, target and head flags, out of 64.
const FLAG_WEIGHTS: [u64; 3] = [14, 26, 14];

pub(crate) struct BalanceModel {
    slots_per_epoch: u64,
    /// The length of a window, in slots.
    k: u64,
    mode: WindowMode,
    fork_slot: u64,
    pub(crate) balances: Vec<u64>,
    scores: Vec<u64>,
    /// For each validator, the slots for which a block has its vote.
    included: Vec<BTreeSet<u64>>,
    matching: Vec<BTreeSet<u64>>,
    slashed_balance: u64,
    /// The first epoch whose rewards have not been applied.
    pub(crate) next_unsettled: u64,
    /// For each validator, the slots for which it was penalized.
    pub(crate) lost: Vec<Vec<u64>>,
}

/// The facts of a state that rewards are computed from.
struct Registry {
    validators: Vec<Validator>,
    active_increments: u64,
    per_increment: u64,
    is_leaking: bool,
}

impl Registry {
    fn of<P: Preset>(state: &BeaconState<P>) -> Self {
        let validators = state.validators.to_vec();
        let epoch = state.slot.0 / P::SLOTS_PER_EPOCH;
        let active = validators
            .iter()
            .filter(|it| (it.activation_epoch.0..it.exit_epoch.0).contains(&epoch));
        let total: u64 = active.map(|it| it.effective_balance).sum();
        let is_leaking = epoch > state.finalized_checkpoint.epoch.0 + 1 + 4;
        Self {
            validators,
            active_increments: total / ETH,
            per_increment: 64 * ETH / total.isqrt(),
            is_leaking,
        }
    }

    fn increments(&self, index: usize) -> u64 {
        self.validators[index].effective_balance / ETH
    }

    fn base_reward(&self, index: usize) -> u64 {
        self.increments(index) * self.per_increment
    }

    fn eligible(&self, epoch: u64) -> impl Iterator<Item = usize> {
        (0..self.validators.len()).filter(move |index| {
            let it = &self.validators[*index];
            (it.activation_epoch.0..it.exit_epoch.0).contains(&epoch)
                || (it.slashed && epoch + 1 < it.withdrawable_epoch.0)
        })
    }
}

impl BalanceModel {
    pub(crate) fn new<P: Preset>(genesis: &BeaconState<P>, config: &Config) -> Self {
        let count = genesis.validators.len();
        Self {
            slots_per_epoch: P::SLOTS_PER_EPOCH,
            k: config.wonderboom_window,
            mode: config.wonderboom_window_mode,
            fork_slot: config.wonderboom_fork_epoch.0 * P::SLOTS_PER_EPOCH,
            balances: genesis
                .validators
                .iter()
                .map(|it| it.effective_balance)
                .collect(),
            scores: vec![0; count],
            included: vec![BTreeSet::new(); count],
            matching: vec![BTreeSet::new(); count],
            slashed_balance: 0,
            next_unsettled: config.wonderboom_fork_epoch.0,
            lost: vec![Vec::new(); count],
        }
    }

    /// `state` is the one that the block is applied to. The votes all match the chain.
    pub(crate) fn on_block<P: Preset>(
        &mut self,
        state: &BeaconState<P>,
        block: &BeaconBlock<P>,
        votes: &[Votes],
        slashed: &[usize],
    ) {
        let registry = Registry::of(state);
        let proposer = block.proposer_index.as_usize();
        for withdrawal in &block.body.execution_payload.withdrawals {
            self.balances[withdrawal.validator_index.as_usize()] -= withdrawal.amount;
        }
        for index in slashed {
            let stake = registry.validators[*index].effective_balance;
            self.balances[*index] -= stake / 4096;
            self.balances[proposer] += stake / 4096;
            self.slashed_balance += stake;
        }
        for Votes { data, voters } in votes {
            let mut numerator = 0;
            for index in voters.iter() {
                self.matching[index].insert(data.target.slot.0);
                if self.included[index].insert(data.target.slot.0) {
                    numerator += registry.base_reward(index) * (14 + 26 + 14);
                }
            }
            self.balances[proposer] += numerator / ((64 - 8) * 64 / 8) / self.slots_per_epoch;
        }
        let participant_reward = registry.per_increment * registry.active_increments * 2
            / 64
            / self.slots_per_epoch
            / P::SYNC_COMMITTEE_SIZE;
        for key in &state.current_sync_committee.pubkeys {
            self.balances[registry
                .validators
                .iter()
                .position(|it| it.pubkey == *key)
                .unwrap()] += participant_reward;
            self.balances[proposer] += participant_reward * 8 / (64 - 8);
        }
    }

    /// `state` is at the slot that is ending.
    pub(crate) fn on_slot_end<P: Preset>(&mut self, state: &BeaconState<P>) {
        let slot = state.slot.0;
        let length = self.slots_per_epoch;
        if !(slot + 1).is_multiple_of(length) {
            return;
        }
        let registry = Registry::of(state);
        let epoch = slot / length;
        // Up to the fork nobody attests, so each Fulu epoch costs the source and target penalties.
        if (1..=self.fork_slot / length).contains(&epoch) {
            for index in registry.eligible(epoch - 1) {
                self.balances[index] -=
                    registry.base_reward(index) * 14 / 64 + registry.base_reward(index) * 26 / 64;
            }
        }
        while slot >= self.fork_slot
            && self
                .slots_of(self.next_unsettled)
                .all(|t| self.last_vote_for(t) + length <= slot)
        {
            self.apply_epoch_rewards(&registry);
            self.next_unsettled += 1;
        }
        for (index, it) in registry.validators.iter().enumerate() {
            if it.slashed && epoch + P::EPOCHS_PER_SLASHINGS_VECTOR / 2 == it.withdrawable_epoch.0 {
                self.balances[index] -= 3 * self.slashed_balance / registry.active_increments
                    * registry.increments(index);
            }
        }
    }

    fn slots_of(&self, epoch: u64) -> std::ops::Range<u64> {
        epoch * self.slots_per_epoch..(epoch + 1) * self.slots_per_epoch
    }

    fn fixed_window(&self, slot: u64) -> std::ops::RangeInclusive<u64> {
        let start = self.fork_slot + (slot - self.fork_slot) / self.k * self.k;
        start..=start + self.k - 1
    }

    /// The last slot whose vote can cover `slot`.
    fn last_vote_for(&self, slot: u64) -> u64 {
        if self.mode == WindowMode::Sliding {
            slot
        } else {
            *self.fixed_window(slot).end()
        }
    }

    fn is_covered(&self, index: usize, validator: &Validator, slot: u64) -> bool {
        let voted = |target: u64| self.included[index].contains(&target);
        let is_active = |slot: u64| {
            (validator.activation_epoch.0..validator.exit_epoch.0)
                .contains(&(slot / self.slots_per_epoch))
        };
        match self.mode {
            WindowMode::Sliding => {
                // A validator counts as having voted just before the fork and its activation.
                let assumed_votes = [
                    self.fork_slot,
                    validator.activation_epoch.0 * self.slots_per_epoch,
                ]
                .map(|first| first as i64 - 1);
                (slot as i64 - self.k as i64 + 1..=slot as i64)
                    .rev()
                    .any(|target| {
                        assumed_votes.contains(&target) || (target >= 0 && voted(target as u64))
                    })
            }
            WindowMode::Fixed => {
                self.fixed_window(slot).any(voted) || !self.fixed_window(slot).all(is_active)
            }
        }
    }

    fn apply_epoch_rewards(&mut self, registry: &Registry) {
        let epoch = self.next_unsettled;
        let length = self.slots_per_epoch;
        let mut covered_slots = vec![0; self.balances.len()];
        for index in registry.eligible(epoch) {
            let validator = &registry.validators[index];
            for slot in self.slots_of(epoch) {
                if !validator.slashed && self.is_covered(index, validator, slot) {
                    covered_slots[index] += 1;
                } else {
                    self.lost[index].push(slot);
                }
            }
        }
        let covered: u64 = (0..covered_slots.len())
            .map(|index| covered_slots[index] * registry.increments(index))
            .sum();

        for index in registry.eligible(epoch) {
            let validator = &registry.validators[index];
            let base_reward = registry.base_reward(index);
            let matched = self
                .slots_of(epoch)
                .filter(|slot| self.matching[index].contains(slot))
                .count() as u64;
            let inactive = if registry.is_leaking {
                validator.slashed || 4 * matched < 3 * length
            } else {
                covered_slots[index] == 0
            };
            let score = &mut self.scores[index];
            *score = if inactive {
                *score + 4
            } else {
                score.saturating_sub(1)
            };
            *score = score.saturating_sub(if registry.is_leaking { 0 } else { 16 });

            let balance = &mut self.balances[index];
            for (flag, weight) in FLAG_WEIGHTS.into_iter().enumerate() {
                if !registry.is_leaking {
                    let numerator = u128::from(base_reward * weight * covered_slots[index])
                        * u128::from(covered);
                    *balance += (numerator
                        / u128::from(64 * length * length * registry.active_increments))
                        as u64;
                }
                if flag < 2 {
                    *balance -=
                        base_reward * weight * (length - covered_slots[index]) / (64 * length);
                }
            }
            if inactive {
                *balance -= validator.effective_balance * *score / (4 << 24);
            }
        }
    }
}
