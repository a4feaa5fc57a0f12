//! Gossip on its way to the pools. Peers take turns, and a ban empties a peer's share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use network::{Network, PeerId, Ticket, Topic, Verdict};
use slog::debug;
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use types::{Preset, Root};

use super::work_queue::{BatchShares, WorkQueue};
use crate::Node;
use crate::gossip_verification::{MessageError, PoolMessage};
use crate::pools::PublishRoute;

/// In messages and in bytes: a slot's attestations on mainnet.
const ORDINARY: (usize, usize) = (1 << 15, 12 << 20);
const EARLY: (usize, usize) = (1 << 15, 8 << 20);
const EVIDENCE: (usize, usize) = (1 << 10, 20 << 20);
/// After evidence that is refused, its lane rests this many times as long as the check took.
const BACKOFF_FACTOR: u32 = 3;

struct QueuedMessage {
    topic: Topic,
    bytes: Vec<u8>,
    ticket: Ticket,
    /// The block that it has been found to need, and until when it may wait for that.
    awaits: Option<(Root, Instant)>,
}

pub(crate) struct PoolQueues {
    ordinary: WorkQueue<PeerId, QueuedMessage>,
    /// An attestation can outrun its block, so it waits a slot for it.
    early: WorkQueue<PeerId, QueuedMessage>,
    /// Slashings that can cost a sum of all keys.
    evidence: WorkQueue<PeerId, QueuedMessage>,
}

pub(crate) struct PoolQueueSender(Arc<PoolQueues>);

impl PoolQueueSender {
    /// The way in, and what [`Node::fill_pools`] empties.
    pub(crate) fn new() -> (Self, Arc<PoolQueues>) {
        let [ordinary, early, evidence] =
            [ORDINARY, EARLY, EVIDENCE].map(|(len, bytes)| WorkQueue::new(len, bytes));
        let queues = Arc::new(PoolQueues {
            ordinary,
            early,
            evidence,
        });
        (Self(queues.clone()), queues)
    }

    pub(crate) fn push(&self, network: &Network, topic: Topic, bytes: &[u8], ticket: Ticket) {
        let is_costly = matches!(
            topic,
            Topic::AttesterSlashing | Topic::VoteSlashing | Topic::CrossForkSlashing
        );
        let queue = if is_costly {
            &self.0.evidence
        } else {
            &self.0.ordinary
        };
        enqueue(
            queue,
            QueuedMessage {
                topic,
                bytes: bytes.into(),
                ticket,
                awaits: None,
            },
            network,
        );
    }
}

fn enqueue(queue: &WorkQueue<PeerId, QueuedMessage>, queued: QueuedMessage, network: &Network) {
    let bytes = queued.bytes.len();
    for dropped in queue.push(queued.ticket.peer, queued, bytes, |it| it.ticket.peer) {
        network.judge(dropped.ticket, Verdict::Ignore);
    }
}

impl<P: Preset> Node<P> {
    pub(crate) async fn process_pool_messages(
        self: Arc<Self>,
        queues: Arc<PoolQueues>,
    ) -> Result<()> {
        tokio::try_join!(self.check_ordinary(&queues), self.check_evidence(&queues)).map(drop)
    }

    async fn check_ordinary(&self, queues: &PoolQueues) -> Result<()> {
        let mut views = self.view.clone();
        let mut shares = BatchShares::new();
        loop {
            let first = tokio::select! {
                biased;
                Ok(()) = views.changed() => {
                    self.release_early(queues);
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
                    Err(_) => self.network.judge(queued.ticket, Verdict::Reject),
                }
            }
            for ((message, outcome), queued) in self
                .admit(messages, PublishRoute::Gossip)
                .await?
                .into_iter()
                .zip(batch)
            {
                let peer = queued.ticket.peer;
                match outcome {
                    Ok(_) => {
                        shares.reward(peer);
                        self.network.judge(queued.ticket, Verdict::Accept);
                    }
                    Err(MessageError::UnknownBlock) if queued.awaits.is_none() => {
                        let deadline = Instant::now() + Duration::from_millis(self.clock.slot_ms());
                        let awaits = message.block().map(|root| (root, deadline));
                        enqueue(
                            &queues.early,
                            QueuedMessage { awaits, ..queued },
                            &self.network,
                        );
                    }
                    Err(error) => {
                        if error.acceptance() == Verdict::Reject {
                            shares.revoke(peer);
                        }
                        self.network
                            .judge(queued.ticket, self.note_refusal(&error, peer));
                    }
                }
            }
        }
    }

    /// One at a time, so that a forger is banned before the rest of its turn comes.
    async fn check_evidence(&self, queues: &PoolQueues) -> Result<()> {
        loop {
            let (peer, queued) = queues.evidence.pop().await;
            let Some(QueuedMessage {
                topic,
                bytes,
                ticket,
                ..
            }) = self.unless_sender_banned(queues, queued)
            else {
                continue;
            };
            let start = Instant::now();
            let outcome = match spawn_blocking(move || PoolMessage::decode(topic, &bytes)).await? {
                Ok(message) => self
                    .admit(vec![message], PublishRoute::Gossip)
                    .await?
                    .pop()
                    .map(|(_, outcome)| outcome),
                Err(_) => None,
            };
            let verdict = match outcome {
                Some(Ok(_)) => Verdict::Accept,
                Some(Err(error)) if self.note_refusal(&error, peer) == Verdict::Ignore => {
                    Verdict::Suspect
                }
                _ => Verdict::Reject,
            };
            self.network.judge(ticket, verdict);
            if verdict != Verdict::Accept {
                tokio::time::sleep(start.elapsed() * BACKOFF_FACTOR).await;
            }
        }
    }

    /// Those whose block has come get another turn, and those that have waited long enough are
    /// dropped.
    fn release_early(&self, queues: &PoolQueues) {
        let view = self.view();
        let now = Instant::now();
        for (_, queued) in Vec::from_iter(std::iter::from_fn(|| queues.early.try_pop())) {
            match queued.awaits {
                Some((root, _)) if view.tree.get(&root).is_some() => {
                    enqueue(&queues.ordinary, queued, &self.network)
                }
                Some((_, deadline)) if now < deadline => {
                    enqueue(&queues.early, queued, &self.network)
                }
                _ => self.network.judge(queued.ticket, Verdict::Ignore),
            }
        }
    }

    /// `None` if the sender is banned, whose other messages are then dropped too.
    fn unless_sender_banned(
        &self,
        queues: &PoolQueues,
        queued: QueuedMessage,
    ) -> Option<QueuedMessage> {
        let peer = queued.ticket.peer;
        if !self.network.is_banned(peer) {
            return Some(queued);
        }
        let others =
            [&queues.ordinary, &queues.early, &queues.evidence].map(|queue| queue.remove(peer));
        for dropped in others.into_iter().flatten().chain([queued]) {
            self.network.judge(dropped.ticket, Verdict::Ignore);
        }
        None
    }

    fn note_refusal(&self, error: &MessageError, peer: PeerId) -> Verdict {
        if *error != MessageError::AlreadyKnown {
            debug!(self.log, "Refused a message"; "peer" => %peer, "reason" => %error);
        }
        error.acceptance()
    }
}
