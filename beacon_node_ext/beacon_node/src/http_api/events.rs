//! The event stream.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use api::server::{ApiError, ApiResult};
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures::StreamExt;
use futures::stream::select_all;
use slog::debug;
use tokio::sync::broadcast::Receiver;
use types::{Preset, Slot};

use super::Shared;
use super::encoding::Params;
use crate::Node;
use crate::chain::ChainEvent;
use crate::gossip_verification::PoolMessage;

/// Standard topics that may be subscribed to, but that this node never emits: it has no light client
/// data, no blobs and no fast confirmation rule, and the rest begin with Gloas.
const SILENT_TOPICS: [&str; 11] = [
    "light_client_finality_update",
    "light_client_optimistic_update",
    "blob_sidecar",
    "data_column_sidecar",
    "fast_confirmation",
    "execution_payload",
    "execution_payload_available",
    "execution_payload_bid",
    "execution_payload_gossip",
    "payload_attestation_message",
    "proposer_preferences",
];

/// Well within the time after which proxies close a silent response, which is a minute in nginx.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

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
    let choices = format!("'topics' must be some of {}", supported.join(", "));
    if topics.is_empty() {
        return Err(ApiError::bad_request(choices));
    }
    if let Some(unknown) = topics.iter().find(|topic| !is_known(topic)) {
        return Err(ApiError::bad_request(format!(
            "there is no topic '{unknown}': {choices}"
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
        topics
            .contains(ChainEvent::PAYLOAD_ATTRIBUTES)
            .then(|| node.payload_events.subscribe()),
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
    let events = wanted
        .map(|ChainEvent { topic, data }| Event::default().event(topic).data(data.to_string()));
    // Some proxies hold the headers back until the body begins.
    let opening = futures::stream::iter([Event::default().comment("subscribed")]);
    let stream = Sse::new(opening.chain(events).map(Ok::<_, Infallible>))
        .keep_alive(KeepAlive::new().interval(KEEP_ALIVE));
    let headers = [
        // Otherwise nginx collects events until its buffer is full.
        ("x-accel-buffering", "no"),
        // The connection counts as busy from here on, so it must not outlive the stream.
        ("connection", "close"),
    ];
    Ok((headers, stream).into_response())
}

impl<P: Preset> Node<P> {
    /// Emits `payload_attributes` for a block on the head in `slot`, if anyone listens.
    pub(crate) async fn announce_payload_attributes(self: Arc<Self>, slot: Slot) {
        if self.payload_events.receiver_count() == 0 {
            return;
        }
        let node = self.clone();
        let now = self.now();
        let event = self.run_duty_job(move |view| {
            let head = view.get_proposal_parents(slot, now)?.pop();
            let block = view.partial_block(head.context("there is no parent")?, slot)?;
            let recipient = node.fee_recipients.or_default(block.proposer_index);
            ChainEvent::payload_attributes(&block, recipient)
        });
        match event.await {
            Ok(event) => _ = self.payload_events.send(event),
            Err(error) => debug!(self.log, "Could not announce payload attributes";
                "slot" => %slot, "error" => format!("{error:#}")),
        }
    }
}
