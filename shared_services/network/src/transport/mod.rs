//! What carries bytes between peers: TCP below libp2p, and plain streams above it.

mod address;
mod streams;
mod tcp;

pub use address::to_multiaddr;
pub(crate) use address::{parse_address, to_socket_address};
pub(crate) use streams::{InboundStream, OpenStream, Streams, read_to_end};
pub(crate) use tcp::BoundTcp;
