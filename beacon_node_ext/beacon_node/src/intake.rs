//! The ways into the pools: from gossip, from the API, and from this node's search for offenders.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use api::server::ApiError;
use environment::Pipeline;
use network::{Network, Ticket, Topic, Verdict};
use slog::{debug, warn};
use tokio::sync::mpsc;
use tokio::time::Instant;
use types::{Preset, Slot};

use crate::Node;
use crate::pools::{Context, Message, Refusal, Route};

/// Gossip that waits for the pools, and as much again that waits for its block. More is not passed on.
const POOL_QUEUE: usize = 1 << 15;
/// Messages whose signatures are checked together. A block that is being built waits for one batch.
const BATCH: usize = 256;

/// Gossip on its way to the pools.
pub(crate) struct PoolQueue<P: Preset>(mpsc::Sender<(Message<P>, Ticket)>);

impl<P: Preset> PoolQueue<P> {
    pub(crate) fn new() -> (Self, mpsc::Receiver<(Message<P>, Ticket)>) {
        let (sender, receiver) = mpsc::channel(POOL_QUEUE);
        (Self(sender), receiver)
    }

    pub(crate) fn push(&self, network: &Network, topic: Topic, bytes: &[u8], ticket: Ticket) {
        match Message::decode(topic, bytes) {
            Ok(message) => _ = self.0.try_send((message, ticket)),
            Err(_) => network.judge(ticket, Verdict::Reject),
        }
    }
}

impl<P: Preset> Node<P> {
    async fn admit(
        &self,
        messages: Vec<Message<P>>,
        route: Route,
    ) -> Result<Vec<(Message<P>, Result<Vec<Topic>, Refusal>)>> {
        let context = Context {
            view: self.view(),
            now: self.clock.now_within(self.testnet.config.maximum_gossip_clock_disparity),
        };
        let judge = move |pools: &mut crate::pools::Pools<P>| {
            let outcomes = pools.admit(&messages, route, &context);
            messages.into_iter().zip(outcomes).collect::<Vec<_>>()
        };
        let judged = self.pools.call(judge).await?;
        if route == Route::Gossip && self.pool_events.receiver_count() > 0 {
            let events = judged
                .iter()
                .filter(|(_, outcome)| outcome.is_ok())
                .filter_map(|(message, _)| message.event());
            events.for_each(|event| _ = self.pool_events.send(event));
        }
        Ok(judged)
    }

    /// An attestation can outrun its block, so it waits a slot for it.
    pub(crate) async fn fill_pools(
        self: Arc<Self>,
        mut queue: mpsc::Receiver<(Message<P>, Ticket)>,
    ) -> Result<()> {
        let (mut views, mut early) = (self.view.clone(), Vec::<(Message<P>, Ticket, Instant)>::new());
        loop {
            let mut new = Vec::new();
            let mut waiting = tokio::select! {
                1.. = queue.recv_many(&mut new, BATCH) => Vec::new(),
                Ok(()) = views.changed(), if !early.is_empty() => std::mem::take(&mut early),
                else => anyhow::bail!("the network task has stopped"),
            };
            let deadline = Instant::now() + Duration::from_millis(self.clock.slot_ms());
            waiting.extend(new.into_iter().map(|(message, ticket)| (message, ticket, deadline)));
            while !waiting.is_empty() {
                // Duties get their turn after each costly message, and a sender that it exposes gets no more.
                let is_costly = |(message, ..): &(Message<P>, _, _)| matches!(message, Message::Operation(it) if it.is_costly());
                let len = waiting
                    .iter()
                    .take(BATCH)
                    .position(is_costly)
                    .map_or(waiting.len().min(BATCH), |place| place + 1);
                let batch =
                    waiting.drain(..len).filter(|(_, ticket, _)| !self.network.is_banned(ticket.peer));
                let (messages, tickets): (_, Vec<_>) =
                    batch.map(|(message, ticket, deadline)| (message, (ticket, deadline))).unzip();
                for ((message, outcome), (ticket, deadline)) in
                    self.admit(messages, Route::Gossip).await?.into_iter().zip(tickets)
                {
                    match outcome {
                        Ok(_) => self.network.judge(ticket, Verdict::Accept),
                        Err(Refusal::UnknownBlock)
                            if Instant::now() < deadline && early.len() < POOL_QUEUE =>
                        {
                            early.push((message, ticket, deadline))
                        }
                        Err(refusal) => {
                            if refusal != Refusal::Known {
                                debug!(self.log, "Refused a message"; "peer" => %ticket.peer, "reason" => %refusal);
                            }
                            self.network.judge(ticket, refusal.verdict());
                        }
                    }
                }
            }
        }
    }

    /// Once a slot, when the reports of the slot before have stopped coming.
    pub(crate) async fn watch_for_offenders(&self) -> Result<()> {
        let mut next = self.clock.now();
        loop {
            next = self.clock.next_to_prepare(next).await;
            let (slot, head): (Slot, _) = (next.saturating_sub(2), self.view().head_state.clone());
            let seen = self.take_seen(slot).await?;
            let evidence = self.pools.call(move |pools| pools.find_offences(&seen.votes, &head)).await?;
            if !evidence.is_empty() {
                warn!(self.log, "Found slashable votes"; "slot" => %slot, "slashings" => evidence.len());
                self.denounce(evidence).await?;
            }
        }
    }

    /// Pools and publishes evidence that this node has found. It leaves from the node's own address: an offender
    /// can show each node a different offence, and would learn the node's gateway if that published it.
    pub(crate) async fn denounce(&self, evidence: Vec<Message<P>>) -> Result<()> {
        for (message, outcome) in self.admit(evidence, Route::Gossip).await? {
            for topic in outcome.unwrap_or_default() {
                self.network.publish(topic, message.encode());
            }
        }
        Ok(())
    }

    /// Checks messages from the API and sends them on. Returns the place and the fault of each that is refused.
    pub(crate) async fn submit(&self, messages: Vec<Message<P>>) -> Result<Vec<(usize, Refusal)>, ApiError> {
        let route = match self.testnet.pipeline(self.clock.now()) {
            Pipeline::Committees => Route::Gossip,
            // One from Fulu's last slots can still go in a block.
            Pipeline::Tree
                if matches!(messages.first(), Some(Message::Attestation(..) | Message::Aggregate(_))) =>
            {
                Route::Gossip
            }
            Pipeline::Tree => Route::Gateway,
        };
        let no_gateway =
            "after the fork this leaves through a gateway, and the node has no --gateway-token-file";
        let gateway = (route == Route::Gateway).then(|| self.gateway.as_ref().context(no_gateway)?.client());
        let gateway = gateway.transpose().map_err(|error| ApiError::unavailable(format!("{error:#}")))?;
        let mut refused = Vec::new();
        for (batch, first) in messages.chunks(BATCH).zip((0..).step_by(BATCH)) {
            for ((message, outcome), place) in self.admit(batch.into(), route).await?.into_iter().zip(first..)
            {
                let topics = outcome.unwrap_or_else(|refusal| {
                    refused.extend(Some((place, refusal)).filter(|(_, refusal)| *refusal != Refusal::Known));
                    Vec::new()
                });
                for topic in topics {
                    match &gateway {
                        None => self.network.publish(topic, message.encode()),
                        Some(gateway) => {
                            gateway.gossip(&topic.to_string(), message.encode()).await.map_err(|error| {
                                ApiError::unavailable(format!("the gateway did not publish it, though it may go in a block of this node's: {error}"))
                            })?
                        }
                    }
                }
            }
        }
        Ok(refused)
    }
}
