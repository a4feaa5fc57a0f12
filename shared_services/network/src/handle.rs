//! The rest of a process's view of the network.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bls::KeyTable;
use discv5::Enr;
use environment::{Environment, Testnet};
use ethereum_hashing::hash_fixed;
use futures::AsyncWriteExt;
use libp2p::{PeerId, StreamProtocol};
use slog::{Logger, info};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use types::{Epoch, SignedRegionChange, Slot};

use crate::admission::Rooms;
use crate::claims::{Lane, Mentions};
use crate::discovery::Discovery;
use crate::events::{Events, HANDED_OVER};
use crate::quota::{BLAME_PER_ADDRESS, EXCESSIVE, INVALID, Ledger, Quota};
use crate::regions::RegionRelay;
use crate::requests::{TIMEOUT, read_to_end};
use crate::score_params::Timing;
use crate::streams::Open;
use crate::swarm::{Command, Driver};
use crate::transport::BoundTcp;
use crate::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Follows blocks, and does not speak the tree protocol.
    BeaconNode,
    Gateway,
}

pub struct Options {
    pub role: Role,
    pub identity: Identity,
    /// Where to listen. Outgoing connections come from the same IP address.
    pub address: SocketAddr,
    pub boot_nodes: Vec<BootNode>,
    pub discovery: Option<DiscoveryOptions>,
}

#[non_exhaustive]
pub enum Event {
    /// A decompressed message, which waits for [`Network::judge`].
    Gossip {
        topic: Topic,
        bytes: Vec<u8>,
        ticket: Ticket,
    },
    /// It has been verified and passed on.
    RegionChange(Box<SignedRegionChange>),
    Request {
        request: BlockRequest,
        responder: Responder,
    },
    Tree {
        peer: PeerId,
        message: TreeMessage,
    },
    /// This process has dialled the peer, and so owes it a status.
    Dialled(PeerId),
}

/// One open connection.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub peer: PeerId,
    /// The other end, as the socket reports it.
    pub remote: SocketAddr,
    pub is_outbound: bool,
    /// How many tree messages have come in over it.
    pub tree_messages: u64,
}

#[derive(Clone)]
pub struct Network(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    commands: mpsc::UnboundedSender<Command>,
    address: SocketAddr,
    peer_id: PeerId,
    ledger: Mutex<Ledger>,
    pub(crate) events: Events,
    pub(crate) role: Role,
    pub(crate) identity: Identity,
    pub(crate) tree_protocol: StreamProtocol,
    pub(crate) records_protocol: StreamProtocol,
    pub(crate) status: watch::Sender<Status>,
    pub(crate) record: watch::Sender<Option<Enr>>,
    pub(crate) directory: watch::Sender<Arc<Directory>>,
    pub(crate) directory_update: Mutex<()>,
    pub(crate) keys: watch::Sender<KeyTable>,
    pub(crate) rooms: Rooms,
    pub(crate) small_claims: Lane,
    pub(crate) large_claims: Lane,
    pub(crate) record_mentions: Mentions,
    pub(crate) region_relay: RegionRelay,
    pub(crate) testnet: Testnet,
    /// For starting tasks from the thread pool.
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) log: Logger,
}

/// The name holds a digest of the network, so that nodes of different networks cannot use it.
fn own_protocol(name: &str, testnet: &Testnet) -> Result<StreamProtocol> {
    let genesis = [
        &testnet.genesis_time.to_le_bytes(),
        testnet.genesis_validators_root.as_slice(),
    ]
    .concat();
    let [a, b, c, d, ..] = hash_fixed(&genesis);
    Ok(StreamProtocol::try_from_owned(format!(
        "/wonderboom/{:08x}/{name}/1",
        u32::from_be_bytes([a, b, c, d])
    ))?)
}

/// From half to one and a half times as long. A steady beat would show when the process started, for as long as it runs.
pub(crate) fn about(time: Duration) -> Duration {
    time.mul_f64(rand::random_range(0.5..1.5))
}

/// Starts the job if the queue has a free place, and otherwise drops it.
pub fn spawn_if_room(queue: &Arc<Semaphore>, job: impl Future<Output = ()> + Send + 'static) {
    if let Ok(place) = queue.clone().try_acquire_owned() {
        tokio::spawn(async move {
            job.await;
            drop(place);
        });
    }
}

impl Network {
    /// Binds the address and starts tasks on the current runtime, which run for as long as it does.
    ///
    /// A beacon node's ENR is then numbered by the clock, which tells when it started. [`Self::start_in`] hides that.
    pub fn start(
        options: Options,
        testnet: &Testnet,
        log: &Logger,
    ) -> Result<(Self, mpsc::Receiver<Event>)> {
        Self::launch(options, testnet, None, log)
    }

    /// As [`Self::start`], but a beacon node keeps its ENR in the datadir, and numbers it by its changes.
    pub fn start_in(env: &Environment, options: Options) -> Result<(Self, mpsc::Receiver<Event>)> {
        Self::launch(
            options,
            &env.testnet,
            Some(env.datadir.file("enr.txt")),
            &env.log,
        )
    }

    fn launch(
        options: Options,
        testnet: &Testnet,
        record_file: Option<PathBuf>,
        log: &Logger,
    ) -> Result<(Self, mpsc::Receiver<Event>)> {
        let tcp = BoundTcp::bind(options.address);
        let tcp = tcp.with_context(|| format!("cannot listen for peers on {}", options.address))?;
        let (commands, command_queue) = mpsc::unbounded_channel();
        let (events, event_queue) = mpsc::channel(HANDED_OVER);
        let timing = Timing::of(testnet);
        let network = Self(Arc::new(Shared {
            commands,
            events: Events::default(),
            address: tcp.address(),
            peer_id: options
                .identity
                .keypair(options.role)?
                .public()
                .to_peer_id(),
            ledger: Ledger::new(timing.slot).into(),
            role: options.role,
            identity: options.identity,
            tree_protocol: own_protocol("tree", testnet)?,
            records_protocol: own_protocol("records", testnet)?,
            status: watch::Sender::default(),
            record: watch::Sender::default(),
            directory: watch::Sender::default(),
            directory_update: Mutex::new(()),
            keys: watch::Sender::default(),
            rooms: Rooms::default(),
            small_claims: Lane::default(),
            large_claims: Lane::default(),
            record_mentions: Mentions::new(timing.slot),
            region_relay: RegionRelay::new(timing.epochs(1)),
            testnet: testnet.clone(),
            runtime: tokio::runtime::Handle::current(),
            log: log.clone(),
        }));
        let discovery = options
            .discovery
            .map(|discovery| Discovery::new(&network, discovery, &options.boot_nodes, record_file))
            .transpose()?;
        info!(log, "Listening for peers"; "address" => %tcp.address(), "peer_id" => %network.peer_id());
        tokio::spawn(Driver::new(tcp, &options.boot_nodes, network.clone())?.run(command_queue));
        tokio::spawn(network.clone().hand_over_events(events));
        tokio::spawn(network.0.small_claims.clone().run(network.clone()));
        tokio::spawn(network.0.large_claims.clone().run(network.clone()));
        tokio::spawn(network.clone().keep_records_complete());
        discovery.map(|discovery| tokio::spawn(discovery.run(network.clone())));
        Ok((network, event_queue))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    pub fn identity(&self) -> &Identity {
        &self.0.identity
    }

    pub fn peer_id(&self) -> PeerId {
        self.0.peer_id
    }

    /// This process's ENR and the UDP address in it, if discovery is on.
    pub fn record(&self) -> Option<(String, Option<SocketAddr>)> {
        let record = self.0.record.borrow().clone()?;
        let udp = record
            .udp4_socket()
            .map(SocketAddr::from)
            .or(record.udp6_socket().map(SocketAddr::from));
        Some((record.to_base64(), udp))
    }

    pub(crate) fn slot(&self) -> Slot {
        self.0.testnet.clock().now()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.0.testnet.epoch_of(self.slot())
    }

    pub fn publish(&self, topic: Topic, bytes: Vec<u8>) {
        self.send(Command::Publish(topic, bytes, None));
    }

    /// Fails if there is no peer to give the message to.
    pub async fn publish_surely(&self, topic: Topic, bytes: Vec<u8>) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.send(Command::Publish(topic, bytes, Some(reply)));
        outcome.await?
    }

    pub fn judge(&self, ticket: Ticket, verdict: Verdict) {
        match verdict {
            Verdict::Reject => self.penalize(ticket.peer),
            Verdict::Suspect => _ = self.spend(ticket.peer, Quota::Doubts, 1),
            Verdict::Accept | Verdict::Ignore => {}
        }
        self.send(Command::Judge(ticket, verdict));
    }

    /// Counts invalid data against its sender. A few times are enough for a ban.
    pub fn penalize(&self, peer: PeerId) {
        self.ledger().blame(peer, 1, Instant::now());
        self.lose_patience(peer, INVALID);
    }

    /// Counts a message that was of no use, though its sender may be honest and on another branch. A flood of them is enough for a ban.
    pub fn discourage(&self, peer: PeerId) {
        self.lose_patience(peer, EXCESSIVE);
    }

    pub(crate) fn lose_patience(&self, peer: PeerId, amount: u64) {
        let has_patience = self
            .ledger()
            .spend(peer, Quota::Patience, amount, Instant::now());
        if !has_patience {
            self.ban(peer);
        }
    }

    /// For a forgery that was too costly to let the address try again.
    pub(crate) fn ban_with_address(&self, peer: PeerId) {
        if !self.is_trusted(peer) {
            self.ledger().blame(peer, BLAME_PER_ADDRESS, Instant::now());
            self.ban(peer);
        }
    }

    fn ban(&self, peer: PeerId) {
        let is_new = self.ledger().ban(peer, Instant::now());
        if is_new {
            info!(self.0.log, "Banned a peer"; "peer" => %peer);
            self.expel(peer);
        }
    }

    /// Closes a banned peer's links, and empties its share of each queue.
    pub(crate) fn expel(&self, peer: PeerId) {
        self.send(Command::Disconnect(peer));
        self.forget_events_of(peer);
        self.0.small_claims.forget(peer);
        self.0.large_claims.forget(peer);
    }

    /// What such a peer has sent is not worth checking.
    pub fn is_banned(&self, peer: PeerId) -> bool {
        self.ledger().is_banned(&peer)
    }

    /// Frees a peer of all quotas and penalties.
    pub fn trust(&self, peer: PeerId) {
        self.ledger().trusted.insert(peer);
    }

    pub(crate) fn is_trusted(&self, peer: PeerId) -> bool {
        self.ledger().trusted.contains(&peer)
    }

    /// False, and counted against the peer, if it is past the quota.
    pub(crate) fn spend(&self, peer: PeerId, quota: Quota, amount: u64) -> bool {
        let fits = self.ledger().spend(peer, quota, amount, Instant::now());
        if !fits {
            self.lose_patience(peer, EXCESSIVE);
        }
        fits
    }

    pub(crate) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes a request on a new stream, and reads the answer. The peer is dialled only if there is an address.
    pub(crate) async fn exchange(
        &self,
        peer: PeerId,
        address: Option<SocketAddr>,
        protocol: StreamProtocol,
        request: &[u8],
        limit: usize,
    ) -> Result<Vec<u8>> {
        let (reply, stream) = oneshot::channel();
        self.send(Command::Open(peer, address, Open { protocol, reply }));
        let exchange = async {
            let mut stream = stream.await.ok().context("the peer cannot be reached")?;
            stream.write_all(request).await?;
            stream.close().await?;
            Ok(read_to_end(&mut stream, limit).await?)
        };
        tokio::time::timeout(TIMEOUT, exchange)
            .await
            .context("the peer did not answer")?
    }

    /// Opens a link ahead of need, unless there is one.
    pub fn connect(&self, peer: PeerId, address: SocketAddr) {
        self.send(Command::Connect(peer, address));
    }

    pub async fn links(&self) -> Vec<Link> {
        let (reply, answer) = oneshot::channel();
        self.send(Command::Links(reply));
        answer.await.unwrap_or_default()
    }

    pub async fn peers(&self) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.links().await.iter().map(|link| link.peer).collect();
        peers.sort();
        peers.dedup();
        peers
    }

    /// The driver outlives every caller, except while the runtime shuts down.
    pub(crate) fn send(&self, command: Command) {
        _ = self.0.commands.send(command);
    }
}
