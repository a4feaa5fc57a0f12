//! What the process is told about a connection.

use std::net::SocketAddr;

use libp2p::PeerId;

/// One open connection. A peer can have several.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// The peer at the other end.
    pub peer: PeerId,
    /// The other end's address, as the socket reports it.
    pub remote: SocketAddr,
    /// Whether this process dialled it.
    pub is_outbound: bool,
    /// How many tree messages have come in over it.
    pub tree_messages: u64,
}
