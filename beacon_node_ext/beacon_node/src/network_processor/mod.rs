//! Routes the network's events to the tasks that handle them.
//!
//! Each kind of message has its own bounded queue, so that a flood of one cannot crowd out another,
//! and each queue serves peers in round-robin order. Every refusal of a gossip message is logged
//! at debug level with its peer and reason.

mod blocks;
mod pool_messages;
mod reports;
mod work_queue;

use std::sync::Arc;

use anyhow::{Result, bail};
use environment::FairQueue;
use network::{Event, MessageAcceptance, MessageId, Network, PeerId, Topic, try_spawn};
use slog::debug;
use ssz::DecodeError;
use tokio::sync::{Semaphore, mpsc};
use types::Preset;

use self::pool_messages::PoolQueues;
use crate::Node;

/// The most status exchanges with newly dialled peers that run at once. More are skipped.
const MAX_HANDSHAKES: usize = 64;
/// The most block requests that are served at once: as many as the network admits.
const MAX_REQUESTS: usize = 256;
/// The most blocks that wait for gossip verification: room for one from every peer.
const BLOCK_QUEUE: usize = 1024;
/// The most reports that wait: two slots' worth, at the widest fanout.
const REPORT_QUEUE: usize = 8192;

const QUEUE_FULL: &str = "its queue is full";
const SENDER_BANNED: &str = "its sender is banned";

/// Undecoded gossip messages, by sender.
type GossipQueue = FairQueue<PeerId, (Vec<u8>, MessageId)>;

fn ignore(network: &Network, id: MessageId, reason: &str) {
    network.refuse_message(id, MessageAcceptance::Ignore, reason);
}

fn reject_undecodable(network: &Network, id: MessageId, error: &DecodeError) {
    let reason = format_args!("its SSZ is malformed: {error:?}");
    network.refuse_message(id, MessageAcceptance::Reject, reason);
}

impl<P: Preset> Node<P> {
    /// Dispatches events and runs the queues' consumers. Returns only if one of them fails.
    pub(crate) async fn process_network_events(
        self: Arc<Self>,
        mut events: mpsc::Receiver<Event>,
    ) -> Result<()> {
        let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        let blocks = GossipQueue::new(BLOCK_QUEUE);
        let heavy_blocks = GossipQueue::new(BLOCK_QUEUE);
        let reports = GossipQueue::new(REPORT_QUEUE);
        let pool_queues = PoolQueues::new();
        let dispatch = async {
            while let Some(event) = events.recv().await {
                let node = self.clone();
                match event {
                    Event::Gossip {
                        topic,
                        bytes,
                        ticket: id,
                    } => match topic {
                        Topic::Block => self.enqueue(&blocks, bytes, id),
                        _ if self.is_syncing() => ignore(&self.network, id, "the node is syncing"),
                        Topic::Report => self.enqueue(&reports, bytes, id),
                        _ => pool_queues.push(&self.network, topic, &bytes, id),
                    },
                    // The network has verified the change, and admits one for each validator in an
                    // epoch, so these need no queue.
                    Event::RegionChange(change) => {
                        let view = self.view();
                        tokio::spawn(async move {
                            node.votes
                                .call(move |pool| pool.on_region_change(&view, *change))
                                .await
                        });
                    }
                    Event::Request { request, responder } => {
                        let job = async move { node.serve_blocks(request, responder).await };
                        if !try_spawn(&requests, job) {
                            debug!(self.log, "Refused a request for blocks";
                                "reason" => "too many are being served");
                        }
                    }
                    Event::AncestorsRequest {
                        root,
                        count,
                        responder,
                    } => {
                        let job = async move { node.serve_ancestors(root, count, responder).await };
                        if !try_spawn(&requests, job) {
                            debug!(self.log, "Refused a request for blocks";
                                "reason" => "too many are being served");
                        }
                    }
                    Event::Dialled(peer) => {
                        let job = async move { node.on_peer_dialled(peer).await };
                        if !try_spawn(&handshakes, job) {
                            debug!(self.log, "Skipped a status exchange";
                                "peer" => %peer, "reason" => "too many are running");
                        }
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            () = dispatch => bail!("the network task has stopped"),
            result = self.process_blocks(&blocks, Some(&heavy_blocks)) => result,
            result = self.process_blocks(&heavy_blocks, None) => result,
            result = self.process_reports(&reports) => result,
            result = self.process_pool_messages(&pool_queues) => result,
        }
    }

    fn enqueue(&self, queue: &GossipQueue, bytes: Vec<u8>, id: MessageId) {
        if let Some((_, dropped)) = queue.push(id.peer, (bytes, id)) {
            ignore(&self.network, dropped, QUEUE_FULL);
        }
    }

    /// Returns the message, unless its sender is banned. Then all of its messages are dropped.
    fn unless_banned(
        &self,
        queue: &GossipQueue,
        next: (PeerId, (Vec<u8>, MessageId)),
    ) -> Option<(Vec<u8>, MessageId)> {
        let (peer, message) = next;
        if !self.network.is_banned(peer) {
            return Some(message);
        }
        for (_, id) in queue.remove(peer).into_iter().chain([message]) {
            ignore(&self.network, id, SENDER_BANNED);
        }
        None
    }
}
