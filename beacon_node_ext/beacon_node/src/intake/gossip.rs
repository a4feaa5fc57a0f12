//! Gossip on its way to the pools. Peers take turns, and a ban empties a peer's share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use network::{Network, PeerId, Ticket, Topic, Verdict};
use slog::debug;
use tokio::task::spawn_blocking;
use tokio::time::Instant;
use types::{Preset, Root};

use super::lane::{Credits, Lane};
use crate::Node;
use crate::pools::{Message, Refusal, Route};

/// In messages and in bytes: a slot's attestations on mainnet.
const ORDINARY: (usize, usize) = (1 << 15, 12 << 20);
const EARLY: (usize, usize) = (1 << 15, 8 << 20);
const EVIDENCE: (usize, usize) = (1 << 10, 20 << 20);
/// After evidence that is refused, its lane rests this many times as long as the check took.
const REST: u32 = 3;

struct Waiting {
    topic: Topic,
    bytes: Vec<u8>,
    ticket: Ticket,
    /// The block that it has been found to need, and until when it may wait for that.
    awaits: Option<(Root, Instant)>,
}

pub(crate) struct Lanes {
    ordinary: Lane<PeerId, Waiting>,
    /// An attestation can outrun its block, so it waits a slot for it.
    early: Lane<PeerId, Waiting>,
    /// Slashings that can cost a sum of all keys.
    evidence: Lane<PeerId, Waiting>,
}

pub(crate) struct PoolQueue(Arc<Lanes>);

impl PoolQueue {
    /// The way in, and what [`Node::fill_pools`] empties.
    pub(crate) fn new() -> (Self, Arc<Lanes>) {
        let [ordinary, early, evidence] =
            [ORDINARY, EARLY, EVIDENCE].map(|(len, bytes)| Lane::new(len, bytes));
        let lanes = Arc::new(Lanes {
            ordinary,
            early,
            evidence,
        });
        (Self(lanes.clone()), lanes)
    }

    pub(crate) fn push(&self, network: &Network, topic: Topic, bytes: &[u8], ticket: Ticket) {
        let is_costly = matches!(
            topic,
            Topic::AttesterSlashing | Topic::VoteSlashing | Topic::CrossForkSlashing
        );
        let lane = if is_costly {
            &self.0.evidence
        } else {
            &self.0.ordinary
        };
        enqueue(
            lane,
            Waiting {
                topic,
                bytes: bytes.into(),
                ticket,
                awaits: None,
            },
            network,
        );
    }
}

fn enqueue(lane: &Lane<PeerId, Waiting>, waiting: Waiting, network: &Network) {
    let bytes = waiting.bytes.len();
    for dropped in lane.push(waiting.ticket.peer, waiting, bytes, |it| it.ticket.peer) {
        network.judge(dropped.ticket, Verdict::Ignore);
    }
}

impl<P: Preset> Node<P> {
    pub(crate) async fn fill_pools(self: Arc<Self>, lanes: Arc<Lanes>) -> Result<()> {
        tokio::try_join!(self.check_ordinary(&lanes), self.check_evidence(&lanes)).map(drop)
    }

    async fn check_ordinary(&self, lanes: &Lanes) -> Result<()> {
        let mut views = self.view.clone();
        let mut credits = Credits::new();
        loop {
            let first = tokio::select! {
                biased;
                Ok(()) = views.changed() => {
                    self.release_early(lanes);
                    continue;
                }
                first = lanes.ordinary.pop() => first,
            };
            let mut messages = Vec::new();
            let mut batch = Vec::new();
            for waiting in credits.batch(first, &lanes.ordinary) {
                let Some(waiting) = self.unless_sender_banned(lanes, waiting) else {
                    continue;
                };
                match Message::decode(waiting.topic, &waiting.bytes) {
                    Ok(message) => {
                        messages.push(message);
                        batch.push(waiting);
                    }
                    Err(_) => self.network.judge(waiting.ticket, Verdict::Reject),
                }
            }
            for ((message, outcome), waiting) in self
                .admit(messages, Route::Gossip)
                .await?
                .into_iter()
                .zip(batch)
            {
                let peer = waiting.ticket.peer;
                match outcome {
                    Ok(_) => {
                        credits.reward(peer);
                        self.network.judge(waiting.ticket, Verdict::Accept);
                    }
                    Err(Refusal::UnknownBlock) if waiting.awaits.is_none() => {
                        let deadline = Instant::now() + Duration::from_millis(self.clock.slot_ms());
                        let awaits = message.block().map(|root| (root, deadline));
                        enqueue(&lanes.early, Waiting { awaits, ..waiting }, &self.network);
                    }
                    Err(refusal) => {
                        if refusal.verdict() == Verdict::Reject {
                            credits.revoke(peer);
                        }
                        self.network
                            .judge(waiting.ticket, self.note_refusal(&refusal, peer));
                    }
                }
            }
        }
    }

    /// One at a time, so that a forger is banned before the rest of its turn comes.
    async fn check_evidence(&self, lanes: &Lanes) -> Result<()> {
        loop {
            let (peer, waiting) = lanes.evidence.pop().await;
            let Some(Waiting {
                topic,
                bytes,
                ticket,
                ..
            }) = self.unless_sender_banned(lanes, waiting)
            else {
                continue;
            };
            let start = Instant::now();
            let outcome = match spawn_blocking(move || Message::decode(topic, &bytes)).await? {
                Ok(message) => self
                    .admit(vec![message], Route::Gossip)
                    .await?
                    .pop()
                    .map(|(_, outcome)| outcome),
                Err(_) => None,
            };
            let verdict = match outcome {
                Some(Ok(_)) => Verdict::Accept,
                Some(Err(refusal)) if self.note_refusal(&refusal, peer) == Verdict::Ignore => {
                    Verdict::Suspect
                }
                _ => Verdict::Reject,
            };
            self.network.judge(ticket, verdict);
            if verdict != Verdict::Accept {
                tokio::time::sleep(start.elapsed() * REST).await;
            }
        }
    }

    /// Those whose block has come get another turn, and those that have waited long enough are dropped.
    fn release_early(&self, lanes: &Lanes) {
        let view = self.view();
        let now = Instant::now();
        for (_, waiting) in Vec::from_iter(std::iter::from_fn(|| lanes.early.try_pop())) {
            match waiting.awaits {
                Some((root, _)) if view.tree.get(&root).is_some() => {
                    enqueue(&lanes.ordinary, waiting, &self.network)
                }
                Some((_, deadline)) if now < deadline => {
                    enqueue(&lanes.early, waiting, &self.network)
                }
                _ => self.network.judge(waiting.ticket, Verdict::Ignore),
            }
        }
    }

    /// `None` if the sender is banned, whose other messages are then dropped too.
    fn unless_sender_banned(&self, lanes: &Lanes, waiting: Waiting) -> Option<Waiting> {
        let peer = waiting.ticket.peer;
        if !self.network.is_banned(peer) {
            return Some(waiting);
        }
        let others = [&lanes.ordinary, &lanes.early, &lanes.evidence].map(|lane| lane.remove(peer));
        for dropped in others.into_iter().flatten().chain([waiting]) {
            self.network.judge(dropped.ticket, Verdict::Ignore);
        }
        None
    }

    fn note_refusal(&self, refusal: &Refusal, peer: PeerId) -> Verdict {
        if *refusal != Refusal::Known {
            debug!(self.log, "Refused a message"; "peer" => %peer, "reason" => %refusal);
        }
        refusal.verdict()
    }
}
