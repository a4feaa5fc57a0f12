//! What a process chooses about its place in the network.

use std::net::SocketAddr;

use crate::discovery::{BootEntry, BootNode, DiscoveryOptions};
use crate::identity::{Identity, Role};
use crate::transport::QuicPort;

/// How a process joins the network.
pub struct Options {
    /// Which topics it follows, and which protocols it serves.
    pub role: Role,
    /// The key from which its peer id is derived.
    pub identity: Identity,
    /// Where to listen. Outgoing connections come from the same IP address.
    pub address: SocketAddr,
    /// The peers to start from.
    pub boot_nodes: Vec<BootNode>,
    /// `None` turns discv5 off.
    pub discovery: Option<DiscoveryOptions>,
}

/// The choices beside [`Options`], each of which has a default.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Where a beacon node listens for QUIC.
    pub quic_port: QuicPort,
    /// More peers to start from, which may have DNS names.
    pub boot_nodes: Vec<BootEntry>,
}
