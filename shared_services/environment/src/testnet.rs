//! The testnet directory: `config.yaml` and `genesis.ssz`.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use ssz::{Decode, Encode};
use types::*;

use crate::{SlotClock, read_text, write_atomically};

const CONFIG: &str = "config.yaml";
const GENESIS: &str = "genesis.ssz";

#[derive(Debug, Clone)]
pub struct Testnet {
    pub config: Arc<Config>,
    pub genesis_time: u64,
    pub genesis_validators_root: Root,
    dir: PathBuf,
}

impl Testnet {
    pub fn exists(dir: &Path) -> bool {
        dir.join(GENESIS).exists()
    }

    pub fn read_config(dir: &Path) -> Result<Config> {
        let file = dir.join(CONFIG);
        Config::from_yaml(&read_text(&file)?).with_context(|| format!("in {}", file.display()))
    }

    /// Reads only the first two fields of the genesis state, which is all that most processes need.
    pub fn open(dir: &Path) -> Result<Self> {
        let config = Self::read_config(dir)?;
        let genesis_file = dir.join(GENESIS);
        let mut time = [0; 8];
        let mut root = Root::ZERO;
        File::open(&genesis_file)
            .and_then(|mut file| {
                file.read_exact(&mut time)
                    .and_then(|()| file.read_exact(&mut root.0))
            })
            .with_context(|| format!("cannot read {}", genesis_file.display()))?;
        Ok(Self {
            config: Arc::new(config),
            genesis_time: u64::from_le_bytes(time),
            genesis_validators_root: root,
            dir: dir.into(),
        })
    }

    /// Refuses to replace a network that is there.
    pub fn create<P: Preset>(
        dir: &Path,
        config: &Config,
        genesis: &BeaconState<P>,
    ) -> Result<Self> {
        ensure!(
            !Self::exists(dir),
            "{} already holds a network",
            dir.display()
        );
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        write_atomically(&dir.join(CONFIG), config.to_yaml().as_bytes(), 0o644)?;
        write_atomically(&dir.join(GENESIS), &genesis.as_ssz_bytes(), 0o644)?;
        Self::open(dir)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn genesis_state<P: Preset>(&self) -> Result<BeaconState<P>> {
        let file = self.dir.join(GENESIS);
        let path = file.display();
        let bytes = fs::read(&file).with_context(|| format!("cannot read {path}"))?;
        BeaconState::from_ssz_bytes(&bytes).map_err(|error| {
            anyhow!(
                "{path} is not a Fulu or Wonderboom state of the {} preset: {error:?}",
                P::NAME
            )
        })
    }

    pub fn clock(&self) -> SlotClock {
        SlotClock::new(self.genesis_time, self.config.slot_duration_ms)
    }

    pub fn epoch_of(&self, slot: Slot) -> Epoch {
        with_preset!(self.config.preset_base, P => slot.epoch::<P>())
    }

    pub fn slots_per_epoch(&self) -> u64 {
        with_preset!(self.config.preset_base, P => P::SLOTS_PER_EPOCH)
    }

    pub fn fork_digest(&self, epoch: Epoch) -> ForkDigest {
        self.config
            .compute_fork_digest(self.genesis_validators_root, epoch)
    }

    /// The signing domain for a message that belongs to `slot`.
    pub fn domain(&self, domain_type: DomainType, slot: Slot) -> Root {
        compute_domain(
            domain_type,
            self.config.fork_version_at(self.epoch_of(slot)),
            self.genesis_validators_root,
        )
    }

    /// Gateway records outlive any slot, so their domain has the fork's version.
    pub fn record_domain(&self) -> Root {
        compute_domain(
            DomainType::GatewayRecord,
            self.config.wonderboom_fork_version,
            self.genesis_validators_root,
        )
    }

    /// What tells this network from others. Devnets of one size have the same validators, so the time is part of it.
    pub(crate) fn identity(&self) -> String {
        let Self {
            config,
            genesis_time,
            genesis_validators_root,
            ..
        } = self;
        format!(
            "preset {}, genesis time {genesis_time}, validators root {genesis_validators_root}",
            config.preset_base
        )
    }
}
