//! A peer for tests that acts like another client: it has one transport, `identify`, and none of
//! Wonderboom's own protocols.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, PeerId, StreamProtocol, Swarm, Transport, identify, noise, quic};
use ssz::Encode;
use tokio::sync::{mpsc, oneshot};

use crate::requests::chunks::{SUCCESS, encode_chunk, read_payload, write_payload};
use crate::requests::{Method, Status};
use crate::transport::{
    BoundTcp, InboundStream, OpenStream, Streams, to_multiaddr, to_quic_multiaddr,
    to_socket_address,
};

#[derive(libp2p::swarm::NetworkBehaviour)]
struct Behaviour {
    streams: Streams,
    identify: identify::Behaviour,
}

/// What the peer has seen, and the status that it gives.
#[derive(Default)]
pub(super) struct Seen {
    pub(super) status: Status,
    pub(super) listener: Option<Multiaddr>,
    /// The remote address of each connection that it has had.
    pub(super) connections: Vec<SocketAddr>,
    pub(super) is_connected: bool,
    pub(super) identity: Option<identify::Info>,
    /// Each request's protocol, without its prefix, and SSZ.
    pub(super) requests: Vec<(String, Vec<u8>)>,
}

pub(super) struct StockPeer {
    pub(super) id: PeerId,
    pub(super) seen: Arc<Mutex<Seen>>,
    actions: mpsc::UnboundedSender<Action>,
}

type Action = Box<dyn FnOnce(&mut Swarm<Behaviour>) + Send>;

pub(super) enum Wire {
    Mplex,
    Quic,
}

impl StockPeer {
    /// Listens on 127.0.0.1, and serves `methods`.
    pub(super) fn start(agent: &str, wire: Wire, methods: &[Method]) -> Self {
        let key = Keypair::generate_secp256k1();
        let id = key.public().to_peer_id();
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut seen = Seen::default();
        let (transport, address) = match wire {
            Wire::Mplex => {
                let tcp = BoundTcp::bind(any_port).unwrap();
                let address = to_multiaddr(tcp.address());
                seen.listener = Some(address.clone());
                let transport = tcp
                    .upgrade(Version::V1)
                    .authenticate(noise::Config::new(&key).unwrap())
                    .multiplex(libp2p_mplex::Config::new());
                (transport.boxed(), address)
            }
            Wire::Quic => {
                let transport = quic::tokio::Transport::new(quic::Config::new(&key))
                    .map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));
                (transport.boxed(), to_quic_multiaddr(any_port))
            }
        };
        let identify = identify::Config::new(String::new(), key.public());
        let behaviour = Behaviour {
            streams: Streams::new(methods.iter().map(|method| method.protocol()).collect()),
            identify: identify::Behaviour::new(identify.with_agent_version(agent.into())),
        };
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_secs(600));
        let mut swarm = Swarm::new(transport, behaviour, id, config);
        swarm.listen_on(address).unwrap();
        let seen = Arc::new(Mutex::new(seen));
        let (actions, receiver) = mpsc::unbounded_channel();
        tokio::spawn(run(swarm, receiver, seen.clone()));
        Self { id, seen, actions }
    }

    pub(super) fn dial(&self, address: Multiaddr) {
        self.act(|swarm| swarm.dial(address).unwrap());
    }

    pub(super) fn hang_up(&self, peer: PeerId) {
        self.act(move |swarm| _ = swarm.disconnect_peer_id(peer));
    }

    fn act(&self, action: impl FnOnce(&mut Swarm<Behaviour>) + Send + 'static) {
        _ = self.actions.send(Box::new(action));
    }

    /// The SSZ of each request that it has had with this name and version.
    pub(super) fn requests(&self, name: &str) -> Vec<Vec<u8>> {
        let seen = self.seen.lock().unwrap();
        let requests = seen.requests.iter().filter(|request| request.0 == name);
        requests.map(|request| request.1.clone()).collect()
    }

    /// Sends a request, and returns what each read of the response gave. On mplex that is a frame.
    pub(super) async fn ask(&self, peer: PeerId, name: &str, ssz: &[u8]) -> Vec<Vec<u8>> {
        let protocol = format!("/eth2/beacon_chain/req/{name}/ssz_snappy");
        let protocol = StreamProtocol::try_from_owned(protocol).unwrap();
        let (reply, stream) = oneshot::channel();
        let open = OpenStream { protocol, reply };
        self.act(move |swarm| swarm.behaviour_mut().streams.open(peer, open));
        let mut stream = stream.await.expect("the protocol is refused");
        let mut request = Vec::new();
        if !name.starts_with("metadata") {
            write_payload(&mut request, ssz).unwrap();
        }
        _ = stream.write_all(&request).await;
        _ = stream.close().await;
        let mut reads = Vec::new();
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = stream.read(&mut buffer).await {
            reads.push(buffer[..count].to_vec());
        }
        reads
    }
}

async fn run(
    mut swarm: Swarm<Behaviour>,
    mut actions: mpsc::UnboundedReceiver<Action>,
    seen: Arc<Mutex<Seen>>,
) {
    loop {
        let event = tokio::select! {
            Some(action) = actions.recv() => {
                action(&mut swarm);
                continue;
            }
            event = swarm.select_next_some() => event,
        };
        let mut notes = seen.lock().unwrap();
        match event {
            SwarmEvent::NewListenAddr { address, .. } => notes.listener = Some(address),
            SwarmEvent::ConnectionEstablished { endpoint, .. } => {
                let remote = to_socket_address(endpoint.get_remote_address());
                notes.connections.extend(remote);
                notes.is_connected = true;
            }
            SwarmEvent::ConnectionClosed { .. } => notes.is_connected = false,
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                info,
                ..
            })) => notes.identity = Some(info),
            SwarmEvent::Behaviour(BehaviourEvent::Streams(inbound)) => {
                tokio::spawn(answer(inbound, seen.clone()));
            }
            _ => {}
        }
    }
}

/// It has no blocks, and echoes a ping or a goodbye.
async fn answer(mut inbound: InboundStream, seen: Arc<Mutex<Seen>>) {
    let mut bytes = Vec::new();
    _ = inbound.stream.read_to_end(&mut bytes).await;
    let Ok(ssz) = read_payload(&mut bytes.as_slice(), 1 << 16) else {
        return;
    };
    let parts: Vec<_> = inbound.protocol.as_ref().split('/').collect();
    let response = match parts[4] {
        "status" => Some(seen.lock().unwrap().status.as_ssz_bytes()),
        "ping" | "goodbye" => Some(ssz.clone()),
        _ => None,
    };
    let name = parts[4..6].join("/");
    seen.lock().unwrap().requests.push((name, ssz));
    if let Some(response) = response {
        let chunk = encode_chunk(SUCCESS, None, &response).unwrap();
        _ = inbound.stream.write_all(&chunk).await;
    }
    _ = inbound.stream.close().await;
}
