//! The peer-to-peer layer that beacon nodes and gateways share.
//!
//! One task owns the libp2p swarm. A [`Network`] is the process's handle to it, and what peers send
//! comes back as [`Event`]s. Gossip, block requests and discovery follow [Fulu's networking
//! specification][fulu]. Gateway records and tree links follow `spec/wonderboom/p2p-interface.md`.
//!
//! [fulu]: https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/p2p-interface.md
//!
//! # Validation
//!
//! This crate holds no consensus rule. Blocks, reports and operations pass through as bytes, so it
//! needs no preset. The process validates each, and calls [`Network::report_validation_result`].
//!
//! Two kinds of message are verified before the process sees them, by the rules in
//! `gossip_validation`. Gateway records are, because connection limits and tree links depend on the
//! [`Directory`]. Region changes are, because they share the queue that bounds the cost of that.
//!
//! # Layout
//!
//! A module imports only from those above it in this table, and the files of a folder import each
//! other without a cycle. A test reads the table and checks both.
//!
//! | Module | Job |
//! | --- | --- |
//! | `jitter` | Randomized timer intervals |
//! | `codec` | Raw Snappy and SSZ, with size limits |
//! | `identity` | The process's role and transport key |
//! | `transport` | TCP and QUIC from a fixed address, and plain streams over libp2p |
//! | `globals` | What every part reads: the testnet, the clock, the registry's keys, the log |
//! | `peers` | Rate limits, scores, bans, back-offs, connection limits and memory limits |
//! | `gossip` | Topics, gossipsub's configuration and scores, and the filter in front of it |
//! | `commands` | The channel to the task that owns the swarm |
//! | `requests` | Ethereum's request-response protocols |
//! | `records` | The directory of gateway records, and how it is kept complete |
//! | `tree_links` | Messages from one gateway to another |
//! | `discovery` | Boot nodes, the local ENR and discv5 |
//! | `service` | The swarm's task, the routing of what it receives, and [`Network`] |
//!
//! # Logs
//!
//! Each connection, message or request that is refused or dropped is logged with its peer or
//! address and the reason. These lines are at debug level, because a peer can repeat them. Bans are
//! at info.

mod codec;
mod commands;
mod deprecated;
mod discovery;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod globals;
mod gossip;
mod identity;
mod jitter;
#[cfg(test)]
mod layout_tests;
mod peers;
mod records;
mod requests;
mod service;
mod transport;
mod tree_links;

pub use deprecated::*;
pub use discovery::{BootEntry, BootNode, DiscoveryOptions};
pub use gossip::{MessageId, SignedReport, Topic};
pub use gossip_validation::{MessageAcceptance, RecordError, RegionError};
pub use identity::{Identity, Role};
pub use libp2p::PeerId;
pub use peers::Link;
pub use records::{Directory, Gateway};
pub use requests::{BlockRequest, Metadata, PreparedBlockRequest, Responder, Status};
pub use service::{Event, Network, Options, Settings, try_spawn};
pub use transport::{QuicPort, to_multiaddr};
pub use tree_links::TreeMessage;
