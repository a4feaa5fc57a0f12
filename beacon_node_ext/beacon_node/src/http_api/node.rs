//! The node's identity, health and peers.

use api::server::{ApiError, ApiResult, data, parse};
use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use network::{Link, Network, PeerId, to_multiaddr};
use serde_json::{Value, json};
use types::Preset;

use super::Shared;
use super::encoding::Params;
use crate::Node;

impl<P: Preset> Node<P> {
    pub(super) fn is_engine_offline(&self) -> bool {
        self.execution
            .engine()
            .is_some_and(|engine| !engine.is_online())
    }

    fn is_optimistic(&self) -> bool {
        self.view().is_head_optimistic()
    }

    /// One connection for each peer.
    async fn connected(&self) -> Vec<Link> {
        let mut links = self.network.links().await;
        links.sort_by_key(|link| (link.peer, !link.is_outbound));
        links.dedup_by_key(|link| link.peer);
        links
    }
}

/// `GET /eth/v1/node/version`
pub(super) async fn version() -> ApiResult {
    data(json!({"version": concat!("Wonderboom/v", env!("CARGO_PKG_VERSION"))}))
}

/// `GET /eth/v2/node/version`
///
/// The commit is zero unless the build was given one, as a release archive's is.
pub(super) async fn client_version() -> ApiResult {
    let commit = option_env!("WONDERBOOM_COMMIT").and_then(|hash| hash.get(..8));
    data(json!({"beacon_node": {
        "code": "WB",
        "name": "Wonderboom",
        "version": concat!("v", env!("CARGO_PKG_VERSION")),
        "commit": format!("0x{}", commit.unwrap_or("00000000")),
    }}))
}

/// `GET /eth/v1/node/health`
pub(super) async fn health<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult<StatusCode> {
    let while_syncing = params
        .optional::<StatusCode>("syncing_status")?
        .unwrap_or(StatusCode::PARTIAL_CONTENT);
    if while_syncing.as_u16() >= 600 {
        return Err(ApiError::bad_request(
            "syncing_status must be from 100 to 599",
        ));
    }
    if !node.is_behind() && !node.is_optimistic() && !node.is_engine_offline() {
        return Ok(StatusCode::OK);
    }
    if while_syncing.is_informational() {
        return Err(ApiError::bad_request(
            "the node is syncing, and HTTP allows no final status under 200",
        ));
    }
    Ok(while_syncing)
}

/// `GET /eth/v1/node/syncing`
pub(super) async fn syncing<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let head_slot = node.view().head().slot;
    data(json!({
        "head_slot": head_slot,
        "sync_distance": node.clock.now().saturating_sub(head_slot.0),
        "is_syncing": node.is_behind(),
        "is_optimistic": node.is_optimistic(),
        "el_offline": node.is_engine_offline(),
    }))
}

/// `GET /eth/v1/node/identity`
pub(super) async fn identity<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let network = &node.network;
    let peer = node.network.peer_id();
    let (enr, udp) = network.local_enr().unwrap_or_default();
    let metadata = network.metadata();
    let udp = udp
        .map(|address| format!("{}/p2p/{peer}", to_multiaddr(address)).replace("/tcp/", "/udp/"));
    let addresses = network.listen_addresses().into_iter();
    let addresses: Vec<_> = addresses.map(|it| format!("{it}/p2p/{peer}")).collect();
    data(json!({
        "peer_id": peer.to_string(),
        "enr": enr,
        "p2p_addresses": addresses,
        "discovery_addresses": udp.as_slice(),
        "metadata": {
            "seq_number": metadata.seq_number.to_string(),
            "attnets": metadata.attnets,
            "syncnets": metadata.syncnets,
            "custody_group_count": metadata.custody_group_count.to_string(),
        },
    }))
}

fn direction(link: &Link) -> &'static str {
    if link.is_outbound {
        "outbound"
    } else {
        "inbound"
    }
}

fn describe(network: &Network, link: &Link) -> Value {
    json!({
        "peer_id": link.peer.to_string(),
        "enr": null,
        "last_seen_p2p_address": format!("{}/p2p/{}", network.remote_address(link), link.peer),
        "state": "connected",
        "direction": direction(link),
    })
}

/// `GET /eth/v1/node/peers`
///
/// Lists only connected peers, since disconnected ones are forgotten.
pub(super) async fn peers<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult {
    let allows = |name, value| {
        params.all(name).next().is_none() || params.all(name).any(|given| given == value)
    };
    let links = node.connected().await;
    let wanted = links
        .iter()
        .filter(|link| allows("state", "connected") && allows("direction", direction(link)));
    let peers: Vec<_> = wanted.map(|link| describe(&node.network, link)).collect();
    Ok(Json(json!({"meta": {"count": peers.len()}, "data": peers})).into_response())
}

/// `GET /eth/v1/node/peers/{peer}`
pub(super) async fn peer<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    let peer: PeerId = parse("peer id", &id)?;
    let link = node
        .connected()
        .await
        .into_iter()
        .find(|link| link.peer == peer);
    data(describe(
        &node.network,
        &link.ok_or_else(|| ApiError::not_found(format!("peer {id} is not connected")))?,
    ))
}

/// `GET /eth/v1/node/peer_count`
pub(super) async fn peer_count<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let connected = node.connected().await.len().to_string();
    data(json!({
        "disconnected": "0",
        "connecting": "0",
        "connected": connected,
        "disconnecting": "0",
    }))
}
