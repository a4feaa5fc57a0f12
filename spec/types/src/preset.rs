//! The values that differ between the mainnet and minimal presets. The rest are in `constants`.

use std::fmt::Debug;

use typenum::{
    U4, U8, U16, U32, U64, U128, U512, U2048, U8192, U65536, U131072, U262144, U134217728, Unsigned,
};

/// A length that is part of a type.
pub trait Length: Unsigned + Debug + Eq + Send + Sync + Unpin {}

impl<T: Unsigned + Debug + Eq + Send + Sync + Unpin> Length for T {}

choices! {
    /// A [`Preset`] as a run-time value: `PRESET_BASE` in `config.yaml`.
    PresetName {
        Mainnet = "mainnet",
        Minimal = "minimal",
    } else "the presets are mainnet and minimal";
}

/// Evaluates `$body` with `$preset` as the type that the [`PresetName`] `$name` stands for.
#[macro_export]
macro_rules! with_preset {
    ($name:expr, $preset:ident => $body:expr) => {
        match $name {
            $crate::PresetName::Mainnet => {
                type $preset = $crate::Mainnet;
                $body
            }
            $crate::PresetName::Minimal => {
                type $preset = $crate::Minimal;
                $body
            }
        }
    };
}

macro_rules! presets {
    (
        numbers {
            $(
                $(#[$number_meta:meta])*
                $number:ident = $mainnet_number:literal, $minimal_number:literal;
            )*
        }
        lengths {
            $(
                $(#[$length_meta:meta])*
                $length:ident $(as $key:ident)? = $mainnet_length:ty, $minimal_length:ty;
            )*
        }
    ) => {
        /// The limits that are fixed at compile time. Each has its name in the specification.
        pub trait Preset: Debug + Clone + Copy + Default + Eq + Send + Sync + Unpin + 'static {
            /// This preset's name.
            const NAME: PresetName;
            $($(#[$number_meta])* const $number: u64;)*
            $(
                $(#[$length_meta])*
                type $length: Length;
                $(
                    /// The length type of the same name, as a number.
                    const $key: u64 = <Self::$length>::U64;
                )?
            )*

            /// Every value, under its name in the specification.
            const VALUES: &[(&str, u64)] = &[
                $((stringify!($number), Self::$number),)*
                $($((stringify!($key), Self::$key),)?)*
            ];
        }

        /// The preset of real networks.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        pub struct Mainnet;

        impl Preset for Mainnet {
            const NAME: PresetName = PresetName::Mainnet;
            $(const $number: u64 = $mainnet_number;)*
            $(type $length = $mainnet_length;)*
        }

        /// The preset for tests, with short epochs and small committees.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        pub struct Minimal;

        impl Preset for Minimal {
            const NAME: PresetName = PresetName::Minimal;
            $(const $number: u64 = $minimal_number;)*
            $(type $length = $minimal_length;)*
        }
    };
}

presets! {
    numbers {
        /// The length of an epoch.
        SLOTS_PER_EPOCH = 32, 8;
        /// The least size of a beacon committee, given enough validators.
        TARGET_COMMITTEE_SIZE = 128, 4;
        /// The rounds of the swap-or-not shuffle.
        SHUFFLE_ROUND_COUNT = 90, 10;
        /// How long votes on `Eth1Data` are collected.
        EPOCHS_PER_ETH1_VOTING_PERIOD = 64, 4;
        /// How long one sync committee serves.
        EPOCHS_PER_SYNC_COMMITTEE_PERIOD = 256, 8;
        /// The validators that one block checks for withdrawals.
        MAX_VALIDATORS_PER_WITHDRAWALS_SWEEP = 16384, 16;
        /// The requested withdrawals that one block pays.
        MAX_PENDING_PARTIALS_PER_WITHDRAWALS_SWEEP = 8, 2;

        // Values of earlier forks and of light clients, which the Beacon API still reports.
        /// Phase 0's divisor of the inactivity penalty.
        INACTIVITY_PENALTY_QUOTIENT = 67108864, 33554432;
        /// Phase 0's divisor of the initial slashing penalty.
        MIN_SLASHING_PENALTY_QUOTIENT = 128, 64;
        /// Phase 0's factor of the correlation penalty.
        PROPORTIONAL_SLASHING_MULTIPLIER = 1, 2;
        /// The slots after which a light client forces an update.
        UPDATE_TIMEOUT = 8192, 64;
    }
    lengths {
        /// The most beacon committees in a slot.
        MaxCommitteesPerSlot as MAX_COMMITTEES_PER_SLOT = U64, U4;
        /// The block and state roots that a state keeps.
        SlotsPerHistoricalRoot as SLOTS_PER_HISTORICAL_ROOT = U8192, U64;
        /// The RANDAO mixes that a state keeps.
        EpochsPerHistoricalVector as EPOCHS_PER_HISTORICAL_VECTOR = U65536, U64;
        /// The epochs of slashed balances that a state keeps.
        EpochsPerSlashingsVector as EPOCHS_PER_SLASHINGS_VECTOR = U8192, U64;
        /// The members of a sync committee.
        SyncCommitteeSize as SYNC_COMMITTEE_SIZE = U512, U32;
        /// The most withdrawals in a block.
        MaxWithdrawalsPerPayload as MAX_WITHDRAWALS_PER_PAYLOAD = U16, U4;
        /// The capacity of the queue of partial withdrawals.
        PendingPartialWithdrawalsLimit as PENDING_PARTIAL_WITHDRAWALS_LIMIT = U134217728, U64;
        /// The capacity of the queue of consolidations.
        PendingConsolidationsLimit as PENDING_CONSOLIDATIONS_LIMIT = U262144, U64;
        /// The justified slot checkpoints that a state keeps.
        JustifiedCheckpointsLimit as JUSTIFIED_CHECKPOINTS_LIMIT = U64, U16;
        /// `MAX_VALIDATORS_PER_COMMITTEE * MAX_COMMITTEES_PER_SLOT`.
        MaxValidatorsPerSlot = U131072, U8192;
        /// `EPOCHS_PER_ETH1_VOTING_PERIOD * SLOTS_PER_EPOCH`.
        SlotsPerEth1VotingPeriod = U2048, U32;
        /// `SYNC_COMMITTEE_SIZE / SYNC_COMMITTEE_SUBNET_COUNT`.
        SyncSubcommitteeSize = U128, U8;
        /// `(MIN_SEED_LOOKAHEAD + 1) * SLOTS_PER_EPOCH`.
        ProposerLookaheadSlots = U64, U16;
    }
}
