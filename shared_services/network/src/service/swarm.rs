//! The task that owns the libp2p swarm.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::StreamExt;
use gossip_validation::MessageAcceptance;
use libp2p::core::ConnectedPoint;
use libp2p::core::upgrade::Version;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionError, ConnectionId, DialError, ListenError, SwarmEvent};
use libp2p::{PeerId, Swarm, Transport, gossipsub, noise, yamux};
use slog::{Logger, debug};
use tokio::sync::mpsc;

use super::components::Components;
use super::events::Event;
use super::router::Router;
use crate::commands::Command;
use crate::discovery::BootNode;
use crate::gossip::{FilteredGossipsub, MessageId, Subscriptions};
use crate::identity::Role;
use crate::jitter::jittered;
use crate::peers::{ConnectionLimits, Link};
use crate::requests::Method;
use crate::transport::{BoundTcp, OpenStream, Streams, to_multiaddr, to_socket_address};

const TICK: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that is unused for this many slots is closed, such as a link of an old tree.
const IDLE_SLOTS: u64 = 16;
/// As many as yamux lets a peer open. A stream that had to wait would be buffered unread.
const MAX_NEGOTIATING_STREAMS: usize = 512;

/// The derived code needs the prelude's `Result`, which this file shadows.
mod behaviour {
    use crate::gossip::FilteredGossipsub;
    use crate::peers::ConnectionLimits;
    use crate::transport::Streams;

    #[derive(libp2p::swarm::NetworkBehaviour)]
    pub(super) struct Behaviour {
        /// First, so that it refuses a connection before the others keep any state for it.
        pub(super) limits: ConnectionLimits,
        pub(super) gossip: FilteredGossipsub,
        pub(super) streams: Streams,
    }
}
use behaviour::{Behaviour, BehaviourEvent};

struct Connection {
    link: Link,
    opened_at: Instant,
}

pub(super) struct SwarmTask {
    swarm: Swarm<Behaviour>,
    components: Arc<Components>,
    router: Router,
    subscriptions: Subscriptions,
    /// Each boot node's connection, while it is being dialled or is open.
    boot_nodes: HashMap<SocketAddr, Option<ConnectionId>>,
    connections: HashMap<ConnectionId, Connection>,
    /// Streams to open once their peer has been dialled.
    pending_streams: HashMap<PeerId, Vec<OpenStream>>,
    log: Logger,
}

fn build_behaviour(components: &Components) -> Result<Behaviour> {
    let Components { globals, peers, .. } = components;
    let mut protocols: Vec<_> = Method::served_by(globals.role)
        .iter()
        .map(|method| method.protocol())
        .collect();
    protocols.push(components.record_sync.protocol.clone());
    if globals.role == Role::Gateway {
        protocols.push(components.tree_links.protocol.clone());
    }
    let records = components.records.clone();
    let has_gateway_at = move |ip| records.directory().has_gateway_at(ip);
    Ok(Behaviour {
        limits: ConnectionLimits::new(peers.clone(), globals.log.clone(), has_gateway_at),
        gossip: FilteredGossipsub::new(globals, peers.clone(), components.pending_memory.clone())?,
        streams: Streams::new(protocols),
    })
}

fn build_swarm(tcp: BoundTcp, components: &Components) -> Result<Swarm<Behaviour>> {
    let globals = &components.globals;
    let behaviour = build_behaviour(components)?;
    let transport = tcp
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(
            &globals.identity.keypair(globals.role)?,
        )?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    let idle_timeout = Duration::from_millis(globals.testnet.config.slot_duration_ms * IDLE_SLOTS);
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(idle_timeout)
        .with_max_negotiating_inbound_streams(MAX_NEGOTIATING_STREAMS)
        // Saves a round trip on every tree message.
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    let mut swarm = Swarm::new(transport, behaviour, globals.peer_id, config);
    swarm.listen_on(to_multiaddr(globals.address))?;
    Ok(swarm)
}

impl SwarmTask {
    pub(super) fn new(
        tcp: BoundTcp,
        boot_nodes: &[BootNode],
        components: Arc<Components>,
    ) -> Result<Self> {
        let globals = &components.globals;
        let boot_nodes = boot_nodes.iter().filter_map(|node| match node {
            BootNode::Address(address) if *address != globals.address => Some((*address, None)),
            _ => None,
        });
        Ok(Self {
            swarm: build_swarm(tcp, &components)?,
            router: Router::new(components.clone()),
            subscriptions: Subscriptions::new(globals.clone()),
            boot_nodes: boot_nodes.collect(),
            connections: HashMap::new(),
            pending_streams: HashMap::new(),
            log: globals.log.clone(),
            components,
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        self.on_tick();
        let mut tick = std::pin::pin!(tokio::time::sleep(jittered(TICK)));
        loop {
            tokio::select! {
                // What this process has to send comes before what anyone sends to it.
                biased;
                () = &mut tick => {
                    self.on_tick();
                    tick.set(tokio::time::sleep(jittered(TICK)));
                }
                Some(command) = commands.recv() => self.on_command(command),
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
            }
        }
    }

    fn on_tick(&mut self) {
        let peers = &self.components.peers;
        let links = self.connections.values().map(|connection| &connection.link);
        peers.prune(Instant::now());
        for link in links.clone() {
            peers.observe_address(link.peer, link.remote.ip());
            peers.evict_if_banned(link.peer);
        }
        self.router.prune();
        let gossip = &mut self.swarm.behaviour_mut().gossip;
        self.subscriptions.update(gossip);
        self.subscriptions
            .scoring
            .apply_score_floors(&mut gossip.gossipsub, peers, links);
        self.dial_boot_nodes();
    }

    fn dial_boot_nodes(&mut self) {
        for (address, connection) in &mut self.boot_nodes {
            if connection.is_some() {
                continue;
            }
            let dial = DialOpts::from(to_multiaddr(*address));
            let id = dial.connection_id();
            match self.swarm.dial(dial) {
                Ok(()) => *connection = Some(id),
                Err(error) => {
                    debug!(self.log, "Could not dial"; "address" => %address, "reason" => %error)
                }
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Publish(topic, bytes, reply) => {
                let name = self.subscriptions.name_for(topic, &bytes);
                let result = self
                    .swarm
                    .behaviour_mut()
                    .gossip
                    .publish(topic, name, bytes);
                if let Some(reply) = reply {
                    _ = reply.send(result);
                } else if let Err(error) = result {
                    debug!(self.log, "Could not publish"; "topic" => %topic, "error" => %error);
                }
            }
            Command::ReportValidationResult(message, acceptance) => {
                if acceptance == MessageAcceptance::Accept {
                    let slot = self.components.globals.current_slot();
                    self.subscriptions
                        .scoring
                        .on_accepted(message.peer, message.topic, slot);
                }
                let gossipsub = &mut self.swarm.behaviour_mut().gossip.gossipsub;
                gossipsub.report_message_validation_result(
                    &message.id,
                    &message.peer,
                    acceptance.into(),
                );
            }
            // The request timed out while the command was queued.
            Command::OpenStream(_, _, open) if open.reply.is_closed() => {}
            Command::OpenStream(peer, address, open) => {
                if self.swarm.is_connected(&peer) {
                    self.swarm.behaviour_mut().streams.open(peer, open);
                } else if let Some(address) = address
                    && self.dial(peer, address)
                {
                    self.pending_streams.entry(peer).or_default().push(open);
                }
            }
            Command::Connect(peer, address) => _ = self.dial(peer, address),
            Command::Disconnect(peer) => _ = self.swarm.disconnect_peer_id(peer),
            Command::ListLinks(reply) => {
                let links = self.connections.values().map(|connection| connection.link);
                _ = reply.send(links.collect());
            }
            #[cfg(test)]
            Command::Inspect(inspect) => inspect(&self.swarm.behaviour().gossip.gossipsub),
        }
    }

    /// Returns true if the peer is now connected, or being dialled.
    fn dial(&mut self, peer: PeerId, address: SocketAddr) -> bool {
        let dial = DialOpts::peer_id(peer)
            .addresses(vec![to_multiaddr(address)])
            .build();
        match self.swarm.dial(dial) {
            Ok(()) | Err(DialError::DialPeerConditionFalse(_)) => true,
            Err(error) => {
                debug!(self.log, "Could not dial";
                    "peer" => %peer,
                    "address" => %address,
                    "reason" => %error);
                false
            }
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => self.on_gossip_event(event),
            SwarmEvent::Behaviour(BehaviourEvent::Streams(inbound)) => {
                if inbound.protocol == self.components.tree_links.protocol
                    && let Some(connection) = self.connections.get_mut(&inbound.connection)
                {
                    connection.link.tree_messages += 1;
                }
                self.router.on_stream(inbound);
            }
            SwarmEvent::ConnectionEstablished {
                peer_id,
                connection_id,
                endpoint,
                ..
            } => self.on_connected(connection_id, peer_id, &endpoint),
            SwarmEvent::ConnectionClosed {
                peer_id,
                connection_id,
                endpoint,
                cause,
                ..
            } => {
                let reason = match &cause {
                    Some(error) => error.to_string(),
                    None => "this process closed it".into(),
                };
                debug!(self.log, "Disconnected";
                    "peer" => %peer_id,
                    "address" => %endpoint.get_remote_address(),
                    "reason" => reason);
                // The peer may have dialled again because it had lost this connection, and with it
                // the subscriptions. Gossipsub sends those only on a peer's first connection, so
                // close them all and let it start afresh.
                if matches!(cause, Some(ConnectionError::IO(_)))
                    && self.was_replaced(connection_id, peer_id)
                {
                    debug!(self.log, "Disconnecting a peer";
                        "peer" => %peer_id,
                        "reason" => "it reconnected, and needs the subscriptions again");
                    _ = self.swarm.disconnect_peer_id(peer_id);
                }
                self.forget_connection(connection_id);
            }
            SwarmEvent::OutgoingConnectionError {
                connection_id,
                peer_id,
                error,
            } => {
                // The error names the address, which is all that is known of a boot node.
                debug!(self.log, "Could not dial";
                    "peer" => peer_id.map(|peer| peer.to_string()),
                    "reason" => %error);
                if let Some(peer) = peer_id {
                    self.pending_streams.remove(&peer);
                }
                self.forget_connection(connection_id);
            }
            // `ConnectionLimits` has logged the connections that it denied.
            SwarmEvent::IncomingConnectionError {
                error: ListenError::Denied { .. },
                ..
            } => {}
            SwarmEvent::IncomingConnectionError {
                send_back_addr,
                error,
                ..
            } => {
                debug!(self.log, "An incoming handshake failed";
                    "address" => %send_back_addr,
                    "reason" => format_args!("{:#}", anyhow::Error::new(error)));
            }
            SwarmEvent::ListenerError { error, .. } => {
                debug!(self.log, "Could not accept a connection"; "reason" => %error);
            }
            _ => {}
        }
    }

    fn on_gossip_event(&self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Message {
                propagation_source: peer,
                message_id,
                message,
            } => {
                let Some(topic) = self.subscriptions.topic(&message.topic) else {
                    return debug!(self.log, "Dropped a gossip message";
                        "peer" => %peer,
                        "reason" => "its topic has just been left");
                };
                let id = MessageId {
                    id: message_id,
                    topic,
                    peer,
                    reservation: None,
                };
                if self.subscriptions.is_of_another_fork(topic, &message) {
                    let reason = "its topic has another fork digest than its epoch";
                    let components = &self.components;
                    return components.report_validation_result(
                        id,
                        MessageAcceptance::Ignore,
                        &reason,
                    );
                }
                self.router.on_gossip(message.data, id);
            }
            gossipsub::Event::SlowPeer {
                peer_id,
                failed_messages,
            } => {
                debug!(self.log, "Dropped outgoing gossip";
                    "peer" => %peer_id,
                    "reason" => "the peer reads too slowly",
                    "messages" => ?failed_messages);
            }
            _ => {}
        }
    }

    fn on_connected(&mut self, id: ConnectionId, peer: PeerId, endpoint: &ConnectedPoint) {
        let is_outbound = endpoint.is_dialer();
        if let Some(remote) = to_socket_address(endpoint.get_remote_address()) {
            debug!(self.log, "Connected"; "peer" => %peer, "address" => %remote);
            self.components.peers.observe_address(peer, remote.ip());
            let link = Link {
                peer,
                remote,
                is_outbound,
                tree_messages: 0,
            };
            let opened_at = Instant::now();
            self.connections.insert(id, Connection { link, opened_at });
        }
        for open in self.pending_streams.remove(&peer).unwrap_or_default() {
            self.swarm.behaviour_mut().streams.open(peer, open);
        }
        if is_outbound {
            self.components
                .events
                .push(peer, Event::Dialled(peer), None);
        }
    }

    /// Whether the peer has a connection that is newer than `old`, by too much to come from the two
    /// having dialled each other at once.
    fn was_replaced(&self, old: ConnectionId, peer: PeerId) -> bool {
        let cutoff = self
            .connections
            .get(&old)
            .map(|old| old.opened_at + HANDSHAKE_TIMEOUT / 2);
        self.connections.values().any(|other| {
            other.link.peer == peer && cutoff.is_none_or(|cutoff| other.opened_at > cutoff)
        })
    }

    fn forget_connection(&mut self, closed: ConnectionId) {
        self.connections.remove(&closed);
        for connection in self.boot_nodes.values_mut() {
            if *connection == Some(closed) {
                *connection = None;
            }
        }
    }
}
