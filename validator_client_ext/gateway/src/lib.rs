//! The gateway: the one process of an operator whose address is public.
//!
//! It holds a transport key and no validator key. It sends its validator client's bundles to their
//! leaf committees, fills the seats that the tree gives those validators, and publishes top-level
//! reports. Its beacon node gives it the registry's keys and each epoch's tree basis over a private
//! link; on the gossip network the two are strangers.

mod deprecated;
mod door;
mod http;
mod inputs;
mod interceptor;
mod metrics;
mod relay;
mod schedule;
mod seats;
mod slot;
mod tally;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
pub use api::server::TOKEN_FILE;
use api::{BeaconClient, ReportLog, Url};
use environment::{Environment, Process, SlotClock, Testnet};
use network::{BootNode, DiscoveryOptions, Event, Identity, Network, Role, Topic};
use slog::{Logger, debug, info};
use tokio::sync::mpsc;

pub use crate::deprecated::*;
pub use crate::interceptor::{InterceptorFactory, OutboundInterceptor, PassThrough};
use crate::metrics::Metrics;
use crate::relay::Relay;
use crate::schedule::Slots;
use crate::slot::Input;

pub struct Options {
    /// The public address, which goes in the gateway's record.
    pub address: SocketAddr,
    pub boot_nodes: Vec<BootNode>,
    pub discovery: Option<DiscoveryOptions>,
    /// Where the validator client reaches the gateway.
    pub http_address: SocketAddr,
    pub metrics_address: Option<SocketAddr>,
    /// The first that works is used.
    pub beacon_nodes: Vec<Url>,
    pub couriers: InterceptorFactory,
}

struct Gateway {
    testnet: Testnet,
    clock: SlotClock,
    network: Network,
    node: BeaconClient,
    slots: Slots,
    couriers: InterceptorFactory,
    /// For starting tasks from the thread pool.
    runtime: tokio::runtime::Handle,
    relay: Relay,
    metrics: Metrics,
    sent: ReportLog,
    log: Logger,
}

/// Runs until the future is dropped, or something fails for good.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    Box::pin(serve(env, options))
}

async fn serve(env: &Environment, options: Options) -> Result<()> {
    let Options {
        address,
        boot_nodes,
        discovery,
        http_address,
        metrics_address,
        beacon_nodes,
        couriers,
    } = options;
    ensure!(
        !address.ip().is_unspecified(),
        "a gateway's address goes in its record, so it cannot be {}",
        address.ip()
    );
    let listener = api::server::bind(http_address).await?;
    let identity = Identity::from_secret(env.datadir.secret("network.key")?.bytes())?;
    let options = network::Options {
        role: Role::Gateway,
        identity,
        address,
        boot_nodes,
        discovery,
    };
    let (network, events) = Network::start(options, &env.testnet, &env.log)?;
    let gateway = Arc::new(Gateway {
        testnet: env.testnet.clone(),
        clock: env.clock,
        network,
        node: BeaconClient::with_fallbacks(
            &beacon_nodes,
            Duration::from_millis(env.clock.slot_ms() * 2),
        )?,
        slots: Slots::default(),
        couriers,
        runtime: tokio::runtime::Handle::current(),
        relay: Relay::new(env.testnet.genesis_validators_root)?,
        metrics: Metrics::default(),
        sent: ReportLog::default(),
        log: env.log.clone(),
    });
    let routes = http::routes(gateway.clone(), &env.datadir.secret(TOKEN_FILE)?);
    info!(env.log, "Gateway started"; "http" => %listener.local_addr()?);
    let measured = gateway.clone();
    tokio::select! {
        result = api::server::serve(listener, routes) => result,
        result = api::metrics::serve(metrics_address, move |registry| measured.collect_metrics(registry)) => result,
        result = schedule::run(gateway.clone()) => result,
        result = gateway.clone().relay_reports() => result,
        () = gateway.clone().follow(events) => anyhow::bail!("the network task has stopped"),
    }
}

impl Gateway {
    async fn follow(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Tree { peer, message } => {
                    let slot = message.slot;
                    if !self.slots.deliver(slot, Input::Message(peer, message)) {
                        debug!(self.log, "Dropped a tree message"; "slot" => %slot, "peer" => %peer);
                    }
                }
                Event::Gossip {
                    topic: Topic::Report,
                    bytes,
                    ticket,
                } => self.queue_report(bytes, ticket),
                _ => {}
            }
        }
    }
}
