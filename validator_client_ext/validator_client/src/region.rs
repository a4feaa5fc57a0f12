//! Registering the validators' region.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use environment::{Pipeline, write_atomically};
use slog::info;
use ssz::{Decode, Encode};
use types::{BitSet, Epoch, Region};

use crate::duties::Duties;
use crate::keyring::MAX_INDEX;

/// What a restart must not forget. To register again after a return to random placement would put
/// the validators back where they were censored.
pub(crate) struct Registration {
    path: PathBuf,
    region: Region,
    /// The first in which to sign. Given two changes for one epoch, a proposer could choose between them.
    first_epoch: Epoch,
    /// The validators that have been seen in the region.
    placed: BitSet,
}

#[derive(ssz_derive::Encode, ssz_derive::Decode)]
struct Stored {
    region: Region,
    first_epoch: Epoch,
    placed: Vec<u32>,
}

impl Registration {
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
            let is_sound = |stored: &Stored| {
                stored
                    .placed
                    .iter()
                    .all(|index| u64::from(*index) < MAX_INDEX)
            };
            let stored = Stored::from_ssz_bytes(&bytes)
                .ok()
                .filter(is_sound)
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
        let stored = Stored {
            region,
            first_epoch,
            placed: self.placed.iter().map(|index| index as u32).collect(),
        };
        write_atomically(&self.path, &stored.as_ssz_bytes(), 0o644)
    }

    /// Those of `validators` that have never had the region, where the chain now has `regions`.
    fn unplaced(&mut self, validators: &BitSet, regions: &[Region]) -> Result<BitSet> {
        let is_there =
            |index: &usize| regions.get(*index).copied().unwrap_or_default() == self.region;
        let arrived = BitSet::from_members(
            0,
            validators.difference(&self.placed).iter().filter(is_there),
        );
        if !arrived.is_empty() {
            self.placed.union_with(&arrived);
            self.save()?;
        }
        Ok(validators.difference(&self.placed))
    }
}

impl Duties {
    /// Sends a change in each epoch until the chain has it, and then no more.
    pub(crate) async fn register_region(self: Arc<Self>, mut registration: Registration) {
        let mut slot = self.clock.now();
        let region = registration.region;
        loop {
            // By the first slot, the gateway has peers. Before the fork, no block can take a change.
            slot = slot
                .saturating_add(1)
                .max(self.clock.now())
                .max(Pipeline::fork_slot(&self.testnet.config).unwrap_or_default());
            self.clock
                .sleep_until(slot, self.clock.vote_deadline_ms())
                .await;
            match self.try_to_register(&mut registration).await {
                Ok(true) => {
                    return info!(self.log, "The region has been registered"; "region" => %region);
                }
                outcome => self.report("register the region", slot, outcome.map(drop)),
            }
        }
    }

    /// True once every validator has had the region.
    async fn try_to_register(&self, registration: &mut Registration) -> Result<bool> {
        let regions = self.node.regions().await?;
        let slot = self.clock.now();
        let region = registration.region;
        let (validators, all_found) = self
            .signer
            .call(|signer| {
                (
                    signer.keys.validators(),
                    signer.keys.unregistered().is_empty(),
                )
            })
            .await?;
        let moving = registration.unplaced(&validators, &regions)?;
        if moving.is_empty() {
            return Ok(all_found);
        }
        if self.testnet.epoch_of(slot) >= registration.first_epoch {
            let change = self
                .signer
                .call(move |signer| signer.sign_region(region, &moving, slot))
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
            let mut registration = Registration::open(&path, region, Epoch(5)).unwrap();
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
        let error = Registration::open(&path, here, Epoch(5))
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains("region is damaged"), "{error}");
    }
}
