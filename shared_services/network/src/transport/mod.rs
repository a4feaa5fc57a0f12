//! What carries bytes between peers: TCP and QUIC below libp2p, and plain streams above it.

mod address;
mod one_connection;
mod quic;
mod stack;
mod streams;
mod tcp;

pub use address::to_multiaddr;
pub(crate) use address::{is_quic, parse_address, to_quic_multiaddr, to_socket_address};
pub(crate) use one_connection::OneConnection;
pub(crate) use quic::BoundQuic;
pub use quic::QuicPort;
pub(crate) use stack::{HANDSHAKE_TIMEOUT, MuxedTransport, build_transport};
pub(crate) use streams::{InboundStream, OpenStream, Streams, is_refusal, read_to_end};
pub(crate) use tcp::BoundTcp;
