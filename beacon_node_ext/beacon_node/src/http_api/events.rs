//! The event stream.

use std::collections::BTreeSet;
use std::convert::Infallible;

use api::server::{ApiError, ApiResult};
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::StreamExt;
use futures::stream::select_all;
use tokio::sync::broadcast::Receiver;
use types::Preset;

use super::Shared;
use super::encoding::Params;
use crate::chain::ChainEvent;
use crate::gossip_verification::PoolMessage;

/// Standard topics that may be subscribed to, but that this node never emits.
const SILENT_TOPICS: [&str; 5] = [
    "light_client_finality_update",
    "light_client_optimistic_update",
    "blob_sidecar",
    "data_column_sidecar",
    "payload_attributes",
];

/// Each subscriber holds a connection, and every event is serialized for it.
const MAX_SUBSCRIBERS: usize = 128;

/// `GET /eth/v1/events`
///
/// A subscriber that falls behind has its stream ended, rather than being given one with gaps.
pub(super) async fn stream<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult {
    let topics: BTreeSet<String> = params.all("topics").map(String::from).collect();
    let supported = [&ChainEvent::TOPICS[..], &PoolMessage::<P>::EVENTS].concat();
    let is_known = |topic: &String| {
        supported
            .iter()
            .chain(&SILENT_TOPICS)
            .any(|known| known == topic)
    };
    if topics.is_empty() || !topics.iter().all(is_known) {
        return Err(ApiError::bad_request(format!(
            "'topics' must be some of {}",
            supported.join(", ")
        )));
    }
    let from_pools = topics
        .iter()
        .any(|topic| PoolMessage::<P>::EVENTS.contains(&topic.as_str()));
    let follow = |queue| {
        Box::pin(futures::stream::unfold(
            queue,
            async |mut queue: Receiver<_>| Some((queue.recv().await.ok(), queue)),
        ))
    };
    let queues = [
        Some(node.events.subscribe()),
        from_pools.then(|| node.pool_events.subscribe()),
    ];
    if node.events.receiver_count() > MAX_SUBSCRIBERS {
        return Err(ApiError::unavailable(format!(
            "the event stream has {MAX_SUBSCRIBERS} subscribers already"
        )));
    }
    let events = select_all(queues.into_iter().flatten().map(follow))
        .scan((), |(), event| std::future::ready(event));
    let wanted =
        events.filter(move |event: &ChainEvent| std::future::ready(topics.contains(event.topic)));
    let events = wanted.map(|ChainEvent { topic, data }| {
        Ok::<_, Infallible>(Event::default().event(topic).data(data.to_string()))
    });
    Ok(Sse::new(events)
        .keep_alive(KeepAlive::default())
        .into_response())
}
