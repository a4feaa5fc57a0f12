//! Bodies of the gateway's private API.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_utils::{hex_vec, quoted_u64};
use types::{GatewayRecord, SignatureBytes};

/// A validator client asks its gateway whether these validators need a new record.
#[derive(Debug, Serialize, Deserialize)]
pub struct RecordRequest {
    /// A portable Roaring bitmap of validator indices.
    #[serde(with = "hex_vec")]
    pub validators: Vec<u8>,
}

/// A record with its validators' signature, which still lacks the gateway's.
#[derive(Debug, Serialize, Deserialize)]
pub struct ApprovedRecord {
    pub message: GatewayRecord,
    pub signature: SignatureBytes,
}

/// A gateway's identity, and its view of the network.
#[derive(Debug, Serialize, Deserialize)]
pub struct GatewayStatus {
    pub peer_id: String,
    /// The gateway's public address.
    pub address: SocketAddr,
    /// The addresses in the gateway records that it holds, its own included.
    pub gateways: Vec<SocketAddr>,
    pub links: Vec<LinkStatus>,
}

/// One of a gateway's connections.
#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub peer_id: String,
    /// The peer's address.
    pub remote: SocketAddr,
    #[serde(with = "quoted_u64")]
    pub tree_messages_received: u64,
}
