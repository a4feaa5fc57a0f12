//! `wonderboom gateway`.

use anyhow::Result;

use crate::args::process::{OwnNodeArgs, PeerArgs, ProcessArgs};
use crate::lab;

#[derive(clap::Args)]
pub(crate) struct Args {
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
    #[command(flatten)]
    lab: lab::args::GatewayLabArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let Args {
        process,
        peers,
        port,
        http_port,
        node,
        lab,
    } = args;
    process.run("gateway", |env| {
        peers.start_library_logs(env)?;
        let options = gateway::Options {
            address: (peers.listen_address, port).into(),
            boot_nodes: Vec::new(),
            discovery: peers.discovery(),
            http_address: (process.http_address, http_port).into(),
            metrics_address: process.metrics_address(5074),
            beacon_nodes: node.beacon_nodes,
            couriers: lab.interceptors(&env.testnet)?,
        };
        Ok(gateway::run_with(env, options, peers.settings(env)?))
    })
}
