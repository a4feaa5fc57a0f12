//! The command lines of an operator's three processes.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use api::{OwnGateway, Url};
use censorship::Attack;
use environment::{Environment, Process};
use execution::Execution;
use network::{BootNode, DiscoveryOptions};
use slog::{Level, crit, info};
use types::{Address, Region, Root};
use validator_client::Directories;

use crate::attack::attack_parser;
use crate::engine_args::EngineArgs;
use crate::range::parse_range;
use crate::{byzantine, shutdown};

const GATEWAY_API: &str = "http://127.0.0.1:5072";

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
    /// The IP address of the HTTP API
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    http_address: IpAddr,
    /// Serve Prometheus metrics at /metrics
    #[arg(long)]
    metrics: bool,
    /// The IP address of the metrics
    #[arg(
        long,
        value_name = "IP",
        default_value = "127.0.0.1",
        requires = "metrics"
    )]
    metrics_address: IpAddr,
    /// The port of the metrics [default: 5054 for a beacon node, 5064 for a validator client, 5074 for a gateway]
    #[arg(long, value_name = "PORT", requires = "metrics")]
    metrics_port: Option<u16>,
}

#[derive(clap::Args)]
struct PeerArgs {
    /// The IP address for peers. Outgoing connections come from it too
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    listen_address: IpAddr,
    /// Nodes to start from, beside those in the testnet directory: ENRs, IP:PORT or multiaddresses, with commas between
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    boot_nodes: Vec<BootNode>,
    /// The UDP port for discovery [default: the number of --port]
    #[arg(long, value_name = "PORT")]
    discovery_port: Option<u16>,
    /// The IP address to advertise in discovery [default: --listen-address]
    #[arg(long, value_name = "IP")]
    enr_address: Option<IpAddr>,
    /// Connect only to boot nodes that are given by address
    #[arg(long, conflicts_with_all = ["discovery_port", "enr_address"])]
    disable_discovery: bool,
}

#[derive(clap::Args)]
struct OwnNodeArgs {
    /// The HTTP APIs of this operator's beacon nodes, with commas between. The first that works is used
    #[arg(long, value_name = "URLS", default_value = "http://127.0.0.1:5052", value_delimiter = ',', value_parser = api::parse_url)]
    beacon_nodes: Vec<Url>,
}

#[derive(clap::Args)]
pub(crate) struct BeaconNodeArgs {
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    peers: PeerArgs,
    /// The TCP port for peers
    #[arg(long, default_value_t = 9000)]
    port: u16,
    /// The port of the Beacon API
    #[arg(long, value_name = "PORT", default_value_t = 5052)]
    http_port: u16,
    /// Serve a live page, on a port that gives nothing else of the API
    #[arg(long)]
    dashboard: bool,
    /// The IP address of the dashboard
    #[arg(
        long,
        value_name = "IP",
        default_value = "127.0.0.1",
        requires = "dashboard"
    )]
    dashboard_address: IpAddr,
    /// The port of the dashboard
    #[arg(
        long,
        value_name = "PORT",
        default_value_t = 5053,
        requires = "dashboard"
    )]
    dashboard_port: u16,
    #[command(flatten)]
    engine: EngineArgs,
    /// Who gets the fees of blocks whose validator client names nobody
    #[arg(long, value_name = "ADDRESS")]
    suggested_fee_recipient: Option<Address>,
    /// A trusted node's Beacon API. An empty datadir starts from its finalized state, and not from genesis
    #[arg(long, value_name = "URL", value_parser = api::parse_url)]
    checkpoint_sync_url: Option<Url>,
    /// The HTTP API of this operator's gateway
    #[arg(long, value_name = "URL", default_value = GATEWAY_API, value_parser = api::parse_url, requires = "gateway_token_file")]
    gateway: Url,
    /// The api-token.txt from the gateway's datadir. After the fork, the API's pools take nothing without it
    #[arg(long, value_name = "FILE")]
    gateway_token_file: Option<PathBuf>,
    /// On a devnet, propose as this adversary of `wonderboom attack` does
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true)]
    attack: Option<Attack>,
}

#[derive(clap::Args)]
pub(crate) struct GatewayArgs {
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    peers: PeerArgs,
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
    devnet_keys: Option<Range<u64>>,
    /// A directory of EIP-2335 keystores, as the deposit CLI or Lighthouse writes it
    #[arg(long, value_name = "DIR")]
    validators_dir: Option<PathBuf>,
    /// A password file for each of those keys, named 0xPUBKEY [default: `secrets` beside --validators-dir]
    #[arg(long, value_name = "DIR", requires = "validators_dir")]
    secrets_dir: Option<PathBuf>,
    /// The password of every keystore that has none of its own
    #[arg(long, value_name = "FILE", requires = "validators_dir")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    node: OwnNodeArgs,
    /// The HTTP API of this operator's gateway
    #[arg(long, value_name = "URL", default_value = GATEWAY_API, value_parser = api::parse_url)]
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
    /// Who gets the fees of these validators' blocks [default: the beacon node's choice]
    #[arg(long, value_name = "ADDRESS")]
    suggested_fee_recipient: Option<Address>,
    /// Up to 32 bytes of text for these validators' blocks
    #[arg(long, value_name = "TEXT", value_parser = parse_graffiti)]
    graffiti: Option<Root>,
    /// Serve the Keymanager API, behind the token in the datadir's api-token.txt
    #[arg(long)]
    http: bool,
    /// The port of the Keymanager API
    #[arg(long, value_name = "PORT", default_value_t = 5062, requires = "http")]
    http_port: u16,
}

fn parse_graffiti(text: &str) -> Result<Root, String> {
    if text.len() <= 32 {
        Ok(Root::right_padding_from(text.as_bytes()))
    } else {
        Err(format!(
            "it takes {} bytes, and there is room for 32",
            text.len()
        ))
    }
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    text.parse()
        .map_err(|()| "the levels are error, warn, info and debug")
}

pub(crate) fn beacon_node(args: BeaconNodeArgs) -> Result<()> {
    let BeaconNodeArgs {
        process,
        peers,
        engine,
        ..
    } = &args;
    engine.expect_count(1, "a beacon node drives one execution client");
    process.run("beacon_node", |env| {
        let gateway = |token_file| {
            OwnGateway::new(
                &args.gateway,
                token_file,
                Duration::from_millis(env.clock.slot_ms()),
            )
        };
        let options = beacon_node::Options {
            address: (peers.listen_address, args.port).into(),
            boot_nodes: peers.boot_nodes(env)?,
            discovery: peers.discovery(),
            http_address: (process.http_address, args.http_port).into(),
            metrics_address: process.metrics_address(5054),
            execution: engine
                .engine(0, Some(env.testnet.config.deposit_chain_id))?
                .map_or(Execution::Embedded, |it| Execution::Engine(it.into())),
            fee_recipient: args.suggested_fee_recipient.unwrap_or_default(),
            gateway: args.gateway_token_file.clone().map(gateway).transpose()?,
            checkpoint_sync_url: args.checkpoint_sync_url.clone(),
            proposer: match args.attack {
                Some(attack) => byzantine::proposer(attack, &env.testnet)?,
                None => Arc::new(beacon_node::HonestProposer),
            },
        };
        let page = args
            .dashboard
            .then_some((args.dashboard_address, args.dashboard_port).into());
        let page = serve_dashboard(page, options.http_address, env);
        Ok(Box::pin(async {
            tokio::try_join!(page, beacon_node::run(env, options)).map(drop)
        }))
    })
}

async fn serve_dashboard(
    address: Option<SocketAddr>,
    node: SocketAddr,
    env: &Environment,
) -> Result<()> {
    let Some(address) = address else {
        return Ok(());
    };
    anyhow::ensure!(
        node.port() != 0,
        "--dashboard needs an --http-port other than 0"
    );
    let listener = api::server::bind(address).await?;
    info!(env.log, "Dashboard started"; "url" => format!("http://{}{}", listener.local_addr()?, dashboard::PATH));
    api::server::serve(
        listener,
        crate::relay::routes(&[format!("http://{node}").parse()?])?,
    )
    .await
}

pub(crate) fn gateway(args: GatewayArgs) -> Result<()> {
    let GatewayArgs {
        process,
        peers,
        port,
        http_port,
        node,
        attack,
        faulty_keys,
        victims,
    } = args;
    process.run("gateway", |env| {
        let options = gateway::Options {
            address: (peers.listen_address, port).into(),
            boot_nodes: peers.boot_nodes(env)?,
            discovery: peers.discovery(),
            http_address: (process.http_address, http_port).into(),
            metrics_address: process.metrics_address(5074),
            beacon_nodes: node.beacon_nodes,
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
    let directories = |validators: PathBuf| Directories {
        secrets: Some(args.secrets_dir.unwrap_or(validators.join("../secrets"))),
        password_file: args.password_file,
        validators,
    };
    let options = validator_client::Options {
        devnet_keys: args.devnet_keys,
        keystores: args.validators_dir.map(directories),
        beacon_nodes: args.node.beacon_nodes,
        gateway: args.gateway,
        gateway_token_file: args.gateway_token_file,
        init_slashing_protection: args.init_slashing_protection,
        region: args.region,
        fee_recipient: args.suggested_fee_recipient.unwrap_or_default(),
        graffiti: args.graffiti.unwrap_or_default(),
        keymanager_address: args
            .http
            .then_some((args.process.http_address, args.http_port).into()),
        metrics_address: args.process.metrics_address(5064),
    };
    args.process.run("validator_client", |env| {
        Ok(validator_client::run(env, options))
    })
}

impl PeerArgs {
    fn boot_nodes(&self, env: &Environment) -> Result<Vec<BootNode>> {
        Ok([
            self.boot_nodes.clone(),
            BootNode::listed_in(env.testnet.dir())?,
        ]
        .concat())
    }

    fn discovery(&self) -> Option<DiscoveryOptions> {
        (!self.disable_discovery).then_some(DiscoveryOptions {
            port: self.discovery_port,
            advertised: self.enr_address,
        })
    }
}

impl ProcessArgs {
    fn metrics_address(&self, default_port: u16) -> Option<SocketAddr> {
        self.metrics.then_some(
            (
                self.metrics_address,
                self.metrics_port.unwrap_or(default_port),
            )
                .into(),
        )
    }

    fn run(
        &self,
        role: &str,
        process: impl FnOnce(&Environment) -> Result<Process<'_>>,
    ) -> Result<()> {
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
