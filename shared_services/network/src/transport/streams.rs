//! Plain streams to and from peers.
//!
//! libp2p's request-response reads a whole request before it says who sent it. Here the sender is
//! known first, so an unknown or rate-limited peer is refused before a byte is read.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll};

use futures::AsyncReadExt;
use futures::future::{Ready, ok};
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{NegotiationError, ReadyUpgrade};
use libp2p::core::{Endpoint, InboundUpgrade, UpgradeInfo};
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};
use tokio::sync::oneshot;

/// Reads until the peer closes its half of the stream. More than `limit` bytes is `InvalidData`.
pub(crate) async fn read_to_end(stream: &mut Stream, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .await?;
    if bytes.len() > limit {
        return Err(io::Error::new(
            ErrorKind::InvalidData,
            "the message is too long",
        ));
    }
    Ok(bytes)
}

/// Whether a request failed because the peer lacks its protocol. Streams are negotiated lazily, so
/// that shows as an error of the first read.
pub(crate) fn is_refusal(error: &anyhow::Error) -> bool {
    let cause = error
        .downcast_ref::<io::Error>()
        .and_then(|error| error.get_ref()?.downcast_ref());
    matches!(cause, Some(NegotiationError::Failed))
}

/// A request for an outbound stream. If it cannot be opened, `reply` is dropped.
#[derive(Debug)]
pub(crate) struct OpenStream {
    pub(crate) protocol: StreamProtocol,
    pub(crate) reply: oneshot::Sender<Stream>,
}

/// A stream that a peer has opened, of which nothing has been read.
#[derive(Debug)]
pub(crate) struct InboundStream {
    pub(crate) peer: PeerId,
    pub(crate) connection: ConnectionId,
    pub(crate) protocol: StreamProtocol,
    pub(crate) stream: Stream,
}

/// The libp2p behaviour that opens and accepts streams.
pub(crate) struct Streams {
    served: ServedProtocols,
    events: VecDeque<ToSwarm<InboundStream, OpenStream>>,
}

impl Streams {
    pub(crate) fn new(served: Vec<StreamProtocol>) -> Self {
        Self {
            served: ServedProtocols(served),
            events: VecDeque::new(),
        }
    }

    /// Opens a stream to a peer that is connected.
    pub(crate) fn open(&mut self, peer_id: PeerId, event: OpenStream) {
        self.events.push_back(ToSwarm::NotifyHandler {
            peer_id,
            handler: NotifyHandler::Any,
            event,
        });
    }

    fn handler(&self) -> Result<Handler, ConnectionDenied> {
        Ok(Handler {
            served: self.served.clone(),
            events: VecDeque::new(),
        })
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = InboundStream;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler()
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler()
    }

    fn on_swarm_event(&mut self, _: FromSwarm<'_>) {}

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        (stream, protocol): (Stream, StreamProtocol),
    ) {
        self.events.push_back(ToSwarm::GenerateEvent(InboundStream {
            peer,
            connection,
            protocol,
            stream,
        }));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<InboundStream, OpenStream>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// Accepts a stream of any of these protocols.
#[derive(Clone)]
pub(crate) struct ServedProtocols(Vec<StreamProtocol>);

impl UpgradeInfo for ServedProtocols {
    type Info = StreamProtocol;
    type InfoIter = Vec<StreamProtocol>;

    fn protocol_info(&self) -> Self::InfoIter {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for ServedProtocols {
    type Output = (Stream, StreamProtocol);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: StreamProtocol) -> Self::Future {
        ok((stream, protocol))
    }
}

type HandlerEvent = ConnectionHandlerEvent<
    ReadyUpgrade<StreamProtocol>,
    oneshot::Sender<Stream>,
    (Stream, StreamProtocol),
>;

/// The part of [`Streams`] that runs on one connection.
pub(crate) struct Handler {
    served: ServedProtocols,
    events: VecDeque<HandlerEvent>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = OpenStream;
    type ToBehaviour = (Stream, StreamProtocol);
    type InboundProtocol = ServedProtocols;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = oneshot::Sender<Stream>;

    fn listen_protocol(&self) -> SubstreamProtocol<ServedProtocols> {
        SubstreamProtocol::new(self.served.clone(), ())
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<HandlerEvent> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, OpenStream { protocol, reply }: OpenStream) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(protocol), reply);
        self.events
            .push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            '_,
            ServedProtocols,
            Self::OutboundProtocol,
            (),
            Self::OutboundOpenInfo,
        >,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => self
                .events
                .push_back(ConnectionHandlerEvent::NotifyBehaviour(inbound.protocol)),
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                _ = outbound.info.send(outbound.protocol)
            }
            _ => {}
        }
    }
}
