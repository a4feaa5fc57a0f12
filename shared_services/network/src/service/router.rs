//! Decides which gossip messages and streams get memory and a task, and passes each to its handler.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::ErrorKind;
use std::sync::Arc;

use futures::AsyncWriteExt;
use gossip_validation::MessageAcceptance;
use libp2p::{PeerId, StreamProtocol};
use slog::debug;
use tokio::sync::Semaphore;
use types::{SignedGatewayRecord, SignedRegionChange};

use super::components::Components;
use super::events::Event;
use super::spawn::try_spawn;
use crate::codec::decode;
use crate::commands::REQUEST_TIMEOUT;
use crate::gossip::{MessageId, Topic};
use crate::peers::Quota;
use crate::records::Refusal;
use crate::requests::{ChainRequest, MAX_CONCURRENT_REQUESTS, Method};
use crate::transport::InboundStream;

/// One peer's requests of one protocol. There is no limit on all peers' requests together, because
/// a few peers could use it all up.
struct OpenRequests {
    admitted: Arc<Semaphore>,
    served: Arc<Semaphore>,
}

impl Default for OpenRequests {
    /// As many may wait as are served. A peer can have finished with a request, or given up on it,
    /// a moment before this node has.
    fn default() -> Self {
        Self {
            admitted: Arc::new(Semaphore::new(2 * MAX_CONCURRENT_REQUESTS)),
            served: Arc::new(Semaphore::new(MAX_CONCURRENT_REQUESTS)),
        }
    }
}

pub(super) struct Router {
    components: Arc<Components>,
    open_requests: HashMap<(PeerId, StreamProtocol), OpenRequests>,
}

impl Router {
    pub(super) fn new(components: Arc<Components>) -> Self {
        Self {
            components,
            open_requests: HashMap::new(),
        }
    }

    /// Forgets the peers that have no open request.
    pub(super) fn prune(&mut self) {
        self.open_requests
            .retain(|_, open| Arc::strong_count(&open.admitted) > 1);
    }

    pub(super) fn on_gossip(&self, bytes: Vec<u8>, mut id: MessageId) {
        let components = &self.components;
        let MessageId { peer, topic, .. } = id;
        let ignore = |id, reason: &dyn Display| {
            components.report_validation_result(id, MessageAcceptance::Ignore, reason)
        };
        if components.peers.is_banned(peer) {
            return ignore(id, &"the peer is banned");
        }
        if components.peers.profiles.is_leaving(peer) {
            return ignore(id, &"the peer is being disconnected");
        }
        if topic == Topic::Record
            && let Err(error) = components.peers.try_consume(peer, Quota::Records, 1)
        {
            return ignore(id, &error);
        }
        id.reservation = components
            .pending_memory
            .try_reserve(peer, topic, bytes.len());
        if id.reservation.is_none() {
            return ignore(id, &"the peer has used up its share of memory");
        }
        match topic {
            Topic::Record => _ = tokio::spawn(on_record(components.clone(), bytes, id)),
            Topic::RegionChange => {
                _ = tokio::spawn(on_region_change(components.clone(), bytes, id))
            }
            _ => {
                let event = Event::Gossip {
                    topic,
                    bytes,
                    ticket: id,
                };
                components.events.push(peer, event, None);
            }
        }
    }

    /// A stream that is refused is dropped unread.
    pub(super) fn on_stream(&mut self, inbound: InboundStream) {
        let components = &self.components;
        let peer = inbound.peer;
        let protocol = inbound.protocol.clone();
        let refuse = |reason: &dyn Display| log_refusal(components, peer, &protocol, reason);
        if protocol == components.tree_links.protocol {
            match components.tree_links.admit_stream(peer) {
                Ok(()) => _ = tokio::spawn(serve(components.clone(), inbound, None)),
                Err(error) => refuse(&error),
            }
            return;
        }
        let open = self
            .open_requests
            .entry((peer, protocol.clone()))
            .or_default();
        let job = serve(components.clone(), inbound, Some(open.served.clone()));
        if !try_spawn(&open.admitted, job) {
            let reason = "the peer has too many open requests";
            components.peers.penalize_lightly(peer, &reason);
            refuse(&reason);
        }
    }
}

async fn on_record(components: Arc<Components>, bytes: Vec<u8>, id: MessageId) {
    let record: SignedGatewayRecord = match decode(&bytes) {
        Ok(record) => record,
        Err(error) => {
            return components.report_validation_result(id, MessageAcceptance::Reject, &error);
        }
    };
    drop(bytes);
    let verification = components.records.import_from_peer(id.peer, record).await;
    report(&components, id, &verification.result);
}

async fn on_region_change(components: Arc<Components>, bytes: Vec<u8>, id: MessageId) {
    let change: SignedRegionChange = match decode(&bytes) {
        Ok(change) => change,
        Err(error) => {
            return components.report_validation_result(id, MessageAcceptance::Reject, &error);
        }
    };
    drop(bytes);
    let peer = id.peer;
    let bitmap = change.message.validators.to_vec();
    // The change is cloned only once it has its turn.
    let verify = async { components.verify_region_change(change.clone()).await };
    let verification = components.verifier.verify(peer, bitmap, verify).await;
    report(&components, id, &verification.result);
    if verification.result.is_ok() {
        components
            .events
            .push(peer, Event::RegionChange(Box::new(change)), None);
    }
}

fn report(components: &Components, id: MessageId, result: &Result<(), Refusal>) {
    match result {
        Ok(()) => components.report_validation_result(id, MessageAcceptance::Accept, &""),
        Err(refusal) => {
            components.report_validation_result(id, refusal.acceptance, &refusal.reason)
        }
    }
}

/// Handles one stream until it ends or times out, and penalizes a peer that misuses it. A standard
/// request is answered once it has one of the `turns`.
async fn serve(components: Arc<Components>, inbound: InboundStream, turns: Option<Arc<Semaphore>>) {
    let InboundStream {
        peer,
        protocol,
        mut stream,
        ..
    } = inbound;
    let is_tree = protocol == components.tree_links.protocol;
    let exchange = async {
        let result = if let Some(method) = Method::from_protocol(&protocol, components.globals.role)
        {
            let forward = |request, responder| {
                let event = match request {
                    ChainRequest::Blocks(request) => Event::Request { request, responder },
                    ChainRequest::Ancestors { root, count } => Event::AncestorsRequest {
                        root,
                        count,
                        responder,
                    },
                };
                components.events.push(peer, event, None)
            };
            let turn = async { turns?.acquire_owned().await.ok() };
            components
                .request_server
                .serve(peer, method, &mut stream, turn, forward)
                .await
        } else if is_tree {
            let received = components.tree_links.receive(peer, &mut stream).await;
            received.map(|(message, reservation)| {
                components
                    .events
                    .push(peer, Event::Tree { peer, message }, reservation)
            })
        } else {
            components.record_sync.serve(peer, &mut stream).await
        };
        if let Err(error) = result {
            log_refusal(&components, peer, &protocol, &error);
            if error.kind() == ErrorKind::InvalidData {
                components.peers.penalize(peer, &error);
            }
        }
        stream.close().await
    };
    if tokio::time::timeout(REQUEST_TIMEOUT, exchange)
        .await
        .is_err()
    {
        let reason = "the stream timed out";
        log_refusal(&components, peer, &protocol, &reason);
        // A broken connection is closed sooner, so the sender held this stream open on purpose.
        if is_tree {
            components.peers.penalize(peer, &reason);
        }
    }
}

fn log_refusal(
    components: &Components,
    peer: PeerId,
    protocol: &StreamProtocol,
    reason: &dyn Display,
) {
    debug!(components.globals.log, "Refused a request";
        "peer" => %peer,
        "protocol" => %protocol,
        "reason" => %reason);
}
