//! The HTTP between an operator's processes: the messages, a client for the beacon node and one
//! for the gateway, and what their servers have in common.

mod beacon;
mod gateway;
mod http;
mod messages;
pub mod server;
mod trees;

pub use beacon::BeaconClient;
pub use gateway::GatewayClient;
pub use http::{Error, parse_url};
pub use messages::*;
pub use reqwest::Url;
pub use trees::Trees;

pub const SSZ: &str = "application/octet-stream";
pub const CONSENSUS_VERSION: &str = "eth-consensus-version";
