//! Listing and submitting exits, credential changes and slashings.

use std::sync::Arc;

use api::server::{ApiError, ApiResult};
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use network::Topic;
use serde::de::DeserializeOwned;
use serde_json::json;
use types::{ForkName, Preset};

use super::Shared;
use super::encoding::{Envelope, check_length, read_body};
use crate::Node;
use crate::gossip_verification::{MessageError, Operation, PoolMessage};

/// The limit for one request: as many as the pool holds.
const MAX_BLS_CHANGES: usize = 1 << 16;

type Routes<P> = MethodRouter<Arc<Node<P>>>;

impl<P: Preset> Node<P> {
    /// Submits the list of messages in a request. The valid ones are published even if others fail.
    pub(super) async fn submit_list<T: DeserializeOwned + ssz::Decode>(
        self: &Arc<Self>,
        request: &HeaderMap,
        body: &[u8],
        limit: usize,
        as_message: fn(T) -> PoolMessage<P>,
    ) -> ApiResult {
        let items = read_body(request, body)
            .and_then(|items: Vec<T>| check_length(&items, limit).map(|()| items));
        let items = match items {
            Err(ApiError(StatusCode::BAD_REQUEST, message)) => {
                return Ok(indexed_error(&message, &[]));
            }
            items => items?,
        };
        self.check_synced()?;
        let refused = self
            .submit(items.into_iter().map(as_message).collect())
            .await?;
        let Some((_, first)) = refused.first() else {
            return Ok(().into_response());
        };
        let message = format!("{} refused; the first because {first}", refused.len());
        self.read_head(move |_| indexed_error(&message, &refused))
            .await
    }
}

/// The 400 of a route that takes a list. It has `failures` even if the list is refused as a whole.
fn indexed_error(message: &str, refused: &[(usize, MessageError)]) -> Response {
    let failures = refused
        .iter()
        .map(|(index, reason)| json!({"index": index, "message": reason.to_string()}));
    let body = json!({"code": 400, "message": message, "failures": Vec::from_iter(failures)});
    (StatusCode::BAD_REQUEST, Json(body)).into_response()
}

fn listing<P: Preset>(topic: Topic, envelope: Envelope) -> Routes<P> {
    get(async move |State(node): Shared<P>| {
        let head = node.view().head_state.clone();
        let waiting = node
            .list_pools(move |pools| pools.operations(topic, &head))
            .await?;
        node.read_head(move |_| envelope.json(waiting)).await?
    })
}

fn one_at_a_time<P: Preset, T>(
    topic: Topic,
    envelope: Envelope,
    as_operation: fn(T) -> Operation<P>,
) -> Routes<P>
where
    T: DeserializeOwned + ssz::Decode + 'static,
{
    listing(topic, envelope).post(
        async move |State(node): Shared<P>, request: HeaderMap, body: Bytes| {
            node.check_synced()?;
            let message = as_operation(read_body(&request, &body)?).into();
            match node.submit(vec![message]).await?.pop() {
                None => Ok(()),
                Some((_, MessageError::PoolFull)) => {
                    Err(ApiError::unavailable(MessageError::PoolFull))
                }
                Some((_, reason)) => Err(ApiError::bad_request(reason)),
            }
        },
    )
}

/// `GET` and `POST /eth/v1/beacon/pool/voluntary_exits`
pub(super) fn exits<P: Preset>() -> Routes<P> {
    one_at_a_time(Topic::Exit, Envelope::default(), Operation::Exit)
}

/// `GET` and `POST /eth/v1/beacon/pool/bls_to_execution_changes`
pub(super) fn bls_changes<P: Preset>() -> Routes<P> {
    listing(Topic::BlsChange, Envelope::default()).post(
        async |State(node): Shared<P>, request: HeaderMap, body: Bytes| {
            node.submit_list(&request, &body, MAX_BLS_CHANGES, |it| {
                Operation::BlsChange(it).into()
            })
            .await
        },
    )
}

/// `GET` and `POST /eth/v1/beacon/pool/proposer_slashings`
pub(super) fn proposer_slashings<P: Preset>() -> Routes<P> {
    one_at_a_time(
        Topic::ProposerSlashing,
        Envelope::default(),
        Operation::ProposerSlashing,
    )
}

/// `GET` and `POST /eth/v2/beacon/pool/attester_slashings`, and the same under `v1`
pub(super) fn attester_slashings<P: Preset>() -> Routes<P> {
    one_at_a_time(
        Topic::AttesterSlashing,
        Envelope::of(ForkName::Fulu),
        Operation::AttesterSlashing,
    )
}

/// `GET` and `POST /wonderboom/v1/pool/vote_slashings`
pub(super) fn vote_slashings<P: Preset>() -> Routes<P> {
    one_at_a_time(
        Topic::VoteSlashing,
        Envelope::default(),
        Operation::VoteSlashing,
    )
}

/// `GET` and `POST /wonderboom/v1/pool/cross_fork_slashings`
pub(super) fn cross_fork_slashings<P: Preset>() -> Routes<P> {
    one_at_a_time(
        Topic::CrossForkSlashing,
        Envelope::default(),
        Operation::CrossForkSlashing,
    )
}
