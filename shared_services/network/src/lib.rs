//! The peer-to-peer layer that beacon nodes and gateways share.
//!
//! One task owns the libp2p swarm, and a [`Network`] is a handle to it. Gossip, block requests and
//! discovery are Ethereum's standard ones. Tree messages go point to point, and only gateways speak
//! that protocol. Gateway records are dealt with here in full, and the result is the [`Directory`].
//! Region changes are checked here too.
//!
//! Blocks and operations pass through as bytes, so this crate needs no preset.

mod admission;
mod boot_nodes;
mod chunks;
mod claims;
mod codec;
mod control;
mod directory;
mod discovery;
mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gate;
mod gossip;
mod handle;
mod identity;
mod messages;
mod node_record;
mod paged_table;
mod quota;
mod records;
mod regions;
mod reports;
mod requests;
mod room;
mod score_params;
mod scoring;
mod screen;
mod streams;
mod swarm;
#[cfg(test)]
mod tests;
mod topics;
mod transport;
mod tree_links;

pub use boot_nodes::BootNode;
pub use directory::{Directory, Gateway, RecordError};
pub use discovery::DiscoveryOptions;
pub use gossip::{Ticket, Verdict};
pub use handle::{Event, Link, Network, Options, Role, spawn_if_room};
pub use identity::Identity;
pub use libp2p::PeerId;
pub use messages::{BlockRequest, Metadata, SignedReport, Status, TreeMessage};
pub use regions::RegionError;
pub use reports::ReportRelay;
pub use requests::Responder;
pub use topics::Topic;
pub use transport::to_multiaddr;
