//! The testnet directory: `config.yaml` and `genesis.ssz`.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use ssz::{Decode, Encode};
use types::{
    BeaconState, Config, DomainType, Epoch, ForkDigest, ForkName, Preset, Root, Slot,
    compute_domain, with_preset,
};

use crate::{SlotClock, create_directory, read_text, write_atomically};

const CONFIG: &str = "config.yaml";
const GENESIS: &str = "genesis.ssz";

/// A network's definition: its configuration and its genesis.
#[derive(Debug, Clone)]
pub struct Testnet {
    pub config: Arc<Config>,
    pub genesis_time: u64,
    pub genesis_validators_root: Root,
    dir: PathBuf,
}

impl Testnet {
    /// Whether `dir` holds a genesis state.
    pub fn exists(dir: &Path) -> bool {
        dir.join(GENESIS).exists()
    }

    /// Reads `config.yaml` in `dir`.
    pub fn read_config(dir: &Path) -> Result<Config> {
        let file = dir.join(CONFIG);
        Config::from_yaml(&read_text(&file)?).with_context(|| format!("in {}", file.display()))
    }

    /// Reads the configuration and the first two fields of the genesis state, which is all that
    /// most processes need. Fails unless the network has Fulu from genesis.
    pub fn open(dir: &Path) -> Result<Self> {
        let file = dir.join(CONFIG);
        let config = Config::from_testnet_yaml(&read_text(&file)?)
            .with_context(|| format!("in {}", file.display()))?;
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

    /// Writes a new testnet directory. Fails if `dir` already holds a network.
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
        create_directory(dir, 0o777)?;
        write_atomically(&dir.join(CONFIG), config.to_yaml().as_bytes(), 0o644)?;
        write_atomically(&dir.join(GENESIS), &genesis.as_ssz_bytes(), 0o644)?;
        Self::open(dir)
    }

    /// The directory that this was read from.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Reads and decodes the whole genesis state.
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

    /// The network's slot clock.
    pub fn clock(&self) -> SlotClock {
        SlotClock::new(self.genesis_time, self.config.slot_duration_ms)
    }

    /// The epoch of `slot` under the network's preset.
    pub fn epoch_of(&self, slot: Slot) -> Epoch {
        with_preset!(self.config.preset_base, P => slot.epoch::<P>())
    }

    /// The fork that is active in `slot`.
    pub fn fork_name_at_slot(&self, slot: Slot) -> ForkName {
        self.config.fork_name_at(self.epoch_of(slot))
    }

    /// `SLOTS_PER_EPOCH` of the network's preset.
    pub fn slots_per_epoch(&self) -> u64 {
        with_preset!(self.config.preset_base, P => P::SLOTS_PER_EPOCH)
    }

    /// The fork digest in `epoch`.
    pub fn fork_digest(&self, epoch: Epoch) -> ForkDigest {
        self.config
            .compute_fork_digest(self.genesis_validators_root, epoch)
    }

    /// The signing domain for a message that belongs to `slot`.
    pub fn domain(&self, domain_type: DomainType, slot: Slot) -> Root {
        compute_domain(
            domain_type,
            self.config.compute_fork_version(self.epoch_of(slot)),
            self.genesis_validators_root,
        )
    }

    /// The signing domain of gateway records. They belong to no slot, so it always has the
    /// Wonderboom fork version.
    pub fn record_domain(&self) -> Root {
        compute_domain(
            DomainType::GatewayRecord,
            self.config.wonderboom_fork_version,
            self.genesis_validators_root,
        )
    }

    /// Text that distinguishes this network from others. It includes the genesis time, because
    /// devnets of one size have the same validators.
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

/// The first slot of the Wonderboom fork, or `None` if the fork is not scheduled.
pub fn wonderboom_fork_slot(config: &Config) -> Option<Slot> {
    with_preset!(config.preset_base, P => config.wonderboom_fork_epoch.start_slot::<P>().ok())
}
