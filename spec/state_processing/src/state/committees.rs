//! Beacon committees, proposers and sync committees.

use std::sync::{Arc, OnceLock};

use ethereum_hashing::hash_fixed;
use rayon::prelude::*;
use safe_arith::SafeArith;
use types::constants::MAX_EFFECTIVE_BALANCE_ELECTRA;
use types::shuffle::{compute_shuffled_index, shuffle};
use types::{DomainType, Epoch, Preset, Root, Slot, SyncCommittee, ValidatorIndex};

use super::epoch_cache::active_indices;
use crate::{State, StateError};

/// One epoch's beacon committees.
#[derive(Debug)]
pub struct Committees {
    /// The active validators, committee after committee.
    shuffled: Vec<usize>,
    first_slot: Slot,
    slots: u64,
    per_slot: u64,
}

impl Committees {
    /// The number of committees in each slot.
    pub fn get_committee_count_per_slot(&self) -> u64 {
        self.per_slot
    }

    /// The members' validator indices, if the epoch has such a committee.
    pub fn get_beacon_committee(&self, slot: Slot, index: u64) -> Option<&[usize]> {
        let offset = slot
            .0
            .checked_sub(self.first_slot.0)
            .filter(|_| index < self.per_slot)?;
        let number = offset.checked_mul(self.per_slot)?.checked_add(index)?;
        let count = self
            .per_slot
            .checked_mul(self.slots)
            .filter(|count| number < *count)?;
        let boundary = |number: u64| {
            Some(
                (self.shuffled.len() as u64)
                    .checked_mul(number)?
                    .checked_div(count)? as usize,
            )
        };
        self.shuffled
            .get(boundary(number)?..boundary(number.checked_add(1)?)?)
    }

    /// Each committee's slot, index and members.
    pub fn iter(&self) -> impl Iterator<Item = (Slot, u64, &[usize])> {
        let slots = (0..self.slots).map(|offset| self.first_slot.saturating_add(offset));
        slots.flat_map(move |slot| {
            (0..self.per_slot).filter_map(move |index| {
                Some((slot, index, self.get_beacon_committee(slot, index)?))
            })
        })
    }
}

impl<P: Preset> State<P> {
    /// The committees of the previous, current or next epoch. Only the next epoch's are not cached.
    #[inline(never)]
    pub fn committees(&self, epoch: Epoch) -> Result<Arc<Committees>, StateError> {
        let cached = match self.active_set(epoch) {
            Ok(active) => &active.committees,
            Err(_) if epoch == self.get_current_epoch().safe_add(1)? => &OnceLock::new(),
            Err(error) => return Err(error),
        };
        if let Some(committees) = cached.get() {
            return Ok(committees.clone());
        }
        let mut shuffled: Vec<_> = active_indices(self, epoch).collect();
        shuffle(
            &mut shuffled,
            &self.get_seed(epoch, DomainType::BeaconAttester)?,
            P::SHUFFLE_ROUND_COUNT,
        );
        let per_slot = (shuffled.len() as u64)
            .safe_div(P::SLOTS_PER_EPOCH)?
            .safe_div(P::TARGET_COMMITTEE_SIZE)?;
        let committees = Committees {
            shuffled,
            first_slot: epoch.start_slot::<P>()?,
            slots: P::SLOTS_PER_EPOCH,
            per_slot: per_slot.clamp(1, P::MAX_COMMITTEES_PER_SLOT),
        };
        Ok(cached.get_or_init(|| Arc::new(committees)).clone())
    }

    /// The members, in order, of the sync committee of an epoch in the current or the next period.
    pub fn sync_committee(&self, epoch: Epoch) -> Result<Vec<ValidatorIndex>, StateError> {
        let period = |epoch: Epoch| epoch.0.safe_div(P::EPOCHS_PER_SYNC_COMMITTEE_PERIOD);
        let committee = match period(epoch)?.checked_sub(period(self.get_current_epoch())?) {
            Some(0) => &self.current_sync_committee,
            Some(1) => &self.next_sync_committee,
            _ => {
                return Err(StateError::EpochOutOfRange {
                    state: self.get_current_epoch(),
                    wanted: epoch,
                });
            }
        };
        let members: Option<_> = committee
            .pubkeys
            .iter()
            .map(|key| self.index_of(key))
            .collect();
        members.ok_or(StateError::Inconsistent(
            "a sync committee member is not in the registry",
        ))
    }

    pub(crate) fn get_beacon_proposer_indices(
        &self,
        epoch: Epoch,
    ) -> Result<Vec<ValidatorIndex>, StateError> {
        let active: Vec<_> = active_indices(self, epoch).collect();
        let epoch_seed = self.get_seed(epoch, DomainType::BeaconProposer)?;
        let start = epoch.start_slot::<P>()?;
        let proposer = |offset| {
            let slot = start.safe_add(offset)?;
            let seed = hash_fixed(&[epoch_seed.as_slice(), &slot.0.to_le_bytes()].concat()).into();
            self.compute_proposer_index(&active, seed)
                .ok_or(StateError::NoActiveValidators(epoch))
        };
        (0..P::SLOTS_PER_EPOCH)
            .into_par_iter()
            .map(proposer)
            .collect()
    }

    /// `None` only if `active` is empty.
    fn compute_proposer_index(&self, active: &[usize], seed: Root) -> Option<ValidatorIndex> {
        let candidates = (0..active.len()).cycle().map_while(|place| {
            let shuffled =
                compute_shuffled_index(place, active.len(), &seed, P::SHUFFLE_ROUND_COUNT)?;
            active.get(shuffled)
        });
        self.sample_by_balance(candidates, seed).next()
    }

    fn get_next_sync_committee_indices(&self) -> Result<Vec<ValidatorIndex>, StateError> {
        let epoch = self.get_current_epoch().safe_add(1)?;
        let seed = self.get_seed(epoch, DomainType::SyncCommittee)?;
        let mut active: Vec<_> = active_indices(self, epoch).collect();
        if active.is_empty() {
            return Err(StateError::NoActiveValidators(epoch));
        }
        shuffle(&mut active, &seed, P::SHUFFLE_ROUND_COUNT);
        let members = self.sample_by_balance(active.iter().cycle(), seed);
        Ok(members.take(P::SYNC_COMMITTEE_SIZE as usize).collect())
    }

    pub(crate) fn get_next_sync_committee(&self) -> Result<SyncCommittee<P>, StateError> {
        let members = self.get_next_sync_committee_indices()?;
        let pubkeys: Result<Vec<_>, StateError> = members
            .iter()
            .map(|index| Ok(self.validator(*index)?.pubkey))
            .collect();
        let aggregate_pubkey = self
            .pubkeys
            .sum(members.iter().map(|index| index.as_usize()))?
            .to_bytes();
        Ok(SyncCommittee {
            pubkeys: pubkeys?.try_into()?,
            aggregate_pubkey,
        })
    }

    /// Keeps each candidate with a probability in proportion to its effective balance. That is read
    /// from the registry, since both callers run after the epoch's effective balance updates.
    fn sample_by_balance<'a>(
        &self,
        candidates: impl Iterator<Item = &'a usize>,
        seed: Root,
    ) -> impl Iterator<Item = ValidatorIndex> {
        let random_values = (0u64..).flat_map(move |round| {
            let bytes = hash_fixed(&[seed.as_slice(), &round.to_le_bytes()].concat());
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|pair| u16::from_le_bytes(*pair))
                .collect::<Vec<_>>()
        });
        candidates.zip(random_values).filter_map(|(index, random)| {
            let weight = self
                .validators
                .get(*index)?
                .effective_balance
                .saturating_mul(u16::MAX.into());
            (weight >= MAX_EFFECTIVE_BALANCE_ELECTRA.saturating_mul(random.into()))
                .then(|| (*index).into())
        })
    }
}
