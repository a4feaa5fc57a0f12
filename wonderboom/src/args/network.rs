//! The flags that define a new network, and creating it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bls::SecretKey;
use clap::value_parser;
use environment::{SlotClock, Testnet};

use rayon::prelude::*;
use tree::Shape;
use types::constants::{MAX_FANOUT, MAX_WINDOW, MIN_FANOUT};
use types::{
    Config, Epoch, Preset, PresetName, PublicKeyBytes, Representatives, Version, WindowMode,
    is_valid_fanout, with_preset,
};

use crate::args::execution::EngineArgs;
use crate::args::range::MAX_VALIDATORS;

/// The depth of the tree in the paper's example and in its analysis.
const PAPER_DEPTH: usize = 4;

/// What makes one network differ from another.
#[derive(clap::Args, Clone)]
pub(crate) struct NetworkArgs {
    /// The number of validators, each with 32 ETH
    #[arg(long, value_name = "N", default_value_t = 16384, value_parser = parse_validators)]
    pub(crate) validators: u64,
    /// mainnet or minimal
    #[arg(long, default_value = "mainnet")]
    pub(crate) preset: PresetName,
    /// The length of a slot [default: 12 on mainnet, 6 on minimal]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=3600))]
    slot_seconds: Option<u64>,
    /// The epoch of the Wonderboom fork. Until then the chain is an ordinary Fulu one
    #[arg(long, value_name = "EPOCH", default_value = "0")]
    fork_epoch: Epoch,
    /// The last three bytes of every fork version, in hex. Some clients refuse a network that has
    /// mainnet's versions [default: the preset's]
    #[arg(long, value_name = "HEX", value_parser = parse_suffix)]
    fork_version_suffix: Option<[u8; 3]>,
    /// The tree's fanout: a multiple of 16 from 32 to 4096, or `auto` for the paper's cost model
    /// [default: the smallest power of two that keeps the depth within 4]
    #[arg(long, value_name = "M", value_parser = parse_fanout)]
    fanout: Option<u64>,
    /// The reward window k, in slots
    #[arg(long, value_name = "K", default_value_t = 64, value_parser = value_parser!(u64).range(1..=MAX_WINDOW))]
    window: u64,
    /// sliding or fixed
    #[arg(long, value_name = "MODE", default_value = "sliding")]
    window_mode: WindowMode,
    /// public (16 seats of each committee) or secret (each of its 128 with probability 1/8)
    #[arg(long, value_name = "MODE", default_value = "public")]
    representatives: Representatives,
    /// Let validators register a region, and form leaf groups with their neighbours
    #[arg(long)]
    pub(crate) regions: bool,
    /// How many of the first validators have 2048 ETH
    #[arg(skip)]
    pub(crate) consolidated: u64,
    #[command(flatten)]
    pub(crate) engines: EngineArgs,
    /// What the external execution clients start from
    #[arg(skip)]
    pub(crate) execution: Option<Arc<execution::Genesis>>,
}

pub(crate) fn parse_validators(text: &str) -> Result<u64, String> {
    let count = text
        .parse()
        .ok()
        .filter(|count| (1..=MAX_VALIDATORS).contains(count));
    count.ok_or(format!(
        "a network needs at least one validator, and can have up to {MAX_VALIDATORS}"
    ))
}

fn parse_suffix(text: &str) -> Result<[u8; 3], &'static str> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    let version = format!("00{digits}").parse::<Version>();
    let [_, suffix @ ..] = version
        .map_err(|_| "it takes six hex digits, as in 0x005757")?
        .0;
    Ok(suffix)
}

/// `auto` is parsed as 0, which in a `Config` leaves the choice to the cost model.
pub(crate) fn parse_fanout(text: &str) -> Result<u64, &'static str> {
    let fanout = if text == "auto" {
        Some(0)
    } else {
        text.parse().ok().filter(|fanout| is_valid_fanout(*fanout))
    };
    fanout.ok_or(
        "a fanout is a multiple of 16 from 32 to 4096, since a parent hears 16 representatives from each of at least two committees",
    )
}

/// The smallest power of two that keeps the tree no deeper than the paper's.
pub(crate) fn default_fanout(validators: u64) -> u64 {
    let is_shallow = |fanout: &u64| {
        Shape::new(validators as u32, *fanout).is_some_and(|shape| shape.depth() <= PAPER_DEPTH)
    };
    (MIN_FANOUT.ilog2()..MAX_FANOUT.ilog2())
        .map(|power| 1 << power)
        .find(is_shallow)
        .unwrap_or(MAX_FANOUT)
}

impl NetworkArgs {
    /// The contents of the network's `config.yaml`.
    pub(crate) fn config(&self) -> Config {
        let mut config = Config::devnet(self.preset);
        config.slot_duration_ms = self
            .slot_seconds
            .map_or(config.slot_duration_ms, |seconds| seconds * 1000);
        config.min_genesis_active_validator_count = self.validators;
        config.wonderboom_fork_epoch = self.fork_epoch;
        if let Some(suffix) = self.fork_version_suffix {
            config.set_fork_version_suffix(suffix);
        }
        config.wonderboom_fanout = self
            .fanout
            .unwrap_or_else(|| default_fanout(self.validators));
        config.wonderboom_window = self.window;
        config.wonderboom_window_mode = self.window_mode;
        config.wonderboom_representatives = self.representatives;
        config.wonderboom_regions = self.regions;
        // With the usual period, no validator could exit for the first day.
        config.shard_committee_period = 0;
        if let Some(execution) = &self.execution {
            config.deposit_chain_id = execution.chain_id;
            config.deposit_network_id = execution.chain_id;
        }
        config
    }

    /// Fetches the genesis block of the external execution clients, if there are any.
    pub(crate) async fn ask_engines(&mut self) -> Result<()> {
        self.execution = self.engines.genesis(self.preset).await?.map(Arc::new);
        Ok(())
    }

    /// Writes the testnet directory. Deriving the keys is most of the work. `delay` is given the
    /// time that this took, and returns the seconds from then to genesis.
    pub(crate) fn create(
        &self,
        dir: &Path,
        delay: impl FnOnce(Duration) -> u64,
    ) -> Result<Testnet> {
        ensure!(
            !Testnet::exists(dir),
            "{} already holds a network",
            dir.display()
        );
        let start = Instant::now();
        let pubkeys: Vec<_> = (0..self.validators)
            .into_par_iter()
            .map(|index| SecretKey::interop(index).public_key().to_bytes())
            .collect();
        let config = Arc::new(self.config());
        let time = SlotClock::unix_ms().div_ceil(1000) + delay(start.elapsed());
        with_preset!(self.preset, P => self.write_genesis::<P>(dir, config, time, &pubkeys))
    }

    fn write_genesis<P: Preset>(
        &self,
        dir: &Path,
        config: Arc<Config>,
        time: u64,
        pubkeys: &[PublicKeyBytes],
    ) -> Result<Testnet> {
        let header = match &self.execution {
            Some(genesis) => genesis.header.clone(),
            None => execution::genesis_header::<P>(time),
        };
        ensure!(
            header.timestamp <= time,
            "the execution client's genesis block is from after this genesis, at Unix time {}",
            header.timestamp
        );
        let consolidated = self.consolidated as usize;
        let state = state_processing::consolidated_genesis_state::<P>(
            config.clone(),
            time,
            pubkeys,
            consolidated,
            header,
        )?;
        Testnet::create(dir, &config, &state)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    #[derive(Parser)]
    struct Cli {
        #[command(flatten)]
        network: super::NetworkArgs,
    }

    #[test]
    fn a_suffix_changes_every_fork_version() {
        let parse = |suffix| Cli::try_parse_from(["test", "--fork-version-suffix", suffix]);
        let mut versions = parse("0x12aB56").unwrap().network.config().values();
        versions.retain(|key, _| key.ends_with("_FORK_VERSION"));
        assert_eq!(versions.len(), 10);
        assert!(versions.values().all(|it| it.ends_with("12ab56")));
        assert_eq!(versions["FULU_FORK_VERSION"], "0x0612ab56");
        assert!(parse("0x1234").is_err());
    }

    #[test]
    fn the_default_fanout_gives_the_papers_depth() {
        let fanout = |args: &[&str]| {
            Cli::parse_from([&["test"], args].concat())
                .network
                .config()
                .wonderboom_fanout
        };
        // 128, 16 and 2 committees; and the paper's 4096, 256 and 16.
        assert_eq!(fanout(&[]), 128);
        assert_eq!(fanout(&["--validators", "1048576"]), 256);
        assert_eq!(fanout(&["--fanout", "48"]), 48);
        assert_eq!(fanout(&["--fanout", "auto"]), 0);
    }
}
