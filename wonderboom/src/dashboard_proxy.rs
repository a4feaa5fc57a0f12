//! The dashboard's server. It proxies only the few Beacon API routes that the page reads, so that
//! its port can be public.

use std::time::Duration;

use api::BeaconClient;
use api::server::{ApiError, ApiResult, data, parse_json};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{Method, StatusCode, Uri};
use axum::routing::{get, post};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use types::ValidatorIndex;

/// Drawing the tree of a million validators can keep a request waiting.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Limits concurrent requests. Each takes one of the node's connections, which its validator client
/// needs too.
static PERMITS: Semaphore = Semaphore::const_new(16);
const PERMIT_TIMEOUT: Duration = Duration::from_secs(1);

/// None of them names a peer or changes anything.
const PROXIED_ROUTES: [&str; 10] = [
    "/eth/v1/beacon/states/head/validators/{id}",
    "/eth/v1/config/spec",
    "/eth/v1/node/peer_count",
    "/eth/v1/node/syncing",
    "/wonderboom/v1/finality",
    "/wonderboom/v1/slots/{slot}",
    "/wonderboom/v1/trees/{slot}",
    "/wonderboom/v1/trees/{slot}/reports",
    "/wonderboom/v1/validators/{id}/seats/{slot}",
    "/wonderboom/v1/validators/{id}/windows/{epoch}",
];

/// The page's files and the proxied routes. Requests go to the first of `nodes` that works.
pub(crate) fn routes(nodes: &[api::Url]) -> anyhow::Result<Router> {
    let rewards = Router::new().route(
        "/eth/v1/beacon/rewards/attestations/{epoch}",
        post(proxy).layer(DefaultBodyLimit::max(64)),
    );
    let routes = PROXIED_ROUTES
        .into_iter()
        .fold(rewards, |routes, path| routes.route(path, get(proxy)));
    Ok(routes
        .with_state(BeaconClient::with_fallbacks(nodes, TIMEOUT)?)
        .merge(dashboard::routes()))
}

async fn proxy(
    State(node): State<BeaconClient>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> ApiResult {
    // Dots, backslashes or escapes in a parameter could reach a route that is not on the list.
    if !uri
        .path()
        .chars()
        .all(|letter| letter.is_ascii_alphanumeric() || "/_".contains(letter))
    {
        return Err(ApiError::bad_request("a parameter is a number or a key"));
    }
    let one_validator = (method == Method::POST)
        .then(|| parse_json::<[ValidatorIndex; 1]>(&body))
        .transpose()?;
    let body: Option<Value> = one_validator.map(|it| json!(it));
    let permit = tokio::time::timeout(PERMIT_TIMEOUT, PERMITS.acquire()).await;
    let _permit =
        permit.map_err(|_| ApiError::unavailable("the dashboard has too many visitors"))??;
    let answer = node.ask(uri.path(), body.as_ref()).await;
    data(answer.map_err(public_error)?)
}

fn public_error(error: api::Error) -> ApiError {
    match error {
        api::Error::Refused { code, message } => ApiError(
            StatusCode::from_u16(code).unwrap_or(StatusCode::BAD_GATEWAY),
            message,
        ),
        // Any other error would reveal the node's private address.
        _ => ApiError::unavailable("the beacon node does not answer"),
    }
}
