//! The rest of a process's view of the network.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use bls::KeyTable;
use environment::Testnet;
use libp2p::PeerId;
use libp2p::request_response::ResponseChannel;
use slog::{Logger, info};
use tokio::sync::{Mutex, mpsc, oneshot, watch};
use types::SignedRegionChange;

use crate::regions::RegionRelay;
use crate::swarm::{Command, Driver};
use crate::transport::BoundTcp;
use crate::{Directory, Identity, Request, Ticket, Topic, TreeMessage, Verdict};

/// Events that wait for the process. Past this many, new ones are dropped.
const EVENT_QUEUE: usize = 1024;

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
    /// Peers to stay connected to, for gossip and sync.
    pub boot_nodes: Vec<SocketAddr>,
}

#[non_exhaustive]
pub enum Event {
    /// A decompressed block or report, which waits for [`Network::judge`].
    Gossip {
        topic: Topic,
        bytes: Vec<u8>,
        ticket: Ticket,
    },
    /// It has been verified and passed on.
    RegionChange(SignedRegionChange),
    Request {
        request: Request,
        responder: Responder,
    },
    Tree {
        peer: PeerId,
        message: TreeMessage,
    },
}

/// The way back to a peer that asked something.
pub struct Responder(pub(crate) ResponseChannel<Vec<Vec<u8>>>);

/// One open connection.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub peer: PeerId,
    /// The other end, as the socket reports it.
    pub remote: SocketAddr,
    /// How many tree messages have come in over it.
    pub tree_messages: u64,
}

#[derive(Clone)]
pub struct Network(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    commands: mpsc::UnboundedSender<Command>,
    address: SocketAddr,
    pub(crate) identity: Identity,
    pub(crate) directory: watch::Sender<Arc<Directory>>,
    pub(crate) directory_update: Mutex<()>,
    pub(crate) keys: watch::Sender<KeyTable>,
    pub(crate) region_relay: Mutex<RegionRelay>,
    pub(crate) testnet: Testnet,
    pub(crate) log: Logger,
}

impl Network {
    /// Binds the address and starts tasks on the current runtime, which run for as long as it does.
    pub fn start(options: Options, testnet: &Testnet, log: &Logger) -> Result<(Self, mpsc::Receiver<Event>)> {
        let tcp = BoundTcp::bind(options.address);
        let tcp = tcp.with_context(|| format!("cannot listen for peers on {}", options.address))?;
        let (commands, command_queue) = mpsc::unbounded_channel();
        let (events, event_queue) = mpsc::channel(EVENT_QUEUE);
        let network = Self(Arc::new(Shared {
            commands,
            address: tcp.address(),
            identity: options.identity.clone(),
            directory: watch::Sender::default(),
            directory_update: Mutex::new(()),
            keys: watch::Sender::default(),
            region_relay: Mutex::default(),
            testnet: testnet.clone(),
            log: log.clone(),
        }));
        info!(log, "Listening for peers"; "address" => %tcp.address(), "peer_id" => %options.identity.peer_id());
        tokio::spawn(Driver::new(tcp, options, testnet, network.clone(), events)?.run(command_queue));
        tokio::spawn(network.clone().keep_records_complete());
        Ok((network, event_queue))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    pub fn identity(&self) -> &Identity {
        &self.0.identity
    }

    pub fn publish(&self, topic: Topic, bytes: Vec<u8>) {
        self.send(Command::Publish(topic, bytes));
    }

    pub fn judge(&self, ticket: Ticket, verdict: Verdict) {
        self.send(Command::Judge(ticket, verdict));
    }

    pub async fn request(&self, peer: PeerId, request: Request) -> Result<Vec<Vec<u8>>> {
        let (reply, answer) = oneshot::channel();
        self.send(Command::Request(peer, request, reply));
        Ok(answer.await??)
    }

    pub fn respond(&self, responder: Responder, items: Vec<Vec<u8>>) {
        self.send(Command::Respond(responder, items));
    }

    /// Opens a link ahead of need, unless there is one.
    pub fn connect(&self, peer: PeerId, address: SocketAddr) {
        self.send(Command::Connect(peer, address));
    }

    /// Sends once, without waiting. A seat that misses a message goes on at its deadline.
    pub fn send_tree_message(&self, peer: PeerId, address: SocketAddr, message: TreeMessage) {
        self.send(Command::Tree(peer, address, message));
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
    fn send(&self, command: Command) {
        _ = self.0.commands.send(command);
    }
}
