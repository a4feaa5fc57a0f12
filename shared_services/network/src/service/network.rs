//! The process's handle to the network.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bls::KeyTable;
use environment::{Environment, Testnet};
use gossip_validation::{MessageAcceptance, RegionError};
use libp2p::identity::Keypair;
use libp2p::{Multiaddr, PeerId};
use slog::{Logger, debug, info, warn};
use ssz::Encode;
use tokio::sync::{mpsc, oneshot, watch};
use types::{Epoch, GatewayRecord, Root, SignatureBytes, SignedRegionChange};

use super::components::Components;
use super::events::{CHANNEL_CAPACITY, Event};
use super::options::{Options, Settings};
use super::swarm::SwarmTask;
use crate::commands::{Command, SwarmHandle};
use crate::discovery::{BootDialler, BootEntry, Discovery};
use crate::globals::Globals;
use crate::gossip::{MessageId, Topic};
use crate::identity::{Identity, Role};
use crate::peers::Link;
use crate::records::Directory;
use crate::requests::{BlockRequest, Metadata, PreparedBlockRequest, Status};
use crate::transport::{
    BoundQuic, BoundTcp, QuicPort, build_transport, to_multiaddr, to_quic_multiaddr,
};
use crate::tree_links::TreeMessage;

/// A handle to a running network. It is cheap to clone, and any thread may use it.
#[derive(Clone)]
pub struct Network(pub(super) Arc<Components>);

/// Starting, and this process's own identity.
impl Network {
    /// Binds the address, and starts tasks that run for as long as the current runtime does.
    ///
    /// A beacon node's ENR takes its sequence number from the clock, which reveals when the node
    /// started. [`Self::start_in`] avoids that.
    pub fn start(
        options: Options,
        testnet: &Testnet,
        log: &Logger,
    ) -> Result<(Self, mpsc::Receiver<Event>)> {
        Self::launch(options, Settings::default(), testnet, None, log)
    }

    /// As [`Self::start`], but a beacon node keeps its ENR in the data directory, and its sequence
    /// number counts the changes.
    pub fn start_in(env: &Environment, options: Options) -> Result<(Self, mpsc::Receiver<Event>)> {
        Self::start_with(env, options, Settings::default())
    }

    /// As [`Self::start_in`], with settings other than the defaults.
    pub fn start_with(
        env: &Environment,
        options: Options,
        settings: Settings,
    ) -> Result<(Self, mpsc::Receiver<Event>)> {
        let enr_file = env.datadir.file("enr.txt");
        Self::launch(options, settings, &env.testnet, Some(enr_file), &env.log)
    }

    pub(super) fn launch(
        options: Options,
        settings: Settings,
        testnet: &Testnet,
        enr_file: Option<PathBuf>,
        log: &Logger,
    ) -> Result<(Self, mpsc::Receiver<Event>)> {
        let tcp = BoundTcp::bind(options.address)
            .with_context(|| format!("cannot listen for peers on {}", options.address))?;
        let keypair = options.identity.keypair(options.role)?;
        let quic = bind_quic(&options, settings.quic_port, &keypair, log)?;
        let globals = Arc::new(Globals {
            role: options.role,
            peer_id: keypair.public().to_peer_id(),
            identity: options.identity,
            address: tcp.address(),
            quic_address: quic.as_ref().map(BoundQuic::address),
            testnet: testnet.clone(),
            keys: watch::Sender::default(),
            log: log.clone(),
        });
        let (swarm, commands) = SwarmHandle::new();
        let components = Arc::new(Components::new(globals.clone(), swarm.clone())?);
        let mut boot_nodes = settings.boot_nodes;
        boot_nodes.extend(options.boot_nodes.into_iter().map(BootEntry::from));
        let mut boot_peers = Vec::new();
        for node in boot_nodes.iter().filter_map(BootEntry::peer) {
            if !boot_peers.contains(node) {
                boot_peers.push(node.clone());
            }
        }
        let boot_diallers: Vec<_> = boot_peers
            .into_iter()
            .map(|node| {
                BootDialler::new(
                    node,
                    globals.clone(),
                    components.peers.clone(),
                    swarm.clone(),
                )
            })
            .collect();
        let discovery = options
            .discovery
            .map(|discovery| {
                let local_enr = components.local_enr.clone();
                Discovery::new(
                    globals.clone(),
                    discovery,
                    &boot_nodes,
                    &boot_diallers,
                    enr_file,
                    local_enr,
                )
            })
            .transpose()?;
        info!(log, "Listening for peers";
            "address" => %globals.address,
            "quic_port" => globals.quic_address.map(|address| address.port()),
            "peer_id" => %globals.peer_id);

        let transport = build_transport(tcp, quic, &keypair)?;
        let swarm_task = SwarmTask::new(transport, components.clone())?;
        tokio::spawn(swarm_task.run(commands));
        for dialler in boot_diallers {
            tokio::spawn(dialler.run());
        }
        let (event_sender, event_receiver) = mpsc::channel(CHANNEL_CAPACITY);
        let events = components.events.clone();
        tokio::spawn(async move { events.forward_to(event_sender).await });
        tokio::spawn(components.verifier.clone().run());
        tokio::spawn(components.record_sync.clone().run());
        if let Some(discovery) = discovery {
            tokio::spawn(discovery.run(
                swarm,
                components.peers.clone(),
                components.records.clone(),
            ));
        }
        Ok((Self(components), event_receiver))
    }

    /// The TCP address that this process listens on.
    pub fn address(&self) -> SocketAddr {
        self.0.globals.address
    }

    /// The multiaddresses that this process listens on: TCP's, and then QUIC's if that is on.
    pub fn listen_addresses(&self) -> Vec<Multiaddr> {
        let quic = self.0.globals.quic_address.map(to_quic_multiaddr);
        let tcp = to_multiaddr(self.address());
        [tcp].into_iter().chain(quic).collect()
    }

    /// This process's transport key.
    pub fn identity(&self) -> &Identity {
        &self.0.globals.identity
    }

    /// This process's peer id.
    pub fn peer_id(&self) -> PeerId {
        self.0.globals.peer_id
    }

    /// This process's ENR as text, and the UDP address in it, if discovery is on.
    pub fn local_enr(&self) -> Option<(String, Option<SocketAddr>)> {
        let enr = self.0.local_enr.borrow().clone()?;
        let udp4 = enr.udp4_socket().map(SocketAddr::from);
        let udp6 = enr.udp6_socket().map(SocketAddr::from);
        Some((enr.to_base64(), udp4.or(udp6)))
    }
}

/// `None` for a gateway, whose record has only a TCP port.
fn bind_quic(
    options: &Options,
    choice: QuicPort,
    keypair: &Keypair,
    log: &Logger,
) -> Result<Option<BoundQuic>> {
    let port = choice.beside(options.address.port());
    let Some(port) = port.filter(|_| options.role == Role::BeaconNode) else {
        return Ok(None);
    };
    let address = SocketAddr::new(options.address.ip(), port);
    let discovery_port = options
        .discovery
        .map(|discovery| discovery.port.unwrap_or(options.address.port()));
    let quic = if port != 0 && discovery_port == Some(port) {
        Err(std::io::Error::other("discovery uses that port"))
    } else {
        BoundQuic::bind(address, keypair)
    };
    match quic.with_context(|| format!("cannot listen for QUIC on {address}")) {
        Err(error) if choice == QuicPort::Auto => {
            warn!(log, "Running without QUIC"; "error" => format!("{error:#}"));
            Ok(None)
        }
        quic => quic.map(Some),
    }
}

/// Peers.
impl Network {
    /// Dials a peer ahead of need, unless it is connected.
    pub fn connect(&self, peer: PeerId, address: SocketAddr) {
        let addresses = vec![to_multiaddr(address)];
        self.0.swarm.send(Command::Connect(peer, addresses));
    }

    /// The open connections.
    pub async fn links(&self) -> Vec<Link> {
        self.0.swarm.links().await
    }

    /// The other end of a connection as a multiaddress, which tells TCP from QUIC.
    pub fn remote_address(&self, link: &Link) -> Multiaddr {
        if self.0.peers.profiles.quic_address(link.peer) == Some(link.remote) {
            to_quic_multiaddr(link.remote)
        } else {
            to_multiaddr(link.remote)
        }
    }

    /// The connected peers, sorted, each once.
    pub async fn peers(&self) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.links().await.iter().map(|link| link.peer).collect();
        peers.sort();
        peers.dedup();
        peers
    }

    /// Penalizes a peer for invalid data. Five times in quick succession ban it.
    pub fn penalize(&self, peer: PeerId) {
        self.penalize_for(peer, "it sent invalid data");
    }

    /// As [`Self::penalize`], with a reason for the log.
    pub fn penalize_for(&self, peer: PeerId, reason: impl Display) {
        debug!(self.0.globals.log, "Penalized a peer"; "peer" => %peer, "reason" => %reason);
        self.0.peers.penalize(peer, &reason);
    }

    /// Penalizes a peer for a useless message that an honest peer on another branch could have
    /// sent. Only a flood of them bans it.
    pub fn penalize_lightly(&self, peer: PeerId, reason: impl Display) {
        debug!(self.0.globals.log, "Penalized a peer lightly";
            "peer" => %peer,
            "reason" => %reason);
        self.0.peers.penalize_lightly(peer, &reason);
    }

    /// Whether the peer or its address is banned, in which case its messages need no validation.
    pub fn is_banned(&self, peer: PeerId) -> bool {
        self.0.peers.is_banned(peer)
    }

    /// Exempts a peer from all rate limits and penalties.
    pub fn trust(&self, peer: PeerId) {
        self.0.peers.trust(peer);
    }
}

/// Gossip.
impl Network {
    /// Publishes a message's SSZ. A failure is only logged.
    pub fn publish(&self, topic: Topic, bytes: Vec<u8>) {
        self.0.swarm.send(Command::Publish(topic, bytes, None));
    }

    /// Publishes a message's SSZ, and fails if there is no peer to send it to.
    pub async fn try_publish(&self, topic: Topic, bytes: Vec<u8>) -> Result<()> {
        let (reply, result) = oneshot::channel();
        self.0
            .swarm
            .send(Command::Publish(topic, bytes, Some(reply)));
        result.await?
    }

    /// Relays or drops the message of an [`Event::Gossip`], and scores its sender.
    pub fn report_validation_result(&self, id: MessageId, acceptance: MessageAcceptance) {
        self.0
            .report_validation_result(id, acceptance, &"the process did not accept it");
    }

    /// As [`Self::report_validation_result`], with the reason to log if it is not `Accept`.
    pub fn refuse_message(
        &self,
        id: MessageId,
        acceptance: MessageAcceptance,
        reason: impl Display,
    ) {
        self.0.report_validation_result(id, acceptance, &reason);
    }

    /// Checks that a region change may be relayed, and records it as relayed. The caller publishes
    /// it.
    pub async fn verify_region_change_for_gossip(
        &self,
        change: SignedRegionChange,
    ) -> Result<(), RegionError> {
        self.0.verify_region_change(change).await
    }
}

/// Requests.
impl Network {
    /// Sets what peers are told of this node's chain. The fork digest is filled in when it is sent.
    pub fn set_status(&self, status: Status) {
        self.0.statuses.set_local(status);
    }

    /// Sets how to find the root of the checkpoint of an epoch that this node has finalized.
    /// `root_at` may block, and returns `None` if it does not know.
    ///
    /// Without it, a peer's finalized checkpoint is checked only if it has this node's epoch.
    pub fn set_checkpoint_roots(
        &self,
        root_at: impl Fn(Epoch) -> Option<Root> + Send + Sync + 'static,
    ) {
        self.0.statuses.set_checkpoint_roots(Arc::new(root_at));
    }

    /// What peers are told of this process's subnets. It changes only at the fork.
    pub fn metadata(&self) -> Metadata {
        Metadata::local(&self.0.globals)
    }

    /// Exchanges statuses with a peer. If another client's rate limit does not allow that yet, it
    /// returns the last status that the peer gave.
    ///
    /// It fails for a gateway, which has none. It also fails for a peer that is on another network
    /// or has finalized another chain, and disconnects that peer.
    pub async fn status_of(&self, peer: PeerId) -> Result<Status> {
        self.0.request_client.exchange_status(peer).await
    }

    /// Requests blocks, and returns the SSZ of each. A peer may return fewer than it has.
    ///
    /// It first waits for the peer's rate limits, which can take a minute. To time the peer alone,
    /// use [`Self::prepare_blocks`].
    pub async fn blocks(&self, peer: PeerId, request: BlockRequest) -> Result<Vec<Vec<u8>>> {
        self.prepare_blocks(peer, request).await?.send().await
    }

    /// Waits until the peer's limits allow a request for blocks, and cuts that down to 128 of them.
    /// It fails if the peer has left, or lacks the protocol. Dropping the future uses no quota.
    pub async fn prepare_blocks(
        &self,
        peer: PeerId,
        request: BlockRequest,
    ) -> Result<PreparedBlockRequest> {
        self.0.request_client.prepare_blocks(peer, &request).await
    }

    /// The least time that [`Self::prepare_blocks`] would wait for the peer's rate limits.
    pub fn blocks_delay(&self, peer: PeerId, request: &BlockRequest) -> Duration {
        self.0.request_client.blocks_delay(peer, request)
    }
}

/// Gateway records and tree links.
impl Network {
    /// A snapshot of the live gateway records.
    pub fn directory(&self) -> Arc<Directory> {
        self.0.records.directory()
    }

    /// Sets the registry's keys, without which no record or region change can be verified.
    pub fn set_keys(&self, keys: KeyTable) {
        let slots_per_epoch = self.0.globals.testnet.slots_per_epoch();
        self.0
            .peers
            .set_registry(keys.len() as u64, slots_per_epoch);
        self.0.globals.keys.send_replace(keys);
    }

    /// How many keys [`Self::set_keys`] was last given.
    pub fn key_count(&self) -> usize {
        self.0.globals.validator_count()
    }

    /// Adds this gateway's signature to a record that its validators have signed, and publishes it.
    pub async fn publish_record(
        &self,
        message: GatewayRecord,
        signature: SignatureBytes,
    ) -> Result<()> {
        let domain = self.0.globals.testnet.record_domain();
        let record = self.identity().endorse(message, signature, domain);
        let bytes = record.as_ssz_bytes();
        self.0
            .records
            .import_local(record)
            .await
            .context("the record is refused")?;
        self.publish(Topic::Record, bytes);
        Ok(())
    }

    /// Sends a message to another gateway in the background, dialling it if need be.
    ///
    /// There is no retry: an aggregator that misses a message goes on at its deadline.
    pub fn send_tree_message(&self, peer: PeerId, address: SocketAddr, message: TreeMessage) {
        self.0.tree_links.send(peer, address, &message);
    }
}
