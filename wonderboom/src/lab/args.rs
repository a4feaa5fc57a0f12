//! The laboratory's flags: those that its commands share, and those that it adds to an operator's.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use beacon_node::{HonestProposer, Proposer};
use censorship::Attack;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use environment::Testnet;
use gateway::{InterceptorFactory, PassThrough};
use types::constants::MAX_WINDOW;
use types::{Config, PresetName};

use super::byzantine;
use crate::args::fraction::Fraction;
use crate::args::network::{NetworkArgs, default_fanout, parse_fanout, parse_validators};
use crate::args::range::parse_range;

/// The heading of the laboratory's flags in an operator's `--help`. clap applies a heading to all
/// later flags too, so a command must flatten its laboratory group last.
const HELP_HEADING: &str = "Laboratory (devnets only)";

/// The size and fanout of the tree that a command studies.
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
    /// The fanout, with the default and `auto` resolved.
    pub(crate) fn fanout(&self) -> u64 {
        let mut config = Config::devnet(PresetName::Mainnet);
        config.wonderboom_fanout = self
            .fanout
            .unwrap_or_else(|| default_fanout(self.validators));
        tree::compute_fanout(self.validators as u32, &config)
    }
}

/// A tree, with the window and the share of the stake that attacks it.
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

/// The flag that makes a beacon node propose as an adversary.
#[derive(clap::Args)]
#[command(next_help_heading = HELP_HEADING)]
pub(crate) struct BeaconNodeLabArgs {
    /// On a devnet, propose as this adversary of `wonderboom attack` does
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true)]
    attack: Option<Attack>,
}

impl BeaconNodeLabArgs {
    /// The honest proposer, unless there is an `--attack`.
    pub(crate) fn proposer(&self, testnet: &Testnet) -> Result<Arc<dyn Proposer>> {
        match self.attack {
            Some(attack) => byzantine::proposer(attack, testnet),
            None => Ok(Arc::new(HonestProposer)),
        }
    }
}

/// The flags that make a gateway vote and forward as an adversary.
#[derive(clap::Args)]
#[command(next_help_heading = HELP_HEADING)]
pub(crate) struct GatewayLabArgs {
    /// On a devnet, vote and forward as this adversary of `wonderboom attack` does
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true, requires_all = ["faulty_keys", "victims"])]
    attack: Option<Attack>,
    /// The devnet keys that the adversary signs with: its validator client's
    #[arg(long, value_name = "FROM..TO", value_parser = parse_range, requires = "attack")]
    faulty_keys: Option<Range<u64>>,
    /// The validators that the adversary censors
    #[arg(long, value_name = "FROM..TO", value_parser = parse_range, requires = "attack")]
    victims: Option<Range<u64>>,
}

impl GatewayLabArgs {
    /// Interceptors that let every message through unchanged, unless there is an `--attack`.
    pub(crate) fn interceptors(self, testnet: &Testnet) -> Result<InterceptorFactory> {
        if let Some(attack) = self.attack
            && let Some(faulty) = self.faulty_keys
            && let Some(victims) = self.victims
        {
            return byzantine::interceptors(attack, faulty, victims, testnet);
        }
        Ok(Arc::new(|_| Box::new(PassThrough)))
    }
}

/// The flags that make a devnet's last operator faulty.
#[derive(clap::Args)]
#[command(next_help_heading = HELP_HEADING)]
pub(crate) struct DevnetLabArgs {
    /// The share of the stake that colludes. The last operator holds it, and censors the first
    #[arg(long, value_name = "FRACTION", default_value = "0")]
    byzantine: Fraction,
    /// What the faulty validators do: one of the adversaries of `wonderboom attack` [default:
    /// rival-heads]
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true)]
    attack: Option<Attack>,
}

/// The devnet's last operator, if it holds the validators that collude.
#[derive(Clone, Copy)]
pub(crate) struct FaultyOperator {
    pub(crate) attack: Attack,
    /// How many validators it has.
    pub(crate) validators: u64,
}

impl DevnetLabArgs {
    /// `None` if all `nodes` operators are honest. An error is a message about the flags' usage.
    pub(crate) fn faulty_operator(
        &self,
        network: &NetworkArgs,
        nodes: u8,
    ) -> Result<Option<FaultyOperator>, &'static str> {
        if self.byzantine.share() == 0.0 && self.attack.is_none() {
            return Ok(None);
        }
        let attack = self.attack.unwrap_or(Attack::STRONGEST);
        let validators = attack.faulty_count(network.validators, self.byzantine.share());
        let honest_operators = u64::from(nodes) - 1;
        if validators == 0 {
            return Err("an attack needs a --byzantine share of at least one validator");
        }
        if honest_operators == 0 {
            return Err("--byzantine needs at least two --nodes: an honest one and the faulty one");
        }
        if network.validators - validators < honest_operators {
            return Err("--byzantine leaves fewer honest validators than honest operators");
        }
        if !attack.can_run_live() {
            return Err(
                "a devnet's faulty validators are fixed and its blocks are prompt, so only `wonderboom attack` can run this control",
            );
        }
        if attack.crowds_a_region() && !network.regions {
            return Err("--attack crowd-region needs --regions");
        }
        Ok(Some(FaultyOperator { attack, validators }))
    }
}

/// Every attack's name, with its summary for `--help`.
pub(crate) fn attack_names() -> impl Iterator<Item = PossibleValue> {
    Attack::in_threat_model()
        .chain(Attack::CONTROLS)
        .map(|attack| PossibleValue::new(attack.name).help(attack.summary))
}

fn attack_parser() -> impl TypedValueParser<Value = Attack> {
    PossibleValuesParser::new(attack_names()).try_map(|name| name.parse())
}
