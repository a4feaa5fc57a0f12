//! The beacon node: it imports blocks, runs fork choice, packs votes and serves the Beacon API.
//!
//! | Module | Job |
//! | --- | --- |
//! | `network_processor` | Queues gossip and peers' requests, and reports each validation result |
//! | `block_import`, `block_production` | Drive a block into the chain; build one |
//! | `block_publication` | Broadcasts a block that is posted to the API |
//! | `chain` | Block verification, stored blocks and states, fork choice |
//! | `gossip_verification` | The gossip rules for attestations and operations |
//! | `pools` | Everything that waits for a block |
//! | `slasher` | Finds double and surround votes and attestations |
//! | `sync` | Downloads missing blocks and history, and serves blocks to peers |
//! | `slot_timer`, `validator_duties` | Work that follows the clock |
//! | `execution_updates` | Keeps the execution client on the head |
//! | `http_api` | The Beacon API |
//! | `lab` | Gossip validation without sockets or a clock, for the test vectors |
//!
//! The chain, the vote pool and the message pools each live on a worker thread, without a clock or
//! a socket. After each change the chain publishes a read-only `BeaconChainView`. Block
//! verification, the API and peers' requests use that view, so they never wait for the chain's
//! thread.

mod bitfields;
mod block_import;
mod block_production;
mod block_publication;
mod blocking_executor;
mod chain;
mod checkpoint_sync;
mod execution_updates;
mod gossip_verification;
mod http_api;
pub mod lab;
mod metrics;
mod network_processor;
mod pools;
mod proposer;
mod slasher;
mod slot_timer;
mod sync;
mod validator_duties;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, bail};
use api::server::AllowedOrigin;
use api::{OwnGateway, ReportLog, Url};
use environment::{Environment, Process, SlotClock, Testnet, Worker};
use execution::Execution;
use network::{BootNode, DiscoveryOptions, Identity, Network, Role};
use slog::{Logger, info};
use store::Store;
use tokio::sync::{Mutex, Semaphore, broadcast, watch};
use types::{Address, Preset, Slot, with_preset};

use crate::block_import::BlockImports;
use crate::block_production::FeeRecipients;
use crate::blocking_executor::BlockingExecutor;
use crate::chain::{
    BadStartingPoint, BeaconChainView, Chain, ChainEvent, StartupInputs, TreeCache,
};
#[cfg(fuzzing)]
pub use crate::http_api::fuzz;
use crate::pools::{MessagePools, PoolAdmission, VotePool};
pub use crate::proposer::{HonestProposer, Proposer};
use crate::slasher::SlasherQueue;
use crate::sync::SyncState;

/// How many pool events a slow subscriber may lag by: a slot's attestations on mainnet.
const POOL_EVENT_QUEUE: usize = 1 << 15;
/// How many `payload_attributes` events a slow subscriber may lag by.
const PAYLOAD_EVENT_QUEUE: usize = 64;
/// The most payload preparations that API callers can have running. If one is skipped, the payload
/// is prepared when the block is produced.
const LATE_PREPARATIONS: usize = 2;

/// The beacon node's configuration.
pub struct Options {
    /// Where to listen for peers. It is in no gateway record, and tied to no validator.
    pub address: SocketAddr,
    /// The peers to dial first.
    pub boot_nodes: Vec<BootNode>,
    /// The discv5 settings, or `None` to run without discovery.
    pub discovery: Option<DiscoveryOptions>,
    /// Where to serve the Beacon API.
    pub http_address: SocketAddr,
    /// Where to serve Prometheus metrics, if anywhere.
    pub metrics_address: Option<SocketAddr>,
    /// The execution layer that builds and verifies payloads.
    pub execution: Execution,
    /// The fee recipient for proposers whose validator client names none.
    pub fee_recipient: Address,
    /// The operator's gateway. After the fork, it publishes the messages that are posted to the
    /// API's pools.
    pub gateway: Option<OwnGateway>,
    /// A trusted node whose finalized state an empty database starts from.
    pub checkpoint_sync_url: Option<Url>,
    /// The proposer's policy, normally [`HonestProposer`].
    pub proposer: Arc<dyn Proposer>,
}

/// Further configuration, all of which has a default.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// The web pages that may call the Beacon API from a browser. By default none may.
    pub allowed_origins: Vec<AllowedOrigin>,
    /// The QUIC port, and boot nodes with DNS names.
    pub network: network::Settings,
}

/// The handles that all of the node's tasks share. Each module adds its own methods.
struct Node<P: Preset> {
    chain: Worker<Chain<P>>,
    votes: Worker<VotePool>,
    pools: Worker<MessagePools<P>>,
    admission: PoolAdmission,
    /// The latest view that the chain has published.
    view: watch::Receiver<Arc<BeaconChainView<P>>>,
    events: broadcast::Sender<ChainEvent>,
    pool_events: broadcast::Sender<ChainEvent>,
    /// Has a channel of its own, since it is computed only while someone listens.
    payload_events: broadcast::Sender<ChainEvent>,
    testnet: Testnet,
    clock: SlotClock,
    network: Network,
    execution: Execution,
    gateway: Option<OwnGateway>,
    proposer: Arc<dyn Proposer>,
    fee_recipients: FeeRecipients,
    /// Summaries of the reports that gossip has brought, for the API.
    received_reports: ReportLog,
    trees: Arc<TreeCache>,
    imports: BlockImports,
    slasher_queue: SlasherQueue<P>,
    sync: SyncState<P>,
    /// Held while the head is recomputed for a caller, so that at most one such job is ahead of a
    /// block in the chain's queue.
    head_update_lock: Mutex<()>,
    /// Held while a block is produced.
    production_lock: Mutex<()>,
    late_preparations: Arc<Semaphore>,
    /// The number of connected peers, updated once a slot.
    peer_count: AtomicU64,
    /// Runs API requests that may read old blocks or rebuild old states. The four executors are
    /// separate, so that API callers, peers and validators cannot keep each other waiting.
    api_history_executor: BlockingExecutor,
    /// Runs API requests that need only the head state.
    api_head_executor: BlockingExecutor,
    /// Serves peers' requests for blocks.
    rpc_executor: BlockingExecutor,
    /// Computes validators' duties, votes and blocks.
    duty_executor: BlockingExecutor,
    log: Logger,
}

/// Runs a beacon node until the future is dropped or a task fails unrecoverably.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    run_with(env, options, Settings::default())
}

/// Like [`run`], with other settings than the defaults.
pub fn run_with(env: &Environment, options: Options, settings: Settings) -> Process<'_> {
    with_preset!(env.testnet.config.preset_base, P => Box::pin(serve::<P>(env, options, settings)))
}

async fn serve<P: Preset>(env: &Environment, options: Options, settings: Settings) -> Result<()> {
    let Options {
        address,
        boot_nodes,
        discovery,
        execution,
        gateway,
        proposer,
        ..
    } = options;
    let listener = api::server::bind(options.http_address).await?;
    let identity = Identity::from_secret(env.datadir.secret("network.key")?.bytes())?;
    let network = network::Options {
        role: Role::BeaconNode,
        identity,
        address,
        boot_nodes,
        discovery,
    };
    let (network, network_events) = Network::start_with(env, network, settings.network)?;

    let chain = open_chain::<P>(
        env,
        options.checkpoint_sync_url,
        execution.engine().is_some(),
    )
    .await?;
    let node = Arc::new(Node {
        view: chain.watch(),
        events: chain.events(),
        pool_events: broadcast::Sender::new(POOL_EVENT_QUEUE),
        payload_events: broadcast::Sender::new(PAYLOAD_EVENT_QUEUE),
        chain: Worker::spawn("chain", chain)?,
        votes: Worker::spawn("votes", VotePool::new(env.testnet.genesis_validators_root))?,
        pools: Worker::spawn("pools", MessagePools::default())?,
        admission: PoolAdmission::default(),
        testnet: env.testnet.clone(),
        clock: env.clock,
        network,
        execution,
        gateway,
        proposer,
        fee_recipients: FeeRecipients::new(options.fee_recipient),
        received_reports: ReportLog::default(),
        trees: Arc::default(),
        imports: BlockImports::new(),
        slasher_queue: SlasherQueue::new(),
        sync: SyncState::new(env.clock.slot_ms()),
        head_update_lock: Mutex::new(()),
        production_lock: Mutex::new(()),
        late_preparations: Arc::new(Semaphore::new(LATE_PREPARATIONS)),
        peer_count: AtomicU64::new(0),
        api_history_executor: BlockingExecutor::default(),
        api_head_executor: BlockingExecutor::default(),
        rpc_executor: BlockingExecutor::default(),
        duty_executor: BlockingExecutor::default(),
        log: env.log.clone(),
    });
    info!(env.log, "Beacon node started";
        "http" => %listener.local_addr()?, "head_slot" => %node.view().head().slot);
    let measured = node.clone();
    let metrics = api::server::serve_metrics(options.metrics_address, move |registry| {
        measured.collect_metrics(registry)
    });
    let routes = http_api::routes(node.clone());
    tokio::select! {
        result = api::server::serve_with_cors(listener, routes, &settings.allowed_origins) => result,
        result = metrics => result,
        result = node.clone().run_slot_timer() => result,
        result = node.run_execution_updates() => result,
        result = node.run_slasher() => result,
        result = node.clone().process_network_events(network_events) => result,
        () = node.clone().run_sync() => bail!("the sync task has stopped"),
    }
}

async fn open_chain<P: Preset>(
    env: &Environment,
    checkpoint_url: Option<Url>,
    has_engine: bool,
) -> Result<Chain<P>> {
    let testnet = env.testnet.clone();
    let genesis = tokio::task::spawn_blocking(move || testnet.genesis_state()).await??;
    let path = env.datadir.file("chain.redb");
    let cannot_use = || format!("cannot use the chain database {}", path.display());
    let store = Store::open(&path).with_context(cannot_use)?;
    environment::sync_parent(&path).with_context(cannot_use)?;
    let is_empty = store
        .latest_snapshot(Slot(u64::MAX))
        .with_context(cannot_use)?
        .is_none();
    let checkpoint = match checkpoint_url.filter(|_| is_empty) {
        Some(url) => checkpoint_sync::fetch(&url).await.with_context(|| {
            format!(
                "cannot get a checkpoint from {}",
                url.origin().ascii_serialization()
            )
        })?,
        None => None,
    };
    let start = StartupInputs {
        store,
        config: env.testnet.config.clone(),
        genesis,
        checkpoint,
    };
    let log = env.log.clone();
    let now = env.clock.now();
    let open = move || Chain::open(start, has_engine, now, log);
    tokio::task::spawn_blocking(open).await?.map_err(|error| {
        let culprit = match error.downcast_ref() {
            Some(BadStartingPoint::Genesis) => {
                let file = env.testnet.dir().join("genesis.ssz");
                format!("cannot start from {}", file.display())
            }
            Some(_) => "cannot start from --checkpoint-sync-url".into(),
            None => cannot_use(),
        };
        error.context(culprit)
    })
}

impl<P: Preset> Node<P> {
    fn view(&self) -> Arc<BeaconChainView<P>> {
        self.view.borrow().clone()
    }
}
