//! Queues gossip for the message pools, and reports each validation result. Peers are served in
//! round-robin order, and a ban drops all of a peer's queued messages.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use network::{MessageAcceptance, MessageId, Network, PeerId, Topic};
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use types::{Preset, Root};

use super::work_queue::{BatchShares, WorkQueue};
use super::{QUEUE_FULL, SENDER_BANNED, ignore, reject_undecodable};
use crate::Node;
use crate::gossip_verification::{MessageError, PoolMessage};
use crate::pools::PublishRoute;

/// Room for a slot's attestations on mainnet.
const MAX_MESSAGES: usize = 1 << 15;
const MAX_ORDINARY_BYTES: usize = 12 << 20;
const MAX_REPROCESS_BYTES: usize = 8 << 20;
const MAX_SLASHINGS: usize = 1 << 10;
const MAX_SLASHING_BYTES: usize = 20 << 20;
/// After a slashing is refused, its queue pauses this many times as long as the check took.
const BACKOFF_FACTOR: u32 = 3;

struct QueuedMessage {
    topic: Topic,
    bytes: Vec<u8>,
    id: MessageId,
    /// The unknown block that it refers to, and the deadline for that block to arrive.
    awaits: Option<(Root, Instant)>,
}

/// The gossip that waits for pool admission.
pub(super) struct PoolQueues {
    ordinary: WorkQueue<PeerId, QueuedMessage>,
    /// Attestations that arrived before their block. They wait up to a slot for it.
    reprocess: WorkQueue<PeerId, QueuedMessage>,
    /// The slashings whose verification can take a sum of all public keys.
    slashings: WorkQueue<PeerId, QueuedMessage>,
}

impl PoolQueues {
    pub(super) fn new() -> Self {
        Self {
            ordinary: WorkQueue::new(MAX_MESSAGES, MAX_ORDINARY_BYTES),
            reprocess: WorkQueue::new(MAX_MESSAGES, MAX_REPROCESS_BYTES),
            slashings: WorkQueue::new(MAX_SLASHINGS, MAX_SLASHING_BYTES),
        }
    }

    /// Queues a message from gossip.
    pub(super) fn push(&self, network: &Network, topic: Topic, bytes: &[u8], id: MessageId) {
        let is_costly = matches!(
            topic,
            Topic::AttesterSlashing | Topic::VoteSlashing | Topic::CrossForkSlashing
        );
        let queue = if is_costly {
            &self.slashings
        } else {
            &self.ordinary
        };
        enqueue(
            queue,
            QueuedMessage {
                topic,
                bytes: bytes.into(),
                id,
                awaits: None,
            },
            network,
        );
    }
}

fn enqueue(queue: &WorkQueue<PeerId, QueuedMessage>, queued: QueuedMessage, network: &Network) {
    let bytes = queued.bytes.len();
    for dropped in queue.push(queued.id.peer, queued, bytes, |it| it.id.peer) {
        ignore(network, dropped.id, QUEUE_FULL);
    }
}

impl<P: Preset> Node<P> {
    /// Empties the queues into the pools. Returns only on failure.
    pub(super) async fn process_pool_messages(&self, queues: &PoolQueues) -> Result<()> {
        tokio::try_join!(
            self.process_ordinary(queues),
            self.process_slashings(queues)
        )
        .map(drop)
    }

    async fn process_ordinary(&self, queues: &PoolQueues) -> Result<()> {
        let mut views = self.view.clone();
        let mut shares = BatchShares::new();
        loop {
            let first = tokio::select! {
                biased;
                Ok(()) = views.changed() => {
                    self.requeue_waiting(queues);
                    continue;
                }
                first = queues.ordinary.pop() => first,
            };
            let mut messages = Vec::new();
            let mut batch = Vec::new();
            for queued in shares.batch(first, &queues.ordinary) {
                let Some(queued) = self.unless_sender_banned(queues, queued) else {
                    continue;
                };
                match PoolMessage::decode(queued.topic, &queued.bytes) {
                    Ok(message) => {
                        messages.push(message);
                        batch.push(queued);
                    }
                    Err(error) => reject_undecodable(&self.network, queued.id, &error),
                }
            }
            let results = self.admit(messages, PublishRoute::Gossip).await?;
            for ((message, outcome), queued) in results.into_iter().zip(batch) {
                let peer = queued.id.peer;
                match outcome {
                    Ok(_) => {
                        shares.reward(peer);
                        self.network
                            .report_validation_result(queued.id, MessageAcceptance::Accept);
                    }
                    Err(MessageError::UnknownBlock) if queued.awaits.is_none() => {
                        let deadline = Instant::now() + Duration::from_millis(self.clock.slot_ms());
                        let awaits = message.block().map(|root| (root, deadline));
                        enqueue(
                            &queues.reprocess,
                            QueuedMessage { awaits, ..queued },
                            &self.network,
                        );
                    }
                    Err(error) => {
                        if error.is_offence() {
                            shares.revoke(peer);
                        }
                        // It has cost a signature check, and an IGNORE carries no penalty.
                        if error == MessageError::ForgedRepeat {
                            self.network.penalize_for(peer, &error);
                        }
                        self.network
                            .refuse_message(queued.id, error.acceptance(), &error);
                    }
                }
            }
        }
    }

    /// Verifies one slashing at a time, so that a forger is banned before its next one is looked
    /// at.
    async fn process_slashings(&self, queues: &PoolQueues) -> Result<()> {
        loop {
            let (_, queued) = queues.slashings.pop().await;
            let Some(queued) = self.unless_sender_banned(queues, queued) else {
                continue;
            };
            let start = Instant::now();
            if !self.process_slashing(queued).await? {
                tokio::time::sleep(start.elapsed() * BACKOFF_FACTOR).await;
            }
        }
    }

    /// Returns whether the slashing was accepted.
    async fn process_slashing(&self, queued: QueuedMessage) -> Result<bool> {
        let QueuedMessage {
            topic, bytes, id, ..
        } = queued;
        let message = match spawn_blocking(move || PoolMessage::decode(topic, &bytes)).await? {
            Ok(message) => message,
            Err(error) => {
                reject_undecodable(&self.network, id, &error);
                return Ok(false);
            }
        };
        let mut results = self.admit(vec![message], PublishRoute::Gossip).await?;
        let (_, outcome) = results.pop().context("a message has no result")?;
        let Err(error) = outcome else {
            self.network
                .report_validation_result(id, MessageAcceptance::Accept);
            return Ok(true);
        };
        // Even an ignored slashing is costly to check, so a flood of them counts against the peer.
        let acceptance = match error.acceptance() {
            MessageAcceptance::Ignore => MessageAcceptance::Suspect,
            other => other,
        };
        self.network.refuse_message(id, acceptance, &error);
        Ok(false)
    }

    /// Requeues the attestations whose block has been imported or has failed, and drops those past
    /// their deadline.
    fn requeue_waiting(&self, queues: &PoolQueues) {
        let view = self.view();
        let now = Instant::now();
        let mut settled = HashMap::new();
        let mut is_settled = |root| {
            *settled.entry(root).or_insert_with(|| {
                view.tree.get(&root).is_some() || self.imports.verifier.has_failed(root)
            })
        };
        for (_, queued) in Vec::from_iter(std::iter::from_fn(|| queues.reprocess.try_pop())) {
            match queued.awaits {
                Some((root, _)) if is_settled(root) => {
                    enqueue(&queues.ordinary, queued, &self.network)
                }
                Some((_, deadline)) if now < deadline => {
                    enqueue(&queues.reprocess, queued, &self.network)
                }
                _ => ignore(&self.network, queued.id, "its block did not arrive in time"),
            }
        }
    }

    /// Returns the message, unless its sender is banned. Then all of its messages are dropped.
    fn unless_sender_banned(
        &self,
        queues: &PoolQueues,
        queued: QueuedMessage,
    ) -> Option<QueuedMessage> {
        let peer = queued.id.peer;
        if !self.network.is_banned(peer) {
            return Some(queued);
        }
        let others = [&queues.ordinary, &queues.reprocess, &queues.slashings]
            .map(|queue| queue.remove(peer));
        for dropped in others.into_iter().flatten().chain([queued]) {
            ignore(&self.network, dropped.id, SENDER_BANNED);
        }
        None
    }
}
