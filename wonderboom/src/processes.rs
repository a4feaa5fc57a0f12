//! The command lines of an operator's three processes.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use api::Url;
use censorship::Attack;
use environment::{Environment, Process};
use slog::{Level, crit, info};
use types::Region;

use crate::attack::attack_parser;
use crate::genesis::MAX_VALIDATORS;
use crate::{byzantine, shutdown};

#[derive(clap::Args)]
struct ProcessArgs {
    /// The network's directory, with config.yaml and genesis.ssz
    #[arg(long, value_name = "DIR")]
    testnet_dir: PathBuf,
    /// Where this process keeps its data and its log
    #[arg(long, value_name = "DIR")]
    datadir: PathBuf,
    /// The least important messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = parse_level)]
    debug_level: Level,
}

#[derive(clap::Args)]
struct ListenArgs {
    /// The IP address for peers. Outgoing connections come from it too
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    listen_address: IpAddr,
    /// Peers to stay connected to, as IP:PORT or multiaddresses, with commas between
    #[arg(long, value_name = "ADDRESSES", value_delimiter = ',', value_parser = network::parse_address)]
    boot_nodes: Vec<SocketAddr>,
    /// The IP address of the HTTP API
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    http_address: IpAddr,
}

#[derive(clap::Args)]
struct OwnNodeArgs {
    /// The HTTP API of this operator's beacon node
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:5052", value_parser = api::parse_url)]
    beacon_nodes: Url,
}

#[derive(clap::Args)]
pub(crate) struct BeaconNodeArgs {
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    listen: ListenArgs,
    /// The TCP port for peers
    #[arg(long, default_value_t = 9000)]
    port: u16,
    /// The port of the Beacon API
    #[arg(long, value_name = "PORT", default_value_t = 5052)]
    http_port: u16,
    /// On a devnet, propose as this adversary of `wonderboom attack` does
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true)]
    attack: Option<Attack>,
}

#[derive(clap::Args)]
pub(crate) struct GatewayArgs {
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    listen: ListenArgs,
    /// The TCP port for peers
    #[arg(long, default_value_t = 9100)]
    port: u16,
    /// The port on which the validator client reaches the gateway
    #[arg(long, value_name = "PORT", default_value_t = 5072)]
    http_port: u16,
    #[command(flatten)]
    node: OwnNodeArgs,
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

#[derive(clap::Args)]
pub(crate) struct ValidatorClientArgs {
    #[command(flatten)]
    process: ProcessArgs,
    /// Which of the publicly known devnet keys to use: 0..4096 is the first 4096
    #[arg(long, value_name = "FROM..TO", value_parser = parse_range)]
    devnet_keys: Range<u64>,
    #[command(flatten)]
    node: OwnNodeArgs,
    /// The HTTP API of this operator's gateway
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:5072", value_parser = api::parse_url)]
    gateway: Url,
    /// The api-token.txt from the gateway's datadir, or a copy of it
    #[arg(long, value_name = "FILE")]
    gateway_token_file: PathBuf,
    /// Start with empty slashing protection if there is none. Safe only for keys that have never signed
    #[arg(long)]
    init_slashing_protection: bool,
    /// Register the validators in this region, as in 2.7.1, or take them out of theirs with 0
    #[arg(long)]
    region: Option<Region>,
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    text.parse().map_err(|()| "the levels are error, warn, info and debug")
}

fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let range = text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    let fits = |range: &Range<u64>| range.start <= range.end && range.end <= MAX_VALIDATORS;
    range.filter(fits).ok_or(format!("a range is FROM..TO, with FROM <= TO <= {MAX_VALIDATORS}"))
}

pub(crate) fn beacon_node(
    BeaconNodeArgs { process, listen, port, http_port, attack }: BeaconNodeArgs,
) -> Result<()> {
    process.run("beacon_node", |env| {
        let options = beacon_node::Options {
            address: (listen.listen_address, port).into(),
            boot_nodes: listen.boot_nodes,
            http_address: (listen.http_address, http_port).into(),
            proposer: match attack {
                Some(attack) => byzantine::proposer(attack, &env.testnet)?,
                None => Arc::new(beacon_node::HonestProposer),
            },
        };
        Ok(beacon_node::run(env, options))
    })
}

pub(crate) fn gateway(args: GatewayArgs) -> Result<()> {
    let GatewayArgs { process, listen, port, http_port, node, attack, faulty_keys, victims } = args;
    process.run("gateway", |env| {
        let options = gateway::Options {
            address: (listen.listen_address, port).into(),
            boot_nodes: listen.boot_nodes,
            http_address: (listen.http_address, http_port).into(),
            beacon_node: node.beacon_nodes,
            couriers: match attack.zip(faulty_keys.zip(victims)) {
                Some((attack, (faulty, victims))) => {
                    byzantine::couriers(attack, faulty, victims, &env.testnet)?
                }
                None => Arc::new(|_| Box::new(gateway::HonestCourier)),
            },
        };
        Ok(gateway::run(env, options))
    })
}

pub(crate) fn validator_client(args: ValidatorClientArgs) -> Result<()> {
    let ValidatorClientArgs {
        process,
        devnet_keys,
        node,
        gateway,
        gateway_token_file,
        init_slashing_protection,
        region,
    } = args;
    let options = validator_client::Options {
        devnet_keys,
        beacon_node: node.beacon_nodes,
        gateway,
        gateway_token_file,
        init_slashing_protection,
        region,
    };
    process.run("validator_client", |env| Ok(validator_client::run(env, options)))
}

impl ProcessArgs {
    fn run(self, role: &str, process: impl FnOnce(&Environment) -> Result<Process<'_>>) -> Result<()> {
        let env = Environment::open(
            role,
            &self.testnet_dir,
            &self.datadir,
            self.debug_level,
            !shutdown::is_supervised(),
        )?;
        let outcome = crate::block_on(async {
            tokio::select! {
                () = shutdown::requested()? => Ok(()),
                outcome = process(&env)? => outcome,
            }
        });
        match &outcome {
            Ok(()) => info!(env.log, "Stopped"),
            Err(error) => crit!(env.log, "Stopped"; "error" => format!("{error:#}")),
        }
        outcome
    }
}
