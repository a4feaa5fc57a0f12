//! The flags of the commands that study one tree.

use clap::value_parser;
use types::constants::MAX_WINDOW;
use types::{Config, PresetName};

use crate::fraction::Fraction;
use crate::genesis::{default_fanout, parse_fanout, parse_validators};

#[derive(clap::Args)]
pub(crate) struct TreeArgs {
    /// The number of validators
    #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = parse_validators)]
    pub(crate) validators: u64,
    /// A multiple of 16 from 32 to 4096, or `auto` for the paper's cost model
    /// [default: the smallest power of two that keeps the depth within 4]
    #[arg(long, value_name = "M", value_parser = parse_fanout)]
    fanout: Option<u64>,
}

impl TreeArgs {
    pub(crate) fn fanout(&self) -> u64 {
        let mut config = Config::devnet(PresetName::Mainnet);
        config.wonderboom_fanout = self
            .fanout
            .unwrap_or_else(|| default_fanout(self.validators));
        tree::choose_fanout(self.validators as u32, &config)
    }
}

#[derive(clap::Args)]
pub(crate) struct ThreatArgs {
    #[command(flatten)]
    pub(crate) tree: TreeArgs,
    /// The reward window k, in slots
    #[arg(long, value_name = "K", default_value_t = 64, value_parser = value_parser!(u64).range(1..=MAX_WINDOW))]
    pub(crate) window: u64,
    /// The faulty share of the stake, as 0.25, 25% or 1/4
    #[arg(long, value_name = "FRACTION", default_value = "1/3")]
    pub(crate) faulty: Fraction,
}
