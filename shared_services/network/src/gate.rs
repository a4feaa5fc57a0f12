//! Which connections are let in. An address is judged before the handshake, which costs cryptography.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::convert::Infallible;
use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};
use slog::debug;

use crate::Network;
use crate::quota::source;
use crate::transport::to_socket_address;

const CONNECTIONS_PER_ADDRESS: usize = 8;
/// Addresses that are in a gateway record do not count, so strangers cannot lock the tree out.
const STRANGERS: usize = 512;

pub(crate) struct Gate {
    network: Network,
    /// Incoming connections, open or in their handshake, each with its source and whether it is a stranger's.
    inbound: HashMap<ConnectionId, (Option<IpAddr>, bool)>,
    by_source: HashMap<IpAddr, usize>,
    strangers: usize,
}

impl Gate {
    pub(crate) fn new(network: Network) -> Self {
        Self {
            network,
            inbound: HashMap::new(),
            by_source: HashMap::new(),
            strangers: 0,
        }
    }

    fn release(&mut self, connection: ConnectionId) {
        let Some((source, is_stranger)) = self.inbound.remove(&connection) else {
            return;
        };
        self.strangers -= usize::from(is_stranger);
        if let Some(Entry::Occupied(mut count)) = source.map(|source| self.by_source.entry(source))
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    fn admit(&self, peer: PeerId) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        if self.network.is_banned(peer) {
            Err(ConnectionDenied::new("the peer is banned"))
        } else {
            Ok(dummy::ConnectionHandler)
        }
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let ip = to_socket_address(remote)
            .ok_or_else(|| ConnectionDenied::new("it is not TCP"))?
            .ip()
            .to_canonical();
        let is_stranger = !self.network.directory().has_gateway_at(ip);
        let has_room = |source| {
            self.by_source
                .get(&source)
                .is_none_or(|count| *count < CONNECTIONS_PER_ADDRESS)
                && self
                    .network
                    .ledger()
                    .allows_handshake(source, Instant::now())
        };
        if (is_stranger && self.strangers >= STRANGERS) || !source(ip).is_none_or(has_room) {
            debug!(self.network.0.log, "Refused a connection"; "address" => %ip);
            return Err(ConnectionDenied::new("there is no room for this address"));
        }
        self.inbound.insert(id, (source(ip), is_stranger));
        self.strangers += usize::from(is_stranger);
        if let Some(source) = source(ip) {
            *self.by_source.entry(source).or_default() += 1;
        }
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.admit(peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.admit(peer)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionClosed(closed) => self.release(closed.connection_id),
            FromSwarm::ListenFailure(failure) => self.release(failure.connection_id),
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
