//! The beacon node: it imports blocks, runs fork choice, packs votes and serves the Beacon API.
//!
//! The chain lives on one worker thread and has no clock or socket of its own. After each change it
//! publishes a read-only view, from which the API and peers' requests are answered without
//! waiting for it.

mod chain;
mod gossip;
mod http;
mod proposer;
mod sync;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use environment::{Environment, Process, SlotClock, Worker};
use network::{Identity, Network, Role};
use slog::{Logger, info, warn};
use store::Store;
use tokio::sync::{Semaphore, broadcast, mpsc, watch};
use types::{Epoch, Preset, with_preset};

use crate::chain::{Chain, ChainEvent, Moment, View};
pub use crate::proposer::{HonestProposer, Proposer};

pub struct Options {
    /// Where to listen for peers. It is in no record, and is known only to those who are told.
    pub address: SocketAddr,
    pub boot_nodes: Vec<SocketAddr>,
    pub http_address: SocketAddr,
    pub proposer: Arc<dyn Proposer>,
}

struct Node<P: Preset> {
    chain: Worker<Chain<P>>,
    view: watch::Receiver<Arc<View<P>>>,
    events: broadcast::Sender<ChainEvent>,
    clock: SlotClock,
    network: Network,
    proposer: Arc<dyn Proposer>,
    leads: mpsc::Sender<sync::Lead<P>>,
    /// Set while a long run of blocks is being fetched. The head is then no basis for duties.
    syncing: AtomicBool,
    /// Bounds the threads that read the database or rebuild old states for others.
    readers: Arc<Semaphore>,
    log: Logger,
}

/// Runs until the future is dropped, or something fails for good.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    Box::pin(serve(env, options))
}

async fn serve(env: &Environment, options: Options) -> Result<()> {
    let fork_epoch = env.testnet.config.wonderboom_fork_epoch;
    ensure!(
        fork_epoch == Epoch(0),
        "WONDERBOOM_FORK_EPOCH is {fork_epoch}, but the node needs the fork at genesis"
    );
    with_preset!(env.testnet.config.preset_base, P => run_preset::<P>(env, options).await)
}

async fn run_preset<P: Preset>(env: &Environment, options: Options) -> Result<()> {
    let Options { address, boot_nodes, http_address, proposer } = options;
    let listener = api::server::bind(http_address).await?;
    let identity = Identity::from_secret(env.datadir.secret("network.key")?)?;
    let options = network::Options { role: Role::BeaconNode, identity, address, boot_nodes };
    let (network, network_events) = Network::start(options, &env.testnet, &env.log)?;

    let (testnet, path, log, now) =
        (env.testnet.clone(), env.datadir.file("chain.redb"), env.log.clone(), env.clock.now());
    let open = move || {
        let cannot_use = || format!("cannot use the chain database {}", path.display());
        let store = Store::open(&path).with_context(cannot_use)?;
        Chain::<P>::open(store, testnet.genesis_state()?, testnet.config.clone(), now, log)
            .with_context(cannot_use)
    };
    let mut chain = tokio::task::spawn_blocking(open).await??;
    chain.proposer = proposer.clone();
    let (leads, lead_queue) = mpsc::channel(sync::LEAD_QUEUE);
    let node = Arc::new(Node {
        view: chain.watch(),
        events: chain.events(),
        chain: Worker::spawn("chain", chain)?,
        clock: env.clock,
        network,
        proposer,
        leads,
        syncing: AtomicBool::new(false),
        readers: Arc::new(Semaphore::new(2)),
        log: env.log.clone(),
    });
    info!(env.log, "Beacon node started"; "http" => %listener.local_addr()?, "head_slot" => %node.view().head().slot);
    tokio::select! {
        result = api::server::serve(listener, http::routes(node.clone())) => result,
        result = node.keep_time() => result,
        () = node.clone().follow_network(network_events) => bail!("the network task has stopped"),
        () = node.keep_in_sync(lead_queue) => bail!("the sync task has stopped"),
    }
}

impl<P: Preset> Node<P> {
    fn view(&self) -> Arc<View<P>> {
        self.view.borrow().clone()
    }

    fn is_syncing(&self) -> bool {
        self.syncing.load(Ordering::Relaxed)
    }

    fn now(&self) -> Moment {
        let slot = self.clock.now();
        let is_before = |offset_ms| !self.clock.until(slot, offset_ms).is_zero();
        let deadline = self.clock.vote_deadline_ms();
        Moment { slot, before_vote_deadline: is_before(deadline), is_early: is_before(deadline / 2) }
    }

    /// Runs a job that reads the chain's history, off both the runtime and the chain's thread.
    async fn read<R: Send + 'static>(&self, job: impl FnOnce(&View<P>) -> R + Send + 'static) -> Result<R> {
        let (place, view) = (self.readers.clone().acquire_owned().await?, self.view());
        // The place goes with the job, which runs on even if its caller hangs up.
        Ok(tokio::task::spawn_blocking(move || (job(&view), drop(place)).0).await?)
    }

    async fn keep_time(&self) -> Result<()> {
        let mut slot = self.clock.now();
        loop {
            self.network.set_keys(self.view().head_state.keys().clone());
            slot = self.clock.next_to_prepare(slot).await;
            if !self.is_syncing()
                && let Err(error) = self.chain.call(move |chain| chain.prepare(slot)).await?
            {
                warn!(self.log, "Could not prepare the slot"; "slot" => %slot, "error" => format!("{error:#}"));
            }
            self.clock.sleep_until(slot, 0).await;
            self.chain.call(move |chain| chain.on_slot(slot)).await??;
        }
    }
}
