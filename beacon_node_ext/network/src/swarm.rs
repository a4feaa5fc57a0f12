//! The task that owns the libp2p swarm.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use futures::StreamExt;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic};
use libp2p::request_response::{self as rpc, OutboundFailure, OutboundRequestId, ProtocolSupport};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, NetworkBehaviour, SwarmEvent};
use libp2p::{PeerId, StreamProtocol, Swarm, Transport, noise, yamux};
use slog::{debug, warn};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::codec::{Codec, compress, decompress};
use crate::transport::{BoundTcp, to_multiaddr, to_socket_address};
use crate::*;

const REDIAL_INTERVAL: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Tree links that the next few slots do not use are closed.
const IDLE_SLOTS: u64 = 16;
/// Gossiped records that wait to be checked. Past this many, new ones are dropped and fetched later.
const RECORD_QUEUE: usize = 64;
/// The same for region changes, which are sent again in the next epoch. A forged one can cost a sum of
/// all keys, so they must not wait in the queue that blocks and reports need.
const REGION_QUEUE: usize = 256;

type Reply = oneshot::Sender<Result<Vec<Vec<u8>>, OutboundFailure>>;

pub(crate) enum Command {
    Publish(Topic, Vec<u8>),
    Judge(Ticket, Verdict),
    Request(PeerId, Request, Reply),
    Respond(Responder, Vec<Vec<u8>>),
    Connect(PeerId, SocketAddr),
    Tree(PeerId, SocketAddr, TreeMessage),
    Links(oneshot::Sender<Vec<Link>>),
}

mod behaviour {
    use super::{Codec, NetworkBehaviour, Request, TreeMessage, gossipsub, rpc};

    #[derive(NetworkBehaviour)]
    pub(super) struct Protocols {
        pub(super) gossip: gossipsub::Behaviour,
        pub(super) sync: rpc::Behaviour<Codec<Request>>,
        pub(super) tree: rpc::Behaviour<Codec<TreeMessage>>,
    }
}
use behaviour::{Protocols, ProtocolsEvent};

pub(crate) struct Driver {
    swarm: Swarm<Protocols>,
    network: Network,
    events: mpsc::Sender<Event>,
    topics: Vec<(Topic, IdentTopic)>,
    /// Each boot node's connection, while it is being dialled or is open.
    boot_nodes: HashMap<SocketAddr, Option<ConnectionId>>,
    links: HashMap<ConnectionId, Link>,
    replies: HashMap<OutboundRequestId, Reply>,
    record_queue: Arc<Semaphore>,
    region_queue: Arc<Semaphore>,
}

/// The name holds a digest of the network, so that nodes of different networks cannot sync.
fn protocol(name: &str, testnet: &Testnet) -> Result<(StreamProtocol, ProtocolSupport)> {
    let genesis = [&testnet.genesis_time.to_le_bytes(), testnet.genesis_validators_root.as_slice()].concat();
    let [a, b, c, d, ..] = hash_fixed(&genesis);
    let name = format!("/wonderboom/{:08x}/{name}/1", u32::from_be_bytes([a, b, c, d]));
    Ok((StreamProtocol::try_from_owned(name)?, ProtocolSupport::Full))
}

fn spawn_if_room(queue: &Arc<Semaphore>, job: impl Future<Output = ()> + Send + 'static) {
    if let Ok(place) = queue.clone().try_acquire_owned() {
        tokio::spawn(async move {
            job.await;
            drop(place);
        });
    }
}

impl Driver {
    pub(crate) fn new(
        tcp: BoundTcp,
        options: Options,
        testnet: &Testnet,
        network: Network,
        events: mpsc::Sender<Event>,
    ) -> Result<Self> {
        let (topics, tree_protocol): (&[Topic], _) = match options.role {
            Role::BeaconNode => (&[Topic::Block, Topic::Report, Topic::Record], None),
            Role::Gateway => (&[Topic::Report, Topic::Record], Some(protocol("tree", testnet)?)),
        };
        let optional = testnet.config.wonderboom_regions.then_some(&Topic::RegionChange);
        let topics: Vec<_> = topics.iter().chain(optional).map(|topic| (*topic, topic.on(testnet))).collect();
        let mut protocols = Protocols {
            gossip: gossip::behaviour()?,
            sync: rpc::Behaviour::new([protocol("sync", testnet)?], rpc::Config::default()),
            tree: rpc::Behaviour::new(tree_protocol, rpc::Config::default()),
        };
        for (_, topic) in &topics {
            protocols.gossip.subscribe(topic)?;
        }

        let address = tcp.address();
        let secured =
            tcp.upgrade(Version::V1Lazy).authenticate(noise::Config::new(&options.identity.keypair())?);
        let transport = secured.multiplex(yamux::Config::default()).timeout(HANDSHAKE_TIMEOUT).boxed();
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_millis(testnet.config.slot_duration_ms * IDLE_SLOTS))
            // Saves a round trip on every tree message.
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let mut swarm = Swarm::new(transport, protocols, options.identity.peer_id(), config);
        swarm.listen_on(to_multiaddr(address))?;

        let boot_nodes =
            options.boot_nodes.into_iter().filter(|node| *node != address).map(|node| (node, None)).collect();
        Ok(Self {
            swarm,
            network,
            events,
            topics,
            boot_nodes,
            links: HashMap::new(),
            replies: HashMap::new(),
            record_queue: Arc::new(Semaphore::new(RECORD_QUEUE)),
            region_queue: Arc::new(Semaphore::new(REGION_QUEUE)),
        })
    }

    pub(crate) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let mut redial = tokio::time::interval(REDIAL_INTERVAL);
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
                Some(command) = commands.recv() => self.on_command(command),
                _ = redial.tick() => self.dial_boot_nodes(),
            }
        }
    }

    fn dial_boot_nodes(&mut self) {
        for (address, connection) in self.boot_nodes.iter_mut().filter(|(_, connection)| connection.is_none())
        {
            let dial = DialOpts::from(to_multiaddr(*address));
            let id = dial.connection_id();
            *connection = self.swarm.dial(dial).is_ok().then_some(id);
        }
    }

    fn on_command(&mut self, command: Command) {
        let protocols = self.swarm.behaviour_mut();
        match command {
            Command::Publish(topic, bytes) => {
                if let Err(error) = self.publish(topic, &bytes) {
                    debug!(self.network.0.log, "Could not publish"; "topic" => ?topic, "error" => %error);
                }
            }
            Command::Judge(ticket, verdict) => {
                protocols.gossip.report_message_validation_result(&ticket.id, &ticket.peer, verdict.into());
            }
            Command::Request(peer, request, reply) => {
                _ = self.replies.insert(protocols.sync.send_request(&peer, request), reply)
            }
            Command::Respond(responder, items) => _ = protocols.sync.send_response(responder.0, items),
            // This fails, as it should, if the peer is connected or being dialled.
            Command::Connect(peer, address) => {
                _ = self.swarm.dial(DialOpts::peer_id(peer).addresses(vec![to_multiaddr(address)]).build())
            }
            Command::Tree(peer, address, message) => {
                protocols.tree.send_request_with_addresses(&peer, message, vec![to_multiaddr(address)]);
            }
            Command::Links(reply) => _ = reply.send(self.links.values().copied().collect()),
        }
    }

    fn publish(&mut self, topic: Topic, bytes: &[u8]) -> Result<()> {
        let name = self.topics.iter().find(|(ours, _)| *ours == topic).map(|(_, name)| name.hash());
        let name = name.ok_or_else(|| anyhow::anyhow!("the topic is not for this kind of process"))?;
        self.swarm.behaviour_mut().gossip.publish(name, compress(bytes)?)?;
        Ok(())
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<ProtocolsEvent>) {
        match event {
            SwarmEvent::Behaviour(ProtocolsEvent::Gossip(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            })) => {
                self.on_gossip(&message, Ticket { id: message_id, peer: propagation_source });
            }
            SwarmEvent::Behaviour(ProtocolsEvent::Sync(event)) => self.on_sync_event(event),
            SwarmEvent::Behaviour(ProtocolsEvent::Tree(event)) => self.on_tree_event(event),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                if let Some(remote) = to_socket_address(endpoint.get_remote_address()) {
                    debug!(self.network.0.log, "Connected"; "peer" => %peer_id, "address" => %remote);
                    self.links.insert(connection_id, Link { peer: peer_id, remote, tree_messages: 0 });
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, .. }
            | SwarmEvent::OutgoingConnectionError { connection_id, .. } => {
                self.links.remove(&connection_id);
                self.boot_nodes
                    .values_mut()
                    .for_each(|connection| _ = connection.take_if(|id| *id == connection_id));
            }
            _ => {}
        }
    }

    fn on_gossip(&mut self, message: &gossipsub::Message, ticket: Ticket) {
        let topic = self.topics.iter().find(|(_, name)| name.hash() == message.topic);
        let network = self.network.clone();
        match (topic, decompress(&message.data)) {
            (Some((Topic::Record, _)), Ok(bytes)) => {
                spawn_if_room(
                    &self.record_queue,
                    async move { network.on_record_gossip(&bytes, ticket).await },
                )
            }
            (Some((Topic::RegionChange, _)), Ok(bytes)) => {
                let events = self.events.clone();
                spawn_if_room(&self.region_queue, async move {
                    if let Some(change) = network.on_region_gossip(&bytes, ticket).await {
                        _ = events.send(Event::RegionChange(change)).await;
                    }
                })
            }
            (Some((topic, _)), Ok(bytes)) => self.emit(Event::Gossip { topic: *topic, bytes, ticket }),
            _ => self.network.judge(ticket, Verdict::Reject),
        }
    }

    fn on_sync_event(&mut self, event: rpc::Event<Request, Vec<Vec<u8>>>) {
        let (id, outcome) = match event {
            rpc::Event::Message { message: rpc::Message::Request { request, channel, .. }, .. } => {
                return match request {
                    Request::Records(digest) => {
                        self.network.respond(Responder(channel), self.network.records_unless(digest))
                    }
                    request => self.emit(Event::Request { request, responder: Responder(channel) }),
                };
            }
            rpc::Event::Message { message: rpc::Message::Response { request_id, response }, .. } => {
                (request_id, Ok(response))
            }
            rpc::Event::OutboundFailure { request_id, error, .. } => (request_id, Err(error)),
            _ => return,
        };
        if let Some(reply) = self.replies.remove(&id) {
            _ = reply.send(outcome);
        }
    }

    fn on_tree_event(&mut self, event: rpc::Event<TreeMessage, Vec<Vec<u8>>>) {
        match event {
            rpc::Event::Message {
                peer,
                connection_id,
                message: rpc::Message::Request { request, channel, .. },
            } => {
                _ = self.swarm.behaviour_mut().tree.send_response(channel, Vec::new());
                self.links.entry(connection_id).and_modify(|link| link.tree_messages += 1);
                self.emit(Event::Tree { peer, message: request });
            }
            rpc::Event::OutboundFailure { peer, error, .. } => {
                debug!(self.network.0.log, "A tree message was not delivered"; "peer" => %peer, "error" => %error);
            }
            _ => {}
        }
    }

    fn emit(&self, event: Event) {
        if let Err(mpsc::error::TrySendError::Full(_)) = self.events.try_send(event) {
            warn!(self.network.0.log, "Dropped a network message, since too many are waiting");
        }
    }
}
