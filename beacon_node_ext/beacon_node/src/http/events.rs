//! The event stream.

use std::convert::Infallible;

use api::server::{ApiError, ApiResult};
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::StreamExt;
use types::Preset;

use super::{Params, Shared, values};
use crate::chain::ChainEvent;

/// Standard topics that may be subscribed to, but for which this node has nothing to tell.
const SILENT_TOPICS: [&str; 12] = [
    "attestation",
    "single_attestation",
    "voluntary_exit",
    "bls_to_execution_change",
    "proposer_slashing",
    "attester_slashing",
    "contribution_and_proof",
    "light_client_finality_update",
    "light_client_optimistic_update",
    "blob_sidecar",
    "data_column_sidecar",
    "payload_attributes",
];

/// A subscriber that falls behind has its stream ended, rather than being given one with gaps.
pub(super) async fn stream<P: Preset>(State(node): Shared<P>, Query(params): Params) -> ApiResult {
    let topics: Vec<String> = values(&params, "topics").map(String::from).collect();
    let is_known =
        |topic: &String| ChainEvent::TOPICS.iter().chain(&SILENT_TOPICS).any(|known| known == topic);
    if topics.is_empty() || !topics.iter().all(is_known) {
        return Err(ApiError::bad_request(format!(
            "'topics' must be some of {}",
            ChainEvent::TOPICS.join(", ")
        )));
    }
    let events = futures::stream::unfold(node.events.subscribe(), |mut events| async {
        Some((events.recv().await.ok()?, events))
    });
    let wanted =
        events.filter(move |event| std::future::ready(topics.iter().any(|topic| topic == event.topic)));
    let events = wanted.map(|ChainEvent { topic, data }| {
        Ok::<_, Infallible>(Event::default().event(topic).data(data.to_string()))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}
