//! The HTTP between an operator's processes: the messages, a client for the beacon node and one
//! for the gateway, and what their servers have in common.

mod beacon;
mod bodies;
mod contents;
mod duties;
mod failover;
mod gateway;
mod http;
mod listener;
mod messages;
pub mod metrics;
mod reports;
pub mod server;
mod trees;

pub use beacon::BeaconClient;
pub use contents::{Contents, SignedContents};
pub use gateway::{GatewayClient, OwnGateway};
pub use http::{Error, parse_url};
pub use messages::*;
pub use reports::{ReportLog, ReportSummary};
pub use reqwest::Url;
pub use trees::Trees;

pub const JSON: &str = "application/json";
pub const SSZ: &str = "application/octet-stream";
pub const CONSENSUS_VERSION: &str = "eth-consensus-version";
