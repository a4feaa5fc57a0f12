//! Which connections are accepted. Addresses are checked before the handshake, which is costly.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};
use slog::{Logger, debug};

use super::manager::{HandshakeRefusal, PeerManager};
use super::peer_db::ip_group;
use crate::transport::{is_quic, to_socket_address};

const MAX_INBOUND_PER_IP: usize = 8;
/// The limit on inbound connections from addresses that are in no gateway record. Known gateways
/// are exempt, so that unknown peers cannot lock the tree out.
const MAX_UNKNOWN_PEERS: usize = 512;
/// A QUIC handshake's source address may be forged, so it counts against that address and the other
/// limits only once it is complete. Until then it is one of these.
const MAX_QUIC_HANDSHAKES: usize = 64;

/// Why a connection is refused.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("it is neither TCP nor QUIC")]
    UnknownTransport,
    #[error("{MAX_QUIC_HANDSHAKES} QUIC handshakes are under way")]
    TooManyQuicHandshakes,
    #[error("{MAX_UNKNOWN_PEERS} connections from unknown peers are open")]
    TooManyUnknownPeers,
    #[error("{MAX_INBOUND_PER_IP} connections from the address are open")]
    TooManyFromIp,
    #[error(transparent)]
    Handshake(#[from] HandshakeRefusal),
    #[error("the peer is banned")]
    Banned,
}

/// The limits that an inbound connection counts against.
struct Inbound {
    ip_group: Option<IpAddr>,
    is_unknown: bool,
}

/// The libp2p behaviour that refuses connections.
pub(crate) struct ConnectionLimits {
    peers: Arc<PeerManager>,
    has_gateway_at: Box<dyn Fn(IpAddr) -> bool + Send>,
    /// The inbound connections that are open, or in a TCP handshake.
    inbound: HashMap<ConnectionId, Inbound>,
    quic_handshakes: HashSet<ConnectionId>,
    count_by_ip_group: HashMap<IpAddr, usize>,
    unknown_count: usize,
    log: Logger,
}

impl ConnectionLimits {
    /// `has_gateway_at` tells whether an address is in a live gateway record.
    pub(crate) fn new(
        peers: Arc<PeerManager>,
        log: Logger,
        has_gateway_at: impl Fn(IpAddr) -> bool + Send + 'static,
    ) -> Self {
        Self {
            peers,
            has_gateway_at: Box::new(has_gateway_at),
            inbound: HashMap::new(),
            quic_handshakes: HashSet::new(),
            count_by_ip_group: HashMap::new(),
            unknown_count: 0,
            log,
        }
    }

    /// Counts a new inbound connection, if it is within the limits.
    fn try_add(&mut self, id: ConnectionId, remote: &Multiaddr) -> Result<(), Refusal> {
        let ip = to_socket_address(remote)
            .ok_or(Refusal::UnknownTransport)?
            .ip()
            .to_canonical();
        let is_unknown = !(self.has_gateway_at)(ip);
        if is_unknown && self.unknown_count >= MAX_UNKNOWN_PEERS {
            return Err(Refusal::TooManyUnknownPeers);
        }
        let ip_group = ip_group(ip);
        if let Some(group) = ip_group {
            let count = self.count_by_ip_group.get(&group).copied().unwrap_or(0);
            if count >= MAX_INBOUND_PER_IP {
                return Err(Refusal::TooManyFromIp);
            }
            self.peers.try_handshake(group, Instant::now())?;
            self.count_by_ip_group.insert(group, count + 1);
        }
        self.unknown_count += usize::from(is_unknown);
        self.inbound.insert(
            id,
            Inbound {
                ip_group,
                is_unknown,
            },
        );
        Ok(())
    }

    fn try_add_quic_handshake(&mut self, id: ConnectionId) -> Result<(), Refusal> {
        if self.quic_handshakes.len() >= MAX_QUIC_HANDSHAKES {
            return Err(Refusal::TooManyQuicHandshakes);
        }
        self.quic_handshakes.insert(id);
        Ok(())
    }

    fn deny(&self, remote: &Multiaddr, refusal: Refusal) -> ConnectionDenied {
        let ip = to_socket_address(remote).map(|address| address.ip().to_canonical().to_string());
        debug!(self.log, "Refused a connection"; "address" => ip, "reason" => %refusal);
        ConnectionDenied::new(refusal)
    }

    fn remove(&mut self, id: ConnectionId) {
        self.quic_handshakes.remove(&id);
        let Some(inbound) = self.inbound.remove(&id) else {
            return;
        };
        self.unknown_count -= usize::from(inbound.is_unknown);
        if let Some(group) = inbound.ip_group
            && let Entry::Occupied(mut count) = self.count_by_ip_group.entry(group)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// Refuses a banned peer, whose id is known only after the handshake.
    fn check_peer(
        &self,
        peer: PeerId,
        remote: &Multiaddr,
    ) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        if self.peers.is_banned(peer) {
            debug!(self.log, "Refused a connection";
                "address" => %remote,
                "peer" => %peer,
                "reason" => %Refusal::Banned);
            return Err(ConnectionDenied::new(Refusal::Banned));
        }
        Ok(dummy::ConnectionHandler)
    }
}

impl NetworkBehaviour for ConnectionLimits {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let result = if is_quic(remote) {
            self.try_add_quic_handshake(id)
        } else {
            self.try_add(id, remote)
        };
        result.map_err(|refusal| self.deny(remote, refusal))
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        if self.quic_handshakes.remove(&id) {
            self.try_add(id, remote)
                .map_err(|refusal| self.deny(remote, refusal))?;
        }
        self.check_peer(peer, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.check_peer(peer, remote)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionClosed(closed) => self.remove(closed.connection_id),
            FromSwarm::ListenFailure(failure) => self.remove(failure.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, never: Infallible) {
        match never {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}
