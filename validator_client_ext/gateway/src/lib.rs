//! The gateway: the one process of an operator whose address is public. It implements "The gateway"
//! in `spec/wonderboom/validator.md`.
//!
//! It holds a transport key and no validator key. It sends its validator client's bundles to their
//! leaf committees, aggregates for the seats that the tree gives those validators, and publishes
//! top-level reports. Its beacon node gives it the registry's keys and each epoch's tree basis over
//! a private link; on the gossip network, neither treats the other specially.
//!
//! `schedule` opens each slot. A message from another gateway passes `inbound_filter`, waits in
//! `input_queue`, and is taken by the task in `slot` to the `slot_aggregator`.

mod deprecated;
mod http;
mod inbound_filter;
mod input_queue;
mod interceptor;
mod metrics;
mod peers;
mod refusal;
mod relay;
mod schedule;
mod slot;
mod slot_aggregator;
mod stats;
#[cfg(test)]
mod test_utils;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
pub use api::server::TOKEN_FILE;
use api::{BeaconClient, ReportLog, Url};
use environment::metrics::Registry;
use environment::{Environment, Process, SlotClock, Testnet};
use network::{BootNode, DiscoveryOptions, Event, Identity, Network, Role, Topic};
use slog::{Logger, info};
use tokio::sync::mpsc;

pub use crate::deprecated::*;
use crate::input_queue::Input;
pub use crate::interceptor::{InterceptorFactory, OutboundInterceptor, PassThrough};
use crate::metrics::Metrics;
use crate::peers::log_dropped;
use crate::relay::Relay;
use crate::schedule::OpenSlots;

/// How to run a gateway.
pub struct Options {
    /// The public address, which goes in the gateway's record.
    pub address: SocketAddr,
    /// The peers to contact first.
    pub boot_nodes: Vec<BootNode>,
    /// How to run discv5, if at all.
    pub discovery: Option<DiscoveryOptions>,
    /// Where to serve the private API, for the validator client and the beacon node.
    pub http_address: SocketAddr,
    /// Where to serve Prometheus metrics, if anywhere.
    pub metrics_address: Option<SocketAddr>,
    /// The beacon nodes, in order of preference. The first that works is used.
    pub beacon_nodes: Vec<Url>,
    /// Makes each slot's [`OutboundInterceptor`]. In normal operation that is [`PassThrough`].
    /// The field keeps its released name.
    pub couriers: InterceptorFactory,
}

struct Gateway {
    testnet: Testnet,
    clock: SlotClock,
    network: Network,
    node: BeaconClient,
    slots: OpenSlots,
    interceptor_factory: InterceptorFactory,
    /// For starting tasks from the thread pool.
    runtime: tokio::runtime::Handle,
    relay: Relay,
    metrics: Metrics,
    /// Summaries of the reports that this gateway has built.
    sent: ReportLog,
    log: Logger,
}

/// Runs a gateway until the future is dropped or a fatal error occurs.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    run_with(env, options, network::Settings::default())
}

/// Like [`run`], with other network settings than the defaults.
pub fn run_with(env: &Environment, options: Options, settings: network::Settings) -> Process<'_> {
    Box::pin(serve(env, options, settings))
}

async fn serve(env: &Environment, options: Options, settings: network::Settings) -> Result<()> {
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
    let (network, events) = Network::start_with(env, options, settings)?;
    let gateway = Arc::new(Gateway {
        testnet: env.testnet.clone(),
        clock: env.clock,
        network,
        node: BeaconClient::with_fallbacks(
            &beacon_nodes,
            Duration::from_millis(env.clock.slot_ms() * 2),
        )?,
        slots: OpenSlots::default(),
        interceptor_factory: couriers,
        runtime: tokio::runtime::Handle::current(),
        relay: Relay::new(env.testnet.genesis_validators_root)?,
        metrics: Metrics::default(),
        sent: ReportLog::default(),
        log: env.log.clone(),
    });
    let routes = http::routes(gateway.clone(), &env.datadir.secret(TOKEN_FILE)?);
    info!(env.log, "Gateway started"; "http" => %listener.local_addr()?);
    let metrics_source = gateway.clone();
    let collect = move |registry: &mut Registry| metrics_source.collect_metrics(registry);
    tokio::select! {
        result = api::server::serve(listener, routes) => result,
        result = api::server::serve_metrics(metrics_address, collect) => result,
        result = schedule::run(gateway.clone()) => result,
        result = gateway.clone().relay_reports() => result,
        () = gateway.clone().handle_events(events) => anyhow::bail!("the network task has stopped"),
    }
}

impl Gateway {
    async fn handle_events(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Tree { peer, message } => {
                    let slot = message.slot;
                    match self.slots.inputs(slot) {
                        // The queue logs whatever it drops.
                        Some(inputs) => _ = inputs.push(Input::Message(peer, message)),
                        None => log_dropped(&self.log, slot, peer, "its slot is not open"),
                    }
                }
                Event::Gossip {
                    topic: Topic::Report,
                    bytes,
                    ticket: message_id,
                } => self.queue_report(bytes, message_id),
                _ => {}
            }
        }
    }
}
