//! Clients of the beacon node's API and of the gateway's.

mod beacon_node;
mod failover;
mod gateway;
mod http;
mod tree_cache;
mod validator_routes;

pub use beacon_node::BeaconClient;
pub use gateway::{GatewayClient, OwnGateway};
#[cfg(test)]
pub(crate) use http::Server;
pub use http::{Error, parse_url};
pub use tree_cache::TreeCache;
