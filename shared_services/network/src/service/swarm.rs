//! The task that owns the libp2p swarm.

use std::collections::HashMap;
use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::StreamExt;
use gossip_validation::MessageAcceptance;
use libp2p::core::ConnectedPoint;
use libp2p::core::upgrade::Version;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionError, ConnectionId, DialError, ListenError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, gossipsub, identify};
use slog::{Logger, debug};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::components::Components;
use super::events::Event;
use super::router::Router;
use crate::commands::{AddressDial, Command};
use crate::gossip::{FilteredGossipsub, MessageId, Subscriptions};
use crate::identity::Role;
use crate::jitter::jittered;
use crate::peers::{Client, ConnectionLimits, Link};
use crate::requests::Method;
use crate::transport::{
    HANDSHAKE_TIMEOUT, MuxedTransport, OneConnection, OpenStream, Streams, is_quic, to_multiaddr,
    to_socket_address,
};

const TICK: Duration = Duration::from_millis(500);
/// A connection that is unused for this many slots is closed, such as a link of an old tree.
const IDLE_SLOTS: u64 = 16;
/// A beacon node waits at least this long, since it pings other clients only every 15 s or so.
const MIN_NODE_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// It has no version, because an operator's processes would have the same one and change together.
const AGENT: &str = "Wonderboom";
/// A peer's client does not change while it is connected.
const IDENTIFY_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// As many as yamux lets a peer open. A stream that had to wait would be buffered unread.
const MAX_NEGOTIATING_STREAMS: usize = 512;

/// The derived code needs the prelude's `Result`, which this file shadows.
mod behaviour {
    use crate::gossip::FilteredGossipsub;
    use crate::peers::ConnectionLimits;
    use crate::transport::{OneConnection, Streams};

    #[derive(libp2p::swarm::NetworkBehaviour)]
    pub(super) struct Behaviour {
        /// First, so that it refuses a connection before the others keep any state for it.
        pub(super) limits: ConnectionLimits,
        pub(super) gossip: OneConnection<FilteredGossipsub>,
        pub(super) streams: Streams,
        pub(super) identify: libp2p::identify::Behaviour,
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
    /// The dials of boot nodes, until they fail or their connections close.
    address_dials: HashMap<ConnectionId, AddressDial>,
    /// The task that pings each connected peer.
    pingers: HashMap<PeerId, AbortHandle>,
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
    // It is given no private key, with which it would sign a record that holds the time.
    let key = globals.identity.keypair(globals.role)?.public();
    let identify = identify::Config::new("eth2/1.0.0".into(), key)
        .with_agent_version(AGENT.into())
        .with_interval(IDENTIFY_INTERVAL)
        .with_hide_listen_addrs(true)
        .with_cache_size(0);
    let gossip = FilteredGossipsub::new(globals, peers.clone(), components.pending_memory.clone())?;
    Ok(Behaviour {
        identify: identify::Behaviour::new(identify),
        limits: ConnectionLimits::new(peers.clone(), globals.log.clone(), has_gateway_at),
        gossip: OneConnection::new(gossip),
        streams: Streams::new(protocols),
    })
}

fn build_swarm(transport: MuxedTransport, components: &Components) -> Result<Swarm<Behaviour>> {
    let globals = &components.globals;
    let behaviour = build_behaviour(components)?;
    let mut idle_timeout =
        Duration::from_millis(globals.testnet.config.slot_duration_ms * IDLE_SLOTS);
    if globals.role == Role::BeaconNode {
        idle_timeout = idle_timeout.max(MIN_NODE_IDLE_TIMEOUT);
    }
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(idle_timeout)
        // A peer's addresses are in order of preference.
        .with_dial_concurrency_factor(NonZeroU8::MIN)
        .with_max_negotiating_inbound_streams(MAX_NEGOTIATING_STREAMS)
        // Saves a round trip on every tree message.
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    let mut swarm = Swarm::new(transport, behaviour, globals.peer_id, config);
    swarm.listen_on(to_multiaddr(globals.address))?;
    Ok(swarm)
}

impl SwarmTask {
    pub(super) fn new(transport: MuxedTransport, components: Arc<Components>) -> Result<Self> {
        let globals = &components.globals;
        Ok(Self {
            swarm: build_swarm(transport, &components)?,
            router: Router::new(components.clone()),
            subscriptions: Subscriptions::new(globals.clone()),
            address_dials: HashMap::new(),
            pingers: HashMap::new(),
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
        self.components.request_client.prune(Instant::now());
        self.components
            .statuses
            .retain(|peer| peers.profiles.is_connected(peer));
        let gossip = &mut self.swarm.behaviour_mut().gossip.inner;
        self.subscriptions.update(gossip);
        self.subscriptions
            .scoring
            .apply_score_floors(&mut gossip.gossipsub, peers, links);
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Publish(topic, bytes, reply) => {
                let name = self.subscriptions.name_for(topic, &bytes);
                let result = self
                    .swarm
                    .behaviour_mut()
                    .gossip
                    .inner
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
                let gossipsub = &mut self.swarm.behaviour_mut().gossip.inner.gossipsub;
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
                    && self.dial(peer, vec![to_multiaddr(address)])
                {
                    self.pending_streams.entry(peer).or_default().push(open);
                }
            }
            Command::Connect(peer, addresses) => _ = self.dial(peer, addresses),
            Command::DialAddress(address, dial) => self.dial_address(address, dial),
            Command::Disconnect(peer) => _ = self.swarm.disconnect_peer_id(peer),
            Command::ListLinks(reply) => {
                let links = self.connections.values().map(|connection| connection.link);
                _ = reply.send(links.collect());
            }
            #[cfg(test)]
            Command::Inspect(inspect) => inspect(&self.swarm.behaviour().gossip.inner.gossipsub),
        }
    }

    /// Returns true if the peer is now connected, or being dialled.
    fn dial(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) -> bool {
        let dial = DialOpts::peer_id(peer).addresses(addresses).build();
        match self.swarm.dial(dial) {
            Ok(()) | Err(DialError::DialPeerConditionFalse(_)) => true,
            Err(error) => {
                debug!(self.log, "Could not dial"; "peer" => %peer, "reason" => %error);
                false
            }
        }
    }

    fn dial_address(&mut self, address: Multiaddr, follower: AddressDial) {
        let dial = DialOpts::from(address.clone());
        let id = dial.connection_id();
        match self.swarm.dial(dial) {
            Ok(()) => _ = self.address_dials.insert(id, follower),
            Err(error) => {
                debug!(self.log, "Could not dial"; "address" => %address, "reason" => %error)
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
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                info,
                ..
            })) => self.on_identified(peer_id, &info),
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
                num_established,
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
                if num_established == 0 {
                    self.forget_peer(peer_id);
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
                    let backoff = &self.components.peers.backoff;
                    backoff.on_dial_failed(peer, Instant::now());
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
        let address = endpoint.get_remote_address();
        let remote = to_socket_address(address);
        let profiles = &self.components.peers.profiles;
        profiles.on_connected(peer, remote.filter(|_| is_quic(address)));
        if self.components.globals.role == Role::BeaconNode {
            self.pingers.entry(peer).or_insert_with(|| {
                let client = self.components.request_client.clone();
                tokio::spawn(client.keep_pinging(peer)).abort_handle()
            });
        }
        if let Some(dial) = self.address_dials.get_mut(&id)
            && let Some(connected) = dial.connected.take()
        {
            _ = connected.send(peer);
        }
        if let Some(remote) = remote {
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

    /// Other clients ban a peer that gives no status, so a gateway leaves before they ask.
    fn on_identified(&self, peer: PeerId, info: &identify::Info) {
        let components = &self.components;
        let client = if info.protocols.contains(&components.record_sync.protocol) {
            Client::Wonderboom
        } else {
            Client::from_agent(&info.agent_version)
        };
        components.peers.profiles.set_client(peer, client);
        if components.globals.role == Role::Gateway && client.is_stock() {
            let reason = "it lacks this network's Wonderboom protocols";
            components.request_client.dismiss(peer, &reason);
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
        if let Some(Connection { link, opened_at }) = self.connections.remove(&closed)
            && link.is_outbound
        {
            let backoff = &self.components.peers.backoff;
            backoff.on_closed(link.peer, opened_at.elapsed(), Instant::now());
        }
        self.address_dials.remove(&closed);
    }

    fn forget_peer(&mut self, gone: PeerId) {
        self.components.peers.profiles.on_disconnected(gone);
        // Otherwise a quick new connection could start without an exchange of statuses.
        self.components.statuses.retain(|peer| peer != gone);
        if let Some(pinger) = self.pingers.remove(&gone) {
            pinger.abort();
        }
    }
}
