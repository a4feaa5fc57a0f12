//! Who is drawn for what: beacon committees, proposers and sync committees.

use ethereum_hashing::hash_fixed;
use rayon::prelude::*;
use safe_arith::SafeArith;
use types::constants::*;
use types::shuffle::{compute_shuffled_index, shuffle};
use types::*;

use super::stakes::active_indices;
use crate::{State, StateError};

impl<P: Preset> State<P> {
    pub(crate) fn get_committee_count_per_slot(&self, epoch: Epoch) -> Result<u64, StateError> {
        let per_slot = (self.active_at(epoch)?.count() as u64).safe_div(P::SLOTS_PER_EPOCH)?;
        Ok(per_slot.safe_div(P::TARGET_COMMITTEE_SIZE)?.clamp(1, P::MAX_COMMITTEES_PER_SLOT))
    }

    pub(crate) fn get_beacon_committee(&self, slot: Slot, index: u64) -> Result<&[usize], StateError> {
        let epoch = slot.epoch::<P>();
        let (active, seed) = (self.active_set(epoch)?, self.get_seed(epoch, DomainType::BeaconAttester)?);
        let shuffled = active.shuffled.get_or_init(|| {
            let mut members: Vec<_> = active.members.iter().collect();
            shuffle(&mut members, &seed, P::SHUFFLE_ROUND_COUNT);
            members
        });
        let per_slot = self.get_committee_count_per_slot(epoch)?;
        let number = slot.0.safe_rem(P::SLOTS_PER_EPOCH)?.safe_mul(per_slot)?.safe_add(index)?;
        let count = per_slot.safe_mul(P::SLOTS_PER_EPOCH)?;
        let boundary =
            |number: u64| (shuffled.len() as u64).safe_mul(number)?.safe_div(count).map(|at| at as usize);
        let committee = shuffled.get(boundary(number)?..boundary(number.safe_add(1)?)?);
        committee.ok_or(StateError::Inconsistent("a committee lies outside the shuffling"))
    }

    pub(crate) fn get_beacon_proposer_indices(
        &self,
        epoch: Epoch,
    ) -> Result<Vec<ValidatorIndex>, StateError> {
        let active: Vec<_> = active_indices(self, epoch).collect();
        let (epoch_seed, start) =
            (self.get_seed(epoch, DomainType::BeaconProposer)?, epoch.start_slot::<P>()?);
        let proposer = |offset| {
            let slot = start.safe_add(offset)?;
            let seed = hash_fixed(&[epoch_seed.as_slice(), &slot.0.to_le_bytes()].concat()).into();
            let candidates = (0..active.len()).cycle().map_while(|place| {
                active.get(compute_shuffled_index(place, active.len(), &seed, P::SHUFFLE_ROUND_COUNT)?)
            });
            self.sample_by_balance(candidates, seed).next().ok_or(StateError::NoActiveValidators(epoch))
        };
        (0..P::SLOTS_PER_EPOCH).into_par_iter().map(proposer).collect()
    }

    pub(crate) fn get_next_sync_committee(&self) -> Result<SyncCommittee<P>, StateError> {
        let epoch = self.current_epoch().safe_add(1)?;
        let seed = self.get_seed(epoch, DomainType::SyncCommittee)?;
        let mut active: Vec<_> = active_indices(self, epoch).collect();
        if active.is_empty() {
            return Err(StateError::NoActiveValidators(epoch));
        }
        shuffle(&mut active, &seed, P::SHUFFLE_ROUND_COUNT);
        let members: Vec<_> = self
            .sample_by_balance(active.iter().cycle(), seed)
            .take(P::SYNC_COMMITTEE_SIZE as usize)
            .collect();
        let pubkeys: Result<Vec<_>, StateError> =
            members.iter().map(|index| Ok(self.validator(*index)?.pubkey)).collect();
        let aggregate_pubkey = self.pubkeys.sum(members.iter().map(|index| index.as_usize()))?.to_bytes();
        Ok(SyncCommittee { pubkeys: pubkeys?.try_into()?, aggregate_pubkey })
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
            bytes.as_chunks().0.iter().map(|pair| u16::from_le_bytes(*pair)).collect::<Vec<_>>()
        });
        candidates.zip(random_values).filter_map(|(index, random)| {
            let weight = self.validators.get(*index)?.effective_balance.saturating_mul(u16::MAX.into());
            (weight >= MAX_EFFECTIVE_BALANCE_ELECTRA.saturating_mul(random.into())).then(|| (*index).into())
        })
    }
}
