//! The Beacon API, and the routes under `/wonderboom/v1/`.

mod blocks;
mod config;
mod duties;
mod events;
mod ids;
mod rewards;
mod states;
mod validators;
mod votes;

use std::sync::Arc;

use api::server::ApiResult;
use api::{CONSENSUS_VERSION, SSZ};
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Serialize;
use types::{ForkName, Preset};

use crate::Node;

type Shared<P> = axum::extract::State<Arc<Node<P>>>;
type Params = axum::extract::Query<Vec<(String, String)>>;

pub(crate) fn routes<P: Preset>(node: Arc<Node<P>>) -> Router {
    let state_routes = Router::new()
        .route("/root", get(states::root))
        .route("/fork", get(states::fork))
        .route("/finality_checkpoints", get(states::finality_checkpoints))
        .route("/validators", get(validators::list).post(validators::list_posted))
        .route("/validators/{validator}", get(validators::one))
        .route("/validator_balances", get(validators::balances).post(validators::balances_posted));
    Router::new()
        .route("/eth/v1/beacon/genesis", get(config::genesis))
        .route("/eth/v1/config/spec", get(config::spec))
        .route("/eth/v1/node/version", get(config::version))
        .route("/eth/v1/node/health", get(config::health))
        .route("/eth/v1/node/syncing", get(config::syncing))
        .route("/eth/v1/beacon/headers", get(blocks::headers))
        .route("/eth/v1/beacon/headers/{block}", get(blocks::header))
        .route("/eth/v1/beacon/blocks/{block}/root", get(blocks::root))
        .route("/eth/v2/beacon/blocks/{block}", get(blocks::block))
        .route("/eth/v2/beacon/blocks", post(blocks::publish))
        .nest("/eth/v1/beacon/states/{state}", state_routes)
        .route("/eth/v2/debug/beacon/states/{state}", get(states::whole))
        .route("/eth/v1/beacon/rewards/blocks/{block}", get(rewards::block))
        .route("/eth/v1/beacon/rewards/attestations/{epoch}", post(rewards::attestations))
        .route("/eth/v1/beacon/rewards/sync_committee/{block}", post(rewards::sync_committee))
        .route("/wonderboom/v1/validators/{validator}/windows/{epoch}", get(rewards::windows))
        .route("/eth/v1/events", get(events::stream))
        .route("/eth/v1/validator/duties/proposer/{epoch}", get(duties::proposers))
        .route("/eth/v3/validator/blocks/{slot}", get(duties::produce_block))
        .route("/wonderboom/v1/validator/vote_data/{slot}", get(duties::vote_data))
        .route("/wonderboom/v1/finality", get(votes::finality))
        .route("/wonderboom/v1/slots/{slot}", get(votes::slot_summary))
        .route("/wonderboom/v1/known_votes/{slot}", get(votes::known_votes))
        .route("/wonderboom/v1/tree_basis/{epoch}", get(votes::tree_basis))
        .route("/wonderboom/v1/pubkeys/{first}", get(votes::pubkeys))
        .route("/wonderboom/v1/regions", get(votes::regions))
        .with_state(node)
}

#[derive(Serialize)]
struct Envelope<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<ForkName>,
    /// The embedded execution layer gives its verdict at once, so this is never true.
    execution_optimistic: bool,
    finalized: bool,
    data: T,
}

fn with_finality(finalized: bool, data: impl Serialize) -> ApiResult {
    Ok(Json(Envelope { version: None, execution_optimistic: false, finalized, data }).into_response())
}

/// A block or a state, in the form that the client prefers.
fn versioned(
    request: &HeaderMap,
    fork: ForkName,
    finalized: bool,
    data: &(impl Serialize + ssz::Encode),
) -> ApiResult {
    let version = [(CONSENSUS_VERSION, fork.to_string())];
    if prefers_ssz(request) {
        return Ok((version, [(CONTENT_TYPE, SSZ)], data.as_ssz_bytes()).into_response());
    }
    Ok((version, Json(Envelope { version: Some(fork), execution_optimistic: false, finalized, data }))
        .into_response())
}

fn prefers_ssz(request: &HeaderMap) -> bool {
    let accepted = request.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let quality = |wanted: &str| {
        let mut parts = accepted
            .split(',')
            .map(|item| item.split(';').map(str::trim))
            .find(|parts| parts.clone().next() == Some(wanted))?;
        Some(parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0f32))
    };
    quality(SSZ).is_some_and(|ssz| ssz > 0.0 && ssz >= quality("application/json").unwrap_or(0.0))
}

/// The values of a query parameter, whether it is repeated or holds a list with commas.
fn values<'a>(params: &'a [(String, String)], name: &'a str) -> impl Iterator<Item = &'a str> {
    params
        .iter()
        .filter(move |(key, _)| key == name)
        .flat_map(|(_, list)| list.split(','))
        .map(str::trim)
        .filter(|item| !item.is_empty())
}
