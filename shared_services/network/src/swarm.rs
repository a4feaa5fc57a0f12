//! The task that owns the libp2p swarm.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures::StreamExt;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, PublishError, TopicHash};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionError, ConnectionId, DialError, SwarmEvent};
use libp2p::{PeerId, Swarm, Transport, noise, yamux};
use slog::debug;
use tokio::sync::{mpsc, oneshot};
use types::{Epoch, Slot};

use crate::admission::Admission;
use crate::gate::Gate;
use crate::handle::about;
use crate::requests::Method;
use crate::score_params::Timing;
use crate::scoring::Scoring;
use crate::screen::Screen;
use crate::streams::{Open, Streams};
use crate::transport::{BoundTcp, to_socket_address};
use crate::*;

const TICK: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Tree links that the next few slots do not use are closed.
const IDLE_SLOTS: u64 = 16;
/// As many as yamux lets a peer open. One that had to wait its turn would be buffered unread.
const NEGOTIATING_STREAMS: usize = 512;

pub(crate) enum Command {
    Publish(Topic, Vec<u8>, Option<oneshot::Sender<Result<()>>>),
    Judge(Ticket, Verdict),
    Open(PeerId, Option<SocketAddr>, Open),
    Connect(PeerId, SocketAddr),
    Disconnect(PeerId),
    Links(oneshot::Sender<Vec<Link>>),
    #[cfg(test)]
    Inspect(Box<dyn FnOnce(&gossip::Gossip) + Send>),
}

mod behaviour {
    #[derive(libp2p::swarm::NetworkBehaviour)]
    pub(super) struct Protocols {
        pub(super) gate: super::Gate,
        pub(super) screen: super::Screen,
        pub(super) streams: super::Streams,
    }
}
use behaviour::{Protocols, ProtocolsEvent};

pub(crate) struct Driver {
    swarm: Swarm<Protocols>,
    network: Network,
    topics: HashMap<TopicHash, (Topic, IdentTopic)>,
    /// The epoch that `topics` is for.
    epoch: Option<Epoch>,
    /// Each boot node's connection, while it is being dialled or is open.
    boot_nodes: HashMap<SocketAddr, Option<ConnectionId>>,
    links: HashMap<ConnectionId, Link>,
    opened: HashMap<ConnectionId, Instant>,
    /// Streams to open once their peer has been dialled.
    waiting: HashMap<PeerId, Vec<Open>>,
    scoring: Scoring,
    /// The slot and the number of validators that the topics' scores are set for.
    tuned_for: Option<(Slot, usize)>,
    admission: Admission,
}

impl Driver {
    pub(crate) fn new(tcp: BoundTcp, boot_nodes: &[BootNode], network: Network) -> Result<Self> {
        let shared = &network.0;
        let address = tcp.address();
        let own = [
            Some(&shared.records_protocol),
            Some(&shared.tree_protocol).filter(|_| shared.role == Role::Gateway),
        ];
        let served = Method::served(shared.role)
            .iter()
            .map(|method| method.protocol())
            .chain(own.into_iter().flatten().cloned());
        let protocols = Protocols {
            gate: Gate::new(network.clone()),
            screen: Screen::new(network.clone())?,
            streams: Streams::new(served.collect()),
        };
        let secured = tcp
            .upgrade(Version::V1Lazy)
            .authenticate(noise::Config::new(&shared.identity.keypair(shared.role)?)?);
        let transport = secured
            .multiplex(yamux::Config::default())
            .timeout(HANDSHAKE_TIMEOUT)
            .boxed();
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_millis(
                shared.testnet.config.slot_duration_ms * IDLE_SLOTS,
            ))
            .with_max_negotiating_inbound_streams(NEGOTIATING_STREAMS)
            // Saves a round trip on every tree message.
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let mut swarm = Swarm::new(transport, protocols, network.peer_id(), config);
        swarm.listen_on(to_multiaddr(address))?;

        let boot_nodes = boot_nodes.iter().filter_map(|node| match node {
            BootNode::Address(node) => Some((*node, None)).filter(|_| *node != address),
            BootNode::Record(_) => None,
        });
        let (topics, epoch, links, opened, waiting) = Default::default();
        let boot_nodes = boot_nodes.collect();
        let scoring = Scoring::new(Timing::of(&shared.testnet));
        let admission = Admission::new(network.clone());
        Ok(Self {
            swarm,
            network,
            topics,
            epoch,
            boot_nodes,
            links,
            opened,
            waiting,
            scoring,
            tuned_for: None,
            admission,
        })
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        self.on_tick();
        let mut tick = std::pin::pin!(tokio::time::sleep(about(TICK)));
        loop {
            tokio::select! {
                // What this process has to send comes before what anyone sends to it.
                biased;
                () = &mut tick => {
                    self.on_tick();
                    tick.set(tokio::time::sleep(about(TICK)));
                }
                Some(command) = commands.recv() => self.on_command(command),
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
            }
        }
    }

    fn on_tick(&mut self) {
        self.network.ledger().forget_expired(Instant::now());
        for Link { peer, remote, .. } in self.links.values() {
            self.network
                .ledger()
                .note_address(*peer, remote.ip(), Instant::now());
            if self.network.is_banned(*peer) {
                self.network.expel(*peer);
            }
        }
        self.admission.forget_idle_peers();
        self.update_topics();
        self.update_scores();
        for (address, connection) in self
            .boot_nodes
            .iter_mut()
            .filter(|(_, connection)| connection.is_none())
        {
            let dial = DialOpts::from(to_multiaddr(*address));
            let id = dial.connection_id();
            *connection = self.swarm.dial(dial).is_ok().then_some(id);
        }
    }

    /// Joins a fork's topics an epoch before it, and leaves the old ones two epochs after.
    fn update_topics(&mut self) {
        let shared = &self.network.0;
        let now = self.network.epoch();
        if self.epoch.replace(now) == Some(now) {
            return;
        }
        let in_epoch = |epoch| {
            let topics = Topic::followed(shared.role, &shared.testnet, epoch).into_iter();
            topics.map(move |topic| (topic, topic.on(&shared.testnet, epoch)))
        };
        let wanted = (now.saturating_sub(2).0..=now.saturating_add(1).0)
            .map(Epoch)
            .flat_map(in_epoch);
        let old = std::mem::replace(
            &mut self.topics,
            wanted.map(|entry| (entry.1.hash(), entry)).collect(),
        );
        let Screen {
            gossip, followed, ..
        } = &mut self.swarm.behaviour_mut().screen;
        followed.send_replace(
            self.topics
                .iter()
                .map(|(hash, (topic, _))| (hash.clone(), *topic))
                .collect(),
        );
        for (_, (topic, name)) in old
            .iter()
            .filter(|(hash, _)| !self.topics.contains_key(hash))
        {
            gossip.unsubscribe(name);
            self.scoring.retire(gossip, *topic, name);
        }
        for (topic, name) in self.topics.values() {
            self.scoring.tune(gossip, &self.network, *topic, name);
            _ = gossip.subscribe(name);
        }
    }

    fn update_scores(&mut self) {
        let gossip = &mut self.swarm.behaviour_mut().screen.gossip;
        let now = (self.network.slot(), self.network.key_count());
        if self.tuned_for.replace(now) != Some(now) {
            for (topic, name) in self.topics.values() {
                self.scoring.tune(gossip, &self.network, *topic, name);
            }
        }
        self.scoring
            .hold_up(gossip, &self.network, self.links.values());
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Publish(topic, bytes, reply) => match (self.publish(topic, bytes), reply) {
                (outcome, Some(reply)) => _ = reply.send(outcome),
                (Err(error), None) => {
                    debug!(self.network.0.log, "Could not publish"; "topic" => %topic, "error" => %error)
                }
                (Ok(()), None) => {}
            },
            Command::Judge(ticket, verdict) => {
                if verdict == Verdict::Accept {
                    self.scoring
                        .on_accepted(ticket.peer, ticket.topic, self.network.slot());
                }
                self.swarm
                    .behaviour_mut()
                    .screen
                    .gossip
                    .report_message_validation_result(&ticket.id, &ticket.peer, verdict.into());
            }
            Command::Open(_, _, open) if open.reply.is_closed() => {}
            Command::Open(peer, address, open) => {
                if self.swarm.is_connected(&peer) {
                    self.swarm.behaviour_mut().streams.open(peer, open);
                } else if address.is_some_and(|address| self.dial(peer, address)) {
                    self.waiting.entry(peer).or_default().push(open);
                }
            }
            Command::Connect(peer, address) => _ = self.dial(peer, address),
            Command::Disconnect(peer) => _ = self.swarm.disconnect_peer_id(peer),
            Command::Links(reply) => _ = reply.send(self.links.values().copied().collect()),
            #[cfg(test)]
            Command::Inspect(look) => look(&self.swarm.behaviour().screen.gossip),
        }
    }

    /// True if the peer is now connected, or being dialled.
    fn dial(&mut self, peer: PeerId, address: SocketAddr) -> bool {
        let dial = DialOpts::peer_id(peer)
            .addresses(vec![to_multiaddr(address)])
            .build();
        matches!(
            self.swarm.dial(dial),
            Ok(()) | Err(DialError::DialPeerConditionFalse(_))
        )
    }

    fn publish(&mut self, topic: Topic, bytes: Vec<u8>) -> Result<()> {
        match self.swarm.behaviour_mut().screen.gossip.publish(
            topic.on(&self.network.0.testnet, self.network.epoch()),
            bytes,
        ) {
            Ok(_) | Err(PublishError::Duplicate) => Ok(()),
            Err(PublishError::NoPeersSubscribedToTopic) => Err(anyhow!("no peer follows {topic}")),
            Err(error) => Err(error.into()),
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<ProtocolsEvent>) {
        match event {
            SwarmEvent::Behaviour(ProtocolsEvent::Screen(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            })) => {
                if let Some((topic, _)) = self.topics.get(&message.topic) {
                    let ticket = Ticket {
                        id: message_id,
                        topic: *topic,
                        peer: propagation_source,
                        _lease: None,
                    };
                    self.admission.on_gossip(message.data, ticket);
                }
            }
            SwarmEvent::Behaviour(ProtocolsEvent::Streams(incoming)) => {
                let is_tree = incoming.protocol == self.network.0.tree_protocol;
                self.links
                    .entry(incoming.connection)
                    .and_modify(|link| link.tree_messages += u64::from(is_tree));
                self.admission.on_stream(incoming)
            }
            SwarmEvent::ConnectionEstablished {
                peer_id: peer,
                connection_id,
                endpoint,
                ..
            } => {
                if let Some(remote) = to_socket_address(endpoint.get_remote_address()) {
                    debug!(self.network.0.log, "Connected"; "peer" => %peer, "address" => %remote);
                    self.network
                        .ledger()
                        .note_address(peer, remote.ip(), Instant::now());
                    self.opened.insert(connection_id, Instant::now());
                    self.links.insert(
                        connection_id,
                        Link {
                            peer,
                            remote,
                            is_outbound: endpoint.is_dialer(),
                            tree_messages: 0,
                        },
                    );
                }
                for open in self.waiting.remove(&peer).into_iter().flatten() {
                    self.swarm.behaviour_mut().streams.open(peer, open);
                }
                if endpoint.is_dialer() {
                    self.network.emit(peer, Event::Dialled(peer), None);
                }
            }
            SwarmEvent::ConnectionClosed {
                connection_id,
                peer_id,
                cause,
                ..
            } => {
                // The peer may have opened another link because it had lost this one, and with it our
                // subscriptions, which gossipsub sends only on a first link.
                if matches!(cause, Some(ConnectionError::IO(_)))
                    && self.was_replaced(connection_id, peer_id)
                {
                    _ = self.swarm.disconnect_peer_id(peer_id);
                }
                self.on_closed(connection_id)
            }
            SwarmEvent::OutgoingConnectionError {
                connection_id,
                peer_id,
                ..
            } => {
                self.waiting.retain(|peer, _| Some(*peer) != peer_id);
                self.on_closed(connection_id);
            }
            _ => {}
        }
    }

    /// Whether the peer has a later link, and not one from the two having dialled each other at once.
    fn was_replaced(&self, old: ConnectionId, peer: PeerId) -> bool {
        let since = self
            .opened
            .get(&old)
            .map(|opened| *opened + HANDSHAKE_TIMEOUT / 2);
        self.links
            .iter()
            .any(|(id, link)| link.peer == peer && self.opened.get(id).copied() > since)
    }

    fn on_closed(&mut self, closed: ConnectionId) {
        self.links.remove(&closed);
        self.opened.remove(&closed);
        self.boot_nodes
            .values_mut()
            .for_each(|connection| _ = connection.take_if(|id| *id == closed));
    }
}
