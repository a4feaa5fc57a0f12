//! A network's run-time configuration.

mod fixed;
mod inert;
mod yaml;

use std::collections::BTreeMap;

use ethereum_hashing::hash_fixed;
pub use yaml::ConfigError;

use crate::constants::{MAX_FANOUT, MAX_WINDOW, MIN_FANOUT, REPRESENTATIVES_PER_COMMITTEE};
use crate::signing::compute_fork_data_root;
use crate::{Address, Epoch, ForkDigest, ForkName, Gwei, Preset, PresetName, Root, U256, Version};

choices! {
    /// How the slots that a vote covers are counted.
    WindowMode {
        /// A vote covers its slot and the `k - 1` after it.
        Sliding = "sliding",
        /// A vote covers the window that holds its slot, windows being counted from the fork.
        Fixed = "fixed",
    } else "the window modes are sliding and fixed";

    /// Which of a tree committee's 128 seats aggregate.
    Representatives {
        /// The first 16.
        Public = "public",
        /// Each with probability 1/8, by a selection proof.
        Secret = "secret",
    } else "representatives are public or secret";
}

/// An entry of `BLOB_SCHEDULE`: the blob limit from an epoch on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlobParameters {
    pub epoch: Epoch,
    pub max_blobs_per_block: u64,
}

/// Each line is a field, its type, its mainnet value and, if that differs, its minimal value.
/// The key in `config.yaml` is the field's name in capitals.
macro_rules! config {
    ($($(#[$meta:meta])* $field:ident: $type:ty = $mainnet:expr $(, $minimal:expr)?;)*) => {
        /// The values of `config.yaml`. A field's key is its name in capitals.
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub struct Config {
            $($(#[$meta])* pub $field: $type,)*
            /// The changes to the blob limit since Electra.
            pub blob_schedule: Vec<BlobParameters>,
            /// The values that are only passed on, as text under their keys.
            inert: BTreeMap<String, String>,
        }

        impl Config {
            /// The preset's own configuration, in which the Wonderboom fork is not scheduled.
            pub fn of_preset(preset: PresetName) -> Self {
                let mut config = Self {
                    $($field: $mainnet,)*
                    blob_schedule: MAINNET_BLOB_SCHEDULE.into(),
                    inert: inert::defaults(preset),
                };
                if preset == PresetName::Minimal {
                    $($(config.$field = $minimal;)?)*
                    config.blob_schedule.clear();
                }
                config
            }

            /// Every value but the blob schedule, as text under its key.
            pub fn values(&self) -> BTreeMap<String, String> {
                let mut values = self.inert.clone();
                values.extend([$((stringify!($field).to_uppercase(), self.$field.to_string())),*]);
                values
            }

            fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
                match key.to_lowercase().as_str() {
                    $(stringify!($field) => self.$field = yaml::parse(text)?,)*
                    _ => {
                        if let Some(value) = self.inert.get_mut(key) {
                            *value = yaml::parse_like(value, text)?;
                        }
                    }
                }
                Ok(())
            }
        }
    };
}

const NEVER: Epoch = Epoch::FAR_FUTURE;

const MAINNET_BLOB_SCHEDULE: [BlobParameters; 2] = [
    BlobParameters {
        epoch: Epoch(412_672),
        max_blobs_per_block: 15,
    },
    BlobParameters {
        epoch: Epoch(419_072),
        max_blobs_per_block: 21,
    },
];

const fn version(fork: u8, network: u8) -> Version {
    Version::new([fork, 0, 0, network])
}

config! {
    preset_base: PresetName = PresetName::Mainnet, PresetName::Minimal;
    config_name: String = "mainnet".into(), "minimal".into();
    slot_duration_ms: u64 = 12_000, 6000;

    genesis_fork_version: Version = version(0, 0), version(0, 1);
    altair_fork_version: Version = version(1, 0), version(1, 1);
    altair_fork_epoch: Epoch = Epoch(74_240), NEVER;
    bellatrix_fork_version: Version = version(2, 0), version(2, 1);
    bellatrix_fork_epoch: Epoch = Epoch(144_896), NEVER;
    capella_fork_version: Version = version(3, 0), version(3, 1);
    capella_fork_epoch: Epoch = Epoch(194_048), NEVER;
    deneb_fork_version: Version = version(4, 0), version(4, 1);
    deneb_fork_epoch: Epoch = Epoch(269_568), NEVER;
    electra_fork_version: Version = version(5, 0), version(5, 1);
    electra_fork_epoch: Epoch = Epoch(364_032), NEVER;
    fulu_fork_version: Version = version(6, 0), version(6, 1);
    fulu_fork_epoch: Epoch = Epoch(411_392), NEVER;

    wonderboom_fork_version: Version = version(0x57, 0), version(0x57, 1);
    /// The epoch in which Wonderboom follows Fulu.
    wonderboom_fork_epoch: Epoch = NEVER;
    /// Whether the validators have the publicly known interop keys.
    wonderboom_devnet: bool = false;
    /// The reward window `k`, in slots.
    wonderboom_window: u64 = 64;
    /// Whether windows slide or are fixed.
    wonderboom_window_mode: WindowMode = WindowMode::Sliding;
    /// Whether a tree committee's representatives are known in advance.
    wonderboom_representatives: Representatives = Representatives::Public;
    /// Whether a block may carry votes for a closed slot, to justify what another branch has.
    wonderboom_carried_votes: bool = false;
    /// Whether validators can register a region, and share a leaf group with their neighbours.
    wonderboom_regions: bool = false;
    /// The timeout of a region: after this many slots in a row without an included vote, a
    /// validator loses its region.
    wonderboom_region_patience: u64 = 8, 4;
    /// The fanout `m`, or zero to let the cost model choose it from the five values below.
    wonderboom_fanout: u64 = 0;
    /// The time to verify one signature.
    wonderboom_cost_verify_ns: u64 = 1_253_000;
    /// The time to add one public key to a sum.
    wonderboom_cost_add_key_ns: u64 = 350;
    /// The time to add one signature to a sum.
    wonderboom_cost_add_signature_ns: u64 = 1500;
    /// The network delay between two levels of a tree.
    wonderboom_cost_hop_ns: u64 = 100_000_000;
    /// The cores that an aggregator has.
    wonderboom_cost_cores: u64 = 4;

    min_validator_withdrawability_delay: u64 = 256;
    shard_committee_period: u64 = 256, 64;
    inactivity_score_bias: u64 = 4;
    inactivity_score_recovery_rate: u64 = 16;
    ejection_balance: Gwei = 16_000_000_000;
    churn_limit_quotient: u64 = 65_536, 32;
    min_per_epoch_churn_limit_electra: Gwei = 128_000_000_000, 64_000_000_000;
    max_per_epoch_activation_exit_churn_limit: Gwei = 256_000_000_000, 128_000_000_000;
    max_blobs_per_block_electra: u64 = 9;
    proposer_score_boost: u64 = 40;
    reorg_head_weight_threshold: u64 = 20;
    reorg_parent_weight_threshold: u64 = 160;
    reorg_max_epochs_since_finalization: u64 = 2;
    /// In milliseconds.
    maximum_gossip_clock_disparity: u64 = 500;
    deposit_chain_id: u64 = 1, 5;

    // Nothing reads the rest but the Beacon API, which reports it.
    deposit_network_id: u64 = 1, 5;
    deposit_contract_address: Address =
        alloy_primitives::address!("00000000219ab540356cBB839Cbe05303d7705Fa"),
        alloy_primitives::address!("1234567890123456789012345678901234567890");
    terminal_total_difficulty: U256 =
        U256::from(58_750_000_000_000_000_000_000u128), U256::MAX.saturating_sub(U256::from(1023));
    terminal_block_hash: Root = Root::ZERO;
    terminal_block_hash_activation_epoch: Epoch = NEVER;
    min_genesis_active_validator_count: u64 = 16_384, 64;
    min_genesis_time: u64 = 1_606_824_000, 1_578_009_600;
    genesis_delay: u64 = 604_800, 300;
    seconds_per_eth1_block: u64 = 14;
    eth1_follow_distance: u64 = 2048, 16;
    min_per_epoch_churn_limit: u64 = 4, 2;
    max_per_epoch_activation_churn_limit: u64 = 8, 4;
    max_blobs_per_block: u64 = 6;
}

impl Config {
    /// The preset's configuration with every fork, Wonderboom included, at genesis, and no blobs.
    pub fn devnet(preset: PresetName) -> Self {
        let genesis = Epoch(0);
        Self {
            config_name: "wonderboom-devnet".into(),
            altair_fork_epoch: genesis,
            bellatrix_fork_epoch: genesis,
            capella_fork_epoch: genesis,
            deneb_fork_epoch: genesis,
            electra_fork_epoch: genesis,
            fulu_fork_epoch: genesis,
            wonderboom_fork_epoch: genesis,
            wonderboom_devnet: true,
            wonderboom_carried_votes: true,
            terminal_total_difficulty: U256::ZERO,
            deposit_chain_id: 1337,
            deposit_network_id: 1337,
            blob_schedule: vec![BlobParameters {
                epoch: genesis,
                max_blobs_per_block: 0,
            }],
            ..Self::of_preset(preset)
        }
    }

    /// Gives every fork version these last three bytes, which tell one network from another.
    pub fn set_fork_version_suffix(&mut self, [a, b, c]: [u8; 3]) {
        let change = |version: Version| {
            let [fork, ..] = version.0;
            Version::new([fork, a, b, c])
        };
        for version in [
            &mut self.genesis_fork_version,
            &mut self.altair_fork_version,
            &mut self.bellatrix_fork_version,
            &mut self.capella_fork_version,
            &mut self.deneb_fork_version,
            &mut self.electra_fork_version,
            &mut self.fulu_fork_version,
            &mut self.wonderboom_fork_version,
        ] {
            *version = change(*version);
        }
        for (key, text) in &mut self.inert {
            if key.ends_with("_FORK_VERSION")
                && let Ok(version) = text.parse::<Version>()
            {
                *text = change(version).to_string();
            }
        }
    }

    /// Every constant, preset value and configuration value but the blob schedule, as text under
    /// its key: what the Beacon API calls the spec.
    pub fn spec_values(&self) -> BTreeMap<String, String> {
        let mut values = fixed::values(self.preset_base);
        values.extend(self.values());
        values.insert(
            yaml::SECONDS_PER_SLOT.into(),
            self.seconds_per_slot().to_string(),
        );
        values
    }

    /// The length of a slot, rounded down.
    fn seconds_per_slot(&self) -> u64 {
        self.slot_duration_ms / 1000
    }

    /// The fork that is scheduled for `epoch`.
    pub fn fork_name_at(&self, epoch: Epoch) -> ForkName {
        if epoch >= self.wonderboom_fork_epoch {
            ForkName::Wonderboom
        } else {
            ForkName::Fulu
        }
    }

    /// The version of the fork that is scheduled for `epoch`.
    pub fn compute_fork_version(&self, epoch: Epoch) -> Version {
        match self.fork_name_at(epoch) {
            ForkName::Fulu => self.fulu_fork_version,
            ForkName::Wonderboom => self.wonderboom_fork_version,
        }
    }

    /// The most blobs in a block of `epoch`.
    pub fn max_blobs_at(&self, epoch: Epoch) -> u64 {
        self.get_blob_parameters(epoch).max_blobs_per_block
    }

    fn get_blob_parameters(&self, epoch: Epoch) -> BlobParameters {
        let begun = self
            .blob_schedule
            .iter()
            .filter(|entry| entry.epoch <= epoch);
        begun
            .max_by_key(|entry| entry.epoch)
            .copied()
            .unwrap_or(BlobParameters {
                epoch: self.electra_fork_epoch,
                max_blobs_per_block: self.max_blobs_per_block_electra,
            })
    }

    /// What names the network and its fork in gossip topics, requests and discovery.
    pub fn compute_fork_digest(&self, genesis_validators_root: Root, epoch: Epoch) -> ForkDigest {
        let fork_data_root =
            compute_fork_data_root(self.compute_fork_version(epoch), genesis_validators_root);
        let blobs = self.get_blob_parameters(epoch);
        let mask = hash_fixed(
            [blobs.epoch.0, blobs.max_blobs_per_block]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        let [a, b, c, d, ..] = fork_data_root.bit_xor(mask.into()).0;
        ForkDigest::new([a, b, c, d])
    }

    /// Refuses values with which the protocol cannot run.
    fn validate(&self) -> Result<(), ConfigError> {
        let slots_per_epoch = crate::with_preset!(self.preset_base, P => P::SLOTS_PER_EPOCH);
        let rules = [
            (
                "WONDERBOOM_FANOUT",
                self.wonderboom_fanout == 0 || is_valid_fanout(self.wonderboom_fanout),
                "a fanout is a multiple of 16 from 32 to 4096, or 0 for the cost model's choice",
            ),
            (
                "WONDERBOOM_WINDOW",
                (1..=MAX_WINDOW).contains(&self.wonderboom_window),
                "a window is 1 to 256 slots",
            ),
            (
                "WONDERBOOM_REGION_PATIENCE",
                (1..slots_per_epoch).contains(&self.wonderboom_region_patience),
                "it must be at least one slot, and less than an epoch",
            ),
            (
                "SLOT_DURATION_MS",
                (1000..=3_600_000).contains(&self.slot_duration_ms),
                "a slot lasts from a second, the unit of payload timestamps, to an hour",
            ),
            (
                "WONDERBOOM_COST_CORES",
                self.wonderboom_cost_cores > 0,
                "it must be above zero",
            ),
            (
                "CHURN_LIMIT_QUOTIENT",
                self.churn_limit_quotient > 0,
                "it must be above zero",
            ),
            (
                "INACTIVITY_SCORE_BIAS",
                self.inactivity_score_bias > 0,
                "it must be above zero",
            ),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            None => Ok(()),
            Some((key, _, reason)) => Err(ConfigError::BadValue {
                key: key.into(),
                value: self.values().remove(key).unwrap_or_default(),
                reason: reason.into(),
            }),
        }
    }
}

/// Whether trees can have this fanout. A parent receives from 16 representatives of each child
/// committee, and has at least two children.
pub fn is_valid_fanout(fanout: u64) -> bool {
    (MIN_FANOUT..=MAX_FANOUT).contains(&fanout)
        && fanout.is_multiple_of(REPRESENTATIVES_PER_COMMITTEE)
}
