//! The peer-to-peer layer that beacon nodes and gateways share.
//!
//! One task owns the libp2p swarm, and a [`Network`] is a handle to it. Blocks, top-level reports
//! and gateway records travel by gossipsub. Sync requests and tree messages go point to point;
//! only gateways speak the tree protocol. Gateway records are dealt with here in full, and the
//! result is the [`Directory`]. Region changes are checked here too.
//!
//! Blocks pass through as bytes, so this crate needs no preset.

mod codec;
mod directory;
mod gossip;
mod handle;
mod identity;
mod messages;
mod records;
mod regions;
mod reports;
mod swarm;
mod transport;

pub use directory::{Directory, Gateway, RecordError};
pub use gossip::{Ticket, Topic, Verdict};
pub use handle::{Event, Link, Network, Options, Responder, Role};
pub use identity::Identity;
pub use libp2p::PeerId;
pub use messages::{BlockRange, MAX_BLOCKS_PER_REQUEST, Request, SignedReport, TreeMessage};
pub use regions::RegionError;
pub use reports::ReportRelay;
pub use transport::parse_address;
