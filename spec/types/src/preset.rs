//! The values that differ between the mainnet and minimal presets. The rest are in `constants`.

use std::fmt::Debug;

use typenum::{
    U4, U8, U16, U32, U64, U128, U512, U2048, U8192, U65536, U131072, U262144, U134217728, Unsigned,
};

/// A length that is part of a type.
pub trait Length: Unsigned + Debug + Eq + Send + Sync + Unpin {}

impl<T: Unsigned + Debug + Eq + Send + Sync + Unpin> Length for T {}

choices! {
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
        numbers { $($number:ident = $mainnet_number:literal, $minimal_number:literal;)* }
        lengths { $($length:ident $(as $key:ident)? = $mainnet_length:ty, $minimal_length:ty;)* }
    ) => {
        pub trait Preset: Debug + Clone + Copy + Default + Eq + Send + Sync + Unpin + 'static {
            const NAME: PresetName;
            $(const $number: u64;)*
            $(type $length: Length; $(const $key: u64 = <Self::$length>::U64;)?)*

            /// Every value, under its name in the specification.
            const VALUES: &[(&str, u64)] = &[
                $((stringify!($number), Self::$number),)*
                $($((stringify!($key), Self::$key),)?)*
            ];
        }

        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        pub struct Mainnet;

        impl Preset for Mainnet {
            const NAME: PresetName = PresetName::Mainnet;
            $(const $number: u64 = $mainnet_number;)*
            $(type $length = $mainnet_length;)*
        }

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
        SLOTS_PER_EPOCH = 32, 8;
        TARGET_COMMITTEE_SIZE = 128, 4;
        SHUFFLE_ROUND_COUNT = 90, 10;
        EPOCHS_PER_ETH1_VOTING_PERIOD = 64, 4;
        EPOCHS_PER_SYNC_COMMITTEE_PERIOD = 256, 8;
        MAX_VALIDATORS_PER_WITHDRAWALS_SWEEP = 16384, 16;
        MAX_PENDING_PARTIALS_PER_WITHDRAWALS_SWEEP = 8, 2;
        // Values of earlier forks and of light clients, which the Beacon API still reports.
        INACTIVITY_PENALTY_QUOTIENT = 67108864, 33554432;
        MIN_SLASHING_PENALTY_QUOTIENT = 128, 64;
        PROPORTIONAL_SLASHING_MULTIPLIER = 1, 2;
        UPDATE_TIMEOUT = 8192, 64;
    }
    lengths {
        MaxCommitteesPerSlot as MAX_COMMITTEES_PER_SLOT = U64, U4;
        SlotsPerHistoricalRoot as SLOTS_PER_HISTORICAL_ROOT = U8192, U64;
        EpochsPerHistoricalVector as EPOCHS_PER_HISTORICAL_VECTOR = U65536, U64;
        EpochsPerSlashingsVector as EPOCHS_PER_SLASHINGS_VECTOR = U8192, U64;
        SyncCommitteeSize as SYNC_COMMITTEE_SIZE = U512, U32;
        MaxWithdrawalsPerPayload as MAX_WITHDRAWALS_PER_PAYLOAD = U16, U4;
        PendingPartialWithdrawalsLimit as PENDING_PARTIAL_WITHDRAWALS_LIMIT = U134217728, U64;
        PendingConsolidationsLimit as PENDING_CONSOLIDATIONS_LIMIT = U262144, U64;
        JustifiedCheckpointsLimit as JUSTIFIED_CHECKPOINTS_LIMIT = U64, U16;
        // Products and quotients of the values above.
        MaxValidatorsPerSlot = U131072, U8192;
        SlotsPerEth1VotingPeriod = U2048, U32;
        SyncSubcommitteeSize = U128, U8;
        ProposerLookaheadSlots = U64, U16;
    }
}
