//! The private API that the operator's validator client and beacon node use.

use std::sync::Arc;

use api::server::{ApiError, ApiResult, behind_token, data, parse, parse_json, parse_ssz};
use api::{ApprovedRecord, GatewayStatus, LinkStatus, RecordRequest};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use bitmap::roaring;
use environment::Secret;
use network::Topic;
use ssz::Encode;
use types::{GatewayRecord, SignedRegionChange};

use crate::Gateway;
use crate::input_queue::Input;

type Shared = State<Arc<Gateway>>;

pub(crate) fn routes(gateway: Arc<Gateway>, token: &Secret) -> Router {
    let routes = Router::new()
        .route("/wonderboom/v1/gateway/status", get(status))
        .route("/wonderboom/v1/gateway/reports/{slot}", get(reports))
        .route(
            "/wonderboom/v1/gateway/record_requests",
            post(record_to_sign),
        )
        .route("/wonderboom/v1/gateway/records", post(publish_record))
        .route("/wonderboom/v1/gateway/votes/{slot}", post(send_votes))
        .route(
            "/wonderboom/v1/gateway/seats/{slot}",
            post(send_selection_proofs),
        )
        .route(
            "/wonderboom/v1/gateway/region_changes",
            post(publish_region_change),
        )
        .route("/wonderboom/v1/gateway/gossip/{topic}", post(gossip));
    behind_token(routes.with_state(gateway), token.hex_between("", ""))
}

async fn status(State(gateway): Shared) -> ApiResult {
    let network = &gateway.network;
    let links = network.links().await.into_iter().map(|link| LinkStatus {
        peer_id: link.peer.to_string(),
        remote: link.remote,
        tree_messages_received: link.tree_messages,
    });
    data(GatewayStatus {
        peer_id: network.peer_id().to_string(),
        address: network.address(),
        gateways: network
            .directory()
            .gateways()
            .map(|gateway| gateway.address)
            .collect(),
        links: links.collect(),
    })
}

async fn reports(State(gateway): Shared, Path(slot): Path<String>) -> ApiResult {
    data(gateway.sent.in_slot(parse("slot", &slot)?))
}

async fn record_to_sign(State(gateway): Shared, body: Bytes) -> ApiResult {
    let network = &gateway.network;
    let request = parse_json::<RecordRequest>(&body)?;
    let validators =
        roaring::decode_bitmap(&request.validators, network.key_count()).map_err(|error| {
            match error {
                roaring::Error::OutOfRange { value, .. } => {
                    ApiError::unavailable(format!("the key of validator {value} is not here yet"))
                }
                error => ApiError::bad_request(error),
            }
        })?;
    let directory = network.directory();
    let this_gateway = (network.peer_id(), network.address());
    let records = || {
        validators
            .iter()
            .map(|index| directory.gateway_of(index.into()))
    };
    if records()
        .all(|record| record.is_some_and(|record| (record.peer, record.address) == this_gateway))
    {
        return data(None::<GatewayRecord>);
    }
    // If a higher record has yet to reach this gateway, a later request supersedes it once it has.
    let sequence = records()
        .flatten()
        .map(|record| record.sequence().saturating_add(1))
        .fold(1, u64::max);
    let validators = request
        .validators
        .try_into()
        .map_err(|_| ApiError::bad_request("the bitmap is too large"))?;
    data(GatewayRecord::new(
        sequence,
        network.identity().key(),
        network.address(),
        validators,
    ))
}

async fn publish_record(State(gateway): Shared, body: Bytes) -> ApiResult<()> {
    let ApprovedRecord { message, signature } = parse_json(&body)?;
    let network = &gateway.network;
    if message.key != network.identity().key() || message.address() != network.address() {
        return Err(ApiError::bad_request("the record is for another gateway"));
    }
    network
        .publish_record(message, signature)
        .await
        .map_err(ApiError::bad_request)
}

async fn publish_region_change(State(gateway): Shared, body: Bytes) -> ApiResult<()> {
    if !gateway.testnet.config.wonderboom_regions {
        return Err(ApiError::bad_request(
            "this network does not set WONDERBOOM_REGIONS",
        ));
    }
    let change: SignedRegionChange = parse_json(&body)?;
    let bytes = change.as_ssz_bytes();
    gateway
        .network
        .verify_region_change_for_gossip(change)
        .await
        .map_err(ApiError::bad_request)?;
    gateway.network.publish(Topic::RegionChange, bytes);
    Ok(())
}

/// Publishes a message without verifying it: the operator's own process has verified it, or made
/// it.
async fn gossip(State(gateway): Shared, Path(topic): Path<String>, body: Bytes) -> ApiResult<()> {
    gateway
        .network
        .try_publish(parse("topic", &topic)?, body.into())
        .await
        .map_err(ApiError::unavailable)
}

async fn send_selection_proofs(
    State(gateway): Shared,
    Path(slot): Path<String>,
    body: Bytes,
) -> ApiResult<()> {
    deliver(&gateway, &slot, Input::SelectionProofs(parse_ssz(&body)?))
}

async fn send_votes(
    State(gateway): Shared,
    Path(slot): Path<String>,
    body: Bytes,
) -> ApiResult<()> {
    deliver(&gateway, &slot, Input::OwnBundles(parse_ssz(&body)?))
}

fn deliver(gateway: &Gateway, slot: &str, input: Input) -> ApiResult<()> {
    let slot = parse("slot", slot)?;
    if gateway.slots.deliver(slot, input) {
        Ok(())
    } else {
        Err(ApiError::unavailable(format!(
            "the gateway is not taking messages for slot {slot}"
        )))
    }
}
