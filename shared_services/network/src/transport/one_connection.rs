//! Lets a behaviour open streams on only one of a peer's connections.
//!
//! Two nodes that dial each other at once have two connections, and gossipsub may open a stream on
//! each. Lodestar reads only a peer's newest gossip stream: what we write to the other is lost, and
//! makes it abort that connection. Closing the second connection is no cure, since Lodestar then
//! forgets the peer's metadata.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll, ready};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

/// Wraps a behaviour, which then opens streams only on each peer's oldest connection. It accepts
/// streams on all of them.
pub(crate) struct OneConnection<B> {
    pub(crate) inner: B,
    /// Each peer's connections, oldest first.
    connections: HashMap<PeerId, Vec<ConnectionId>>,
    /// Connections that have become their peer's oldest, and have yet to be told.
    chosen: VecDeque<(PeerId, ConnectionId)>,
}

impl<B> OneConnection<B> {
    pub(crate) fn new(inner: B) -> Self {
        Self {
            inner,
            connections: HashMap::new(),
            chosen: VecDeque::new(),
        }
    }

    fn on_established(&mut self, peer: PeerId, id: ConnectionId) {
        let connections = self.connections.entry(peer).or_default();
        if connections.is_empty() {
            self.chosen.push_back((peer, id));
        }
        connections.push(id);
    }

    fn on_closed(&mut self, peer: PeerId, id: ConnectionId) {
        let mut connections = self.connections.remove(&peer).unwrap_or_default();
        let was_chosen = connections.first() == Some(&id);
        connections.retain(|other| *other != id);
        if let Some(&oldest) = connections.first() {
            if was_chosen {
                self.chosen.push_back((peer, oldest));
            }
            self.connections.insert(peer, connections);
        }
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for OneConnection<B> {
    type ConnectionHandler = Handler<B::ConnectionHandler>;
    type ToSwarm = B::ToSwarm;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        self.inner
            .handle_pending_inbound_connection(id, local, remote)
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.inner
            .handle_pending_outbound_connection(id, peer, addresses, role)
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.inner
            .handle_established_inbound_connection(id, peer, local, remote)
            .map(Handler::new)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.inner
            .handle_established_outbound_connection(id, peer, remote, role, port_use)
            .map(Handler::new)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                self.on_established(new.peer_id, new.connection_id)
            }
            FromSwarm::ConnectionClosed(old) => self.on_closed(old.peer_id, old.connection_id),
            _ => {}
        }
        self.inner.on_swarm_event(event)
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.inner.on_connection_handler_event(peer, id, event)
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<B::ToSwarm, THandlerInEvent<Self>>> {
        if let Some((peer_id, id)) = self.chosen.pop_front() {
            return Poll::Ready(ToSwarm::NotifyHandler {
                peer_id,
                handler: NotifyHandler::One(id),
                event: HandlerIn::Chosen,
            });
        }
        self.inner
            .poll(cx)
            .map(|event| event.map_in(HandlerIn::Inner))
    }
}

/// What the behaviour tells a connection.
#[derive(Debug)]
pub(crate) enum HandlerIn<E> {
    /// It may open streams from now on.
    Chosen,
    Inner(E),
}

/// Holds back a handler's requests for streams until its connection is chosen.
pub(crate) struct Handler<H: ConnectionHandler> {
    inner: H,
    is_chosen: bool,
    /// Gossipsub has one such request at a time.
    held: VecDeque<SubstreamProtocol<H::OutboundProtocol, H::OutboundOpenInfo>>,
}

impl<H: ConnectionHandler> Handler<H> {
    fn new(inner: H) -> Self {
        Self {
            inner,
            is_chosen: false,
            held: VecDeque::new(),
        }
    }
}

impl<H: ConnectionHandler> ConnectionHandler for Handler<H> {
    type FromBehaviour = HandlerIn<H::FromBehaviour>;
    type ToBehaviour = H::ToBehaviour;
    type InboundProtocol = H::InboundProtocol;
    type OutboundProtocol = H::OutboundProtocol;
    type InboundOpenInfo = H::InboundOpenInfo;
    type OutboundOpenInfo = H::OutboundOpenInfo;

    fn listen_protocol(&self) -> SubstreamProtocol<H::InboundProtocol, H::InboundOpenInfo> {
        self.inner.listen_protocol()
    }

    /// A spare connection lasts as long as the chosen one.
    fn connection_keep_alive(&self) -> bool {
        !self.is_chosen || self.inner.connection_keep_alive()
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<H::OutboundProtocol, H::OutboundOpenInfo, H::ToBehaviour>>
    {
        loop {
            if self.is_chosen
                && let Some(protocol) = self.held.pop_front()
            {
                return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
            }
            match ready!(self.inner.poll(cx)) {
                ConnectionHandlerEvent::OutboundSubstreamRequest { protocol } => {
                    self.held.push_back(protocol)
                }
                event => return Poll::Ready(event),
            }
        }
    }

    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Option<H::ToBehaviour>> {
        self.inner.poll_close(cx)
    }

    fn on_behaviour_event(&mut self, event: Self::FromBehaviour) {
        match event {
            HandlerIn::Chosen => self.is_chosen = true,
            HandlerIn::Inner(event) => self.inner.on_behaviour_event(event),
        }
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            '_,
            H::InboundProtocol,
            H::OutboundProtocol,
            H::InboundOpenInfo,
            H::OutboundOpenInfo,
        >,
    ) {
        self.inner.on_connection_event(event)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use libp2p::StreamProtocol;
    use tokio::sync::oneshot;

    use super::*;
    use crate::transport::{OpenStream, Streams};

    #[test]
    fn only_the_oldest_connection_opens_streams_and_the_next_takes_over() {
        let mut cx = Context::from_waker(Waker::noop());
        let mut behaviour = OneConnection::new(Streams::new(Vec::new()));
        let peer = PeerId::random();
        let ids = [0, 1, 2].map(ConnectionId::new_unchecked);
        let address = Multiaddr::empty();
        let mut handlers = ids.map(|id| {
            let mut handler = behaviour
                .handle_established_inbound_connection(id, peer, &address, &address)
                .unwrap();
            behaviour.on_established(peer, id);
            handler.on_behaviour_event(HandlerIn::Inner(OpenStream {
                protocol: StreamProtocol::new("/test"),
                reply: oneshot::channel().0,
            }));
            handler
        });
        let mut opens = |behaviour: &mut OneConnection<Streams>| {
            while let Poll::Ready(ToSwarm::NotifyHandler {
                handler: NotifyHandler::One(id),
                event,
                ..
            }) = behaviour.poll(&mut cx)
            {
                let place = ids.iter().position(|other| *other == id).unwrap();
                handlers[place].on_behaviour_event(event);
            }
            handlers
                .each_mut()
                .map(|handler| handler.poll(&mut cx).is_ready())
        };

        assert_eq!(opens(&mut behaviour), [true, false, false]);
        behaviour.on_closed(peer, ids[1]);
        assert_eq!(opens(&mut behaviour), [false; 3]);
        behaviour.on_closed(peer, ids[0]);
        assert_eq!(opens(&mut behaviour), [false, false, true]);
        behaviour.on_closed(peer, ids[2]);
        assert!(behaviour.connections.is_empty());
    }
}
