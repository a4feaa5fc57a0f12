//! Registering the validators' region, as `spec/wonderboom/regions.md` specifies.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use environment::{wonderboom_fork_slot, write_atomically};
use slog::info;
use ssz::{Decode, Encode};
use types::{BitSet, Epoch, Region};

use crate::duties::DutiesService;
use crate::keyring::MAX_VALIDATOR_INDEX;
use crate::signer::Signer;

/// The progress of a registration, which is stored across restarts. If the chain has returned
/// validators to random placement, registering again would put them back where they were censored.
pub(crate) struct RegionRegistration {
    path: PathBuf,
    region: Region,
    /// The first epoch for which a change may be signed. Given two changes for one epoch, a
    /// proposer could choose between them.
    first_epoch: Epoch,
    /// The validators that have been seen in the region.
    placed: BitSet,
}

#[derive(ssz_derive::Encode, ssz_derive::Decode)]
struct StoredRegistration {
    region: Region,
    first_epoch: Epoch,
    placed: Vec<u32>,
}

impl RegionRegistration {
    pub(crate) fn open(path: &Path, region: Region, now: Epoch) -> Result<Self> {
        let mut opened = Self {
            path: path.into(),
            region,
            first_epoch: now,
            placed: BitSet::default(),
        };
        if path.exists() {
            let bytes =
                fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            let damaged = || {
                format!(
                    "{} is damaged; delete it to register the region anew",
                    path.display()
                )
            };
            let is_in_range = |stored: &StoredRegistration| {
                stored
                    .placed
                    .iter()
                    .all(|index| u64::from(*index) < MAX_VALIDATOR_INDEX)
            };
            let stored = StoredRegistration::from_ssz_bytes(&bytes)
                .ok()
                .filter(is_in_range)
                .with_context(damaged)?;
            if stored.region == region {
                opened.first_epoch = stored.first_epoch;
                opened.placed =
                    BitSet::from_members(0, stored.placed.into_iter().map(|index| index as usize));
            } else {
                opened.first_epoch = now.saturating_add(1);
            }
        }
        opened.save()?;
        Ok(opened)
    }

    fn save(&self) -> Result<()> {
        let Self {
            region,
            first_epoch,
            ..
        } = *self;
        let stored = StoredRegistration {
            region,
            first_epoch,
            placed: self.placed.iter().map(|index| index as u32).collect(),
        };
        write_atomically(&self.path, &stored.as_ssz_bytes(), 0o644)
    }

    /// Records which of `validators` have the region in the chain's `regions`, and returns those
    /// that have never had it.
    fn unplaced(&mut self, validators: &BitSet, regions: &[Region]) -> Result<BitSet> {
        let has_region =
            |index: &usize| regions.get(*index).copied().unwrap_or_default() == self.region;
        let arrived = BitSet::from_members(
            0,
            validators
                .difference(&self.placed)
                .iter()
                .filter(has_region),
        );
        if !arrived.is_empty() {
            self.placed.union_with(&arrived);
            self.save()?;
        }
        Ok(validators.difference(&self.placed))
    }
}

impl DutiesService {
    /// Sends a region change in each epoch, until the chain has included one.
    pub(crate) async fn register_region(self: Arc<Self>, mut registration: RegionRegistration) {
        let mut slot = self.clock.now();
        let region = registration.region;
        loop {
            // Waiting for the next slot gives the gateway time to find peers. No block before the
            // fork can include a change.
            slot = slot
                .saturating_add(1)
                .max(self.clock.now())
                .max(wonderboom_fork_slot(&self.testnet.config).unwrap_or_default());
            self.clock
                .sleep_until(slot, self.clock.vote_deadline_ms())
                .await;
            match self.try_to_register(&mut registration).await {
                Ok(true) => {
                    return info!(self.log, "The region has been registered"; "region" => %region);
                }
                outcome => self.record_outcome("register the region", slot, outcome.map(drop)),
            }
        }
    }

    /// True once every validator has had the region.
    async fn try_to_register(&self, registration: &mut RegionRegistration) -> Result<bool> {
        let regions = self.node.regions().await?;
        let slot = self.clock.now();
        let region = registration.region;
        let read_keys = |signer: &mut Signer| {
            (
                signer.keys.validators(),
                signer.keys.without_index().is_empty(),
            )
        };
        let (validators, all_found) = self.signer.call(read_keys).await?;
        let moving = registration.unplaced(&validators, &regions)?;
        if moving.is_empty() {
            return Ok(all_found);
        }
        if self.testnet.epoch_of(slot) >= registration.first_epoch {
            let change = self
                .signer
                .call(move |signer| signer.sign_region_change(region, &moving, slot))
                .await??;
            self.gateway
                .client()?
                .publish_region_change(&change)
                .await?;
            registration.first_epoch = change.message.epoch.saturating_add(1);
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_that_lost_its_region_is_not_put_back_even_after_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let [here, there] = [1 << 24, 2 << 24].map(Region);
        let path = dir.path().join("region");
        let restart = |region, regions: &[Region]| {
            let mut registration = RegionRegistration::open(&path, region, Epoch(5)).unwrap();
            let unplaced = registration.unplaced(&BitSet::full(3), regions).unwrap();
            (Vec::from_iter(unplaced.iter()), registration.first_epoch.0)
        };
        assert_eq!(restart(here, &[here, there]), (vec![1, 2], 5));
        assert_eq!(restart(here, &[Region::NONE, here]), (vec![2], 5));
        for _ in 0..2 {
            assert_eq!(
                restart(there, &[]),
                (vec![0, 1, 2], 6),
                "another region waits for the next epoch"
            );
        }

        fs::write(&path, [1, 2, 3]).unwrap();
        let error = RegionRegistration::open(&path, here, Epoch(5))
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains("region is damaged"), "{error}");
    }
}
