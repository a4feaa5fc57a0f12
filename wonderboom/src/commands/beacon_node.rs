//! `wonderboom beacon-node`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use api::server::AllowedOrigin;
use api::{OwnGateway, Url};
use environment::Environment;
use execution::Execution;
use network::QuicPort;
use slog::info;
use types::Address;

use crate::args::execution::EngineArgs;
use crate::args::process::{GATEWAY_API, PeerArgs, ProcessArgs};
use crate::lab;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    peers: PeerArgs,
    /// The TCP port for peers
    #[arg(long, default_value_t = 9000)]
    port: u16,
    /// The UDP port for QUIC [default: --port plus 443, if that is free]
    #[arg(long, value_name = "PORT")]
    quic_port: Option<u16>,
    /// Use only TCP
    #[arg(long, conflicts_with = "quic_port")]
    disable_quic: bool,
    /// The port of the Beacon API
    #[arg(long, value_name = "PORT", default_value_t = 5052)]
    http_port: u16,
    /// The web pages that may call the Beacon API from a browser (CORS): origins such as
    /// https://example.org, with commas between, or * for any [default: none]
    #[arg(long, value_name = "ORIGINS", value_delimiter = ',')]
    http_allow_origin: Vec<AllowedOrigin>,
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
    /// A trusted node's Beacon API. An empty datadir starts from its finalized state, and not from
    /// genesis
    #[arg(long, value_name = "URL", value_parser = api::parse_url)]
    checkpoint_sync_url: Option<Url>,
    /// The HTTP API of this operator's gateway
    #[arg(long, value_name = "URL", default_value = GATEWAY_API, value_parser = api::parse_url, requires = "gateway_token_file")]
    gateway: Url,
    /// The api-token.txt from the gateway's datadir. After the fork, the API's pools take nothing
    /// without it
    #[arg(long, value_name = "FILE")]
    gateway_token_file: Option<PathBuf>,
    #[command(flatten)]
    lab: lab::args::BeaconNodeLabArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let Args {
        process,
        peers,
        engine,
        ..
    } = &args;
    engine.expect_count(1, "a beacon node drives one execution client");
    process.run("beacon_node", |env| {
        peers.start_library_logs(env)?;
        let gateway = |token_file| {
            OwnGateway::new(
                &args.gateway,
                token_file,
                Duration::from_millis(env.clock.slot_ms()),
            )
        };
        let options = beacon_node::Options {
            address: (peers.listen_address, args.port).into(),
            boot_nodes: Vec::new(),
            discovery: peers.discovery(),
            http_address: (process.http_address, args.http_port).into(),
            metrics_address: process.metrics_address(5054),
            execution: engine
                .engine(0, Some(env.testnet.config.deposit_chain_id))?
                .map_or(Execution::Embedded, |it| Execution::Engine(it.into())),
            fee_recipient: args.suggested_fee_recipient.unwrap_or_default(),
            gateway: args.gateway_token_file.clone().map(gateway).transpose()?,
            checkpoint_sync_url: args.checkpoint_sync_url.clone(),
            proposer: args.lab.proposer(&env.testnet)?,
        };
        let mut settings = beacon_node::Settings::default();
        settings.allowed_origins = args.http_allow_origin.clone();
        settings.network = peers.settings(env)?;
        settings.network.quic_port = match args.quic_port {
            Some(port) => QuicPort::Fixed(port),
            None if args.disable_quic => QuicPort::Disabled,
            None => QuicPort::Auto,
        };
        let page = args
            .dashboard
            .then_some((args.dashboard_address, args.dashboard_port).into());
        let page = serve_dashboard(page, options.http_address, env);
        Ok(Box::pin(async {
            tokio::try_join!(page, beacon_node::run_with(env, options, settings)).map(drop)
        }))
    })
}

/// Serves the dashboard at `address`, if there is one, from the Beacon API at `node`.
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
        crate::dashboard_proxy::routes(&[format!("http://{node}").parse()?])?,
    )
    .await
}
