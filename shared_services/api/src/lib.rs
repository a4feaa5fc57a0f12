//! The HTTP APIs between an operator's beacon node, validator client and gateway.
//!
//! - `json` has the bodies of requests and responses.
//! - `client` calls the APIs: [`BeaconClient`] and [`GatewayClient`].
//! - [`server`] has what every server needs, whichever routes it has.

mod client;
mod deprecated;
mod json;
pub mod server;

pub use client::{BeaconClient, Error, GatewayClient, OwnGateway, TreeCache, parse_url};
pub use deprecated::*;
pub use json::*;
pub use reqwest::Url;
pub use server::report_log::ReportLog;

/// The media type of a JSON body.
pub const JSON: &str = "application/json";
/// The media type of an SSZ body.
pub const SSZ: &str = "application/octet-stream";
/// The header that names the fork of a body's type.
pub const CONSENSUS_VERSION: &str = "eth-consensus-version";
