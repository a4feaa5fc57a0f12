//! What comes in from the network.

mod pool_messages;
mod work_queue;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use api::ReportSummary;
use environment::FairQueue;
use network::{Event, PeerId, SignedReport, Ticket, Topic, Verdict, spawn_if_room};
use slog::{debug, error, warn};
use ssz::Decode;
use tokio::sync::{Mutex, Semaphore, mpsc};
use types::{Preset, SignedBeaconBlock, Slot};

use self::pool_messages::PoolQueueSender;
use crate::Node;
use crate::chain::{
    AuthenticatedBlock, BlockSource, DecodedBlock, ImportError, VERIFICATION_BUDGET,
};
use crate::sync::SyncTarget;

/// Blocks of past slots, and greetings of peers, that are in hand at once, of each kind. More are
/// dropped.
const IN_FLIGHT: usize = 64;
/// As many as the network lets in.
const REQUESTS: usize = 256;
/// Blocks that wait for their first check: room for one from every peer.
const BLOCK_QUEUE: usize = 1024;
/// Reports that wait their turn: two slots' worth, at the widest fanout.
const REPORT_QUEUE: usize = 8192;
/// Reports that may be ahead of a proposer's or a voter's request in the pool's queue.
const REPORTS_AT_ONCE: usize = 16;

type Queue = FairQueue<PeerId, (Vec<u8>, Ticket)>;

impl<P: Preset> Node<P> {
    /// Each kind of message has its own queue, so that a flood of one cannot crowd out another.
    pub(crate) async fn process_network_events(
        self: Arc<Self>,
        mut events: mpsc::Receiver<Event>,
    ) -> Result<()> {
        let [requests, handshakes] =
            [REQUESTS, IN_FLIGHT].map(|size| Arc::new(Semaphore::new(size)));
        let [blocks, heavy_blocks, reports] =
            [BLOCK_QUEUE, BLOCK_QUEUE, REPORT_QUEUE].map(Queue::new);
        let (for_pools, pool_queue) = PoolQueueSender::new();
        let dispatch = async {
            while let Some(event) = events.recv().await {
                let node = self.clone();
                match event {
                    Event::Gossip {
                        topic: Topic::Block,
                        bytes,
                        ticket,
                    } => self.enqueue(&blocks, bytes, ticket),
                    Event::Gossip { ticket, .. } if self.is_syncing() => {
                        self.network.judge(ticket, Verdict::Ignore)
                    }
                    Event::Gossip {
                        topic: Topic::Report,
                        bytes,
                        ticket,
                    } => self.enqueue(&reports, bytes, ticket),
                    Event::Gossip {
                        topic,
                        bytes,
                        ticket,
                    } => for_pools.push(&self.network, topic, &bytes, ticket),
                    // These have been verified, and a validator gets one through in an epoch.
                    Event::RegionChange(change) => {
                        let view = self.view();
                        tokio::spawn(async move {
                            node.votes
                                .call(move |pool| pool.on_region_change(&view, *change))
                                .await
                        });
                    }
                    Event::Request { request, responder } => spawn_if_room(&requests, async move {
                        node.serve_blocks(request, responder).await
                    }),
                    Event::Dialled(peer) => {
                        spawn_if_room(&handshakes, async move { node.on_peer_dialled(peer).await })
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            () = dispatch => bail!("the network task has stopped"),
            result = self.check_blocks(&blocks, Some(&heavy_blocks)) => result,
            result = self.check_blocks(&heavy_blocks, None) => result,
            result = self.check_reports(&reports) => result,
            result = self.clone().process_pool_messages(pool_queue) => result,
        }
    }

    fn enqueue(&self, queue: &Queue, bytes: Vec<u8>, ticket: Ticket) {
        if let Some((_, dropped)) = queue.push(ticket.peer, (bytes, ticket)) {
            self.network.judge(dropped, Verdict::Ignore);
        }
    }

    /// `None` if the sender is banned, whose other messages are then dropped too.
    fn unless_banned(
        &self,
        queue: &Queue,
        next: (PeerId, (Vec<u8>, Ticket)),
    ) -> Option<(Vec<u8>, Ticket)> {
        let (peer, message) = next;
        if !self.network.is_banned(peer) {
            return Some(message);
        }
        for (_, ticket) in queue.remove(peer).into_iter().chain([message]) {
            self.network.judge(ticket, Verdict::Ignore);
        }
        None
    }

    async fn check_reports(&self, queue: &Queue) -> Result<()> {
        loop {
            let next =
                std::iter::once(queue.pop().await).chain(std::iter::from_fn(|| queue.try_pop()));
            let mut reports = Vec::new();
            let mut tickets = Vec::new();
            for (bytes, ticket) in next
                .take(REPORTS_AT_ONCE)
                .filter_map(|next| self.unless_banned(queue, next))
            {
                let Ok(signed) = SignedReport::from_ssz_bytes(&bytes) else {
                    self.network.judge(ticket, Verdict::Reject);
                    continue;
                };
                let slot = signed.report.slot;
                let summary = ReportSummary {
                    at_ms: self.clock.ms_into(slot),
                    ..ReportSummary::of(&signed.report)
                };
                tickets.push((ticket, slot, summary));
                reports.push(signed);
            }
            let view = self.view();
            let directory = self.network.directory();
            let now = self.clock.now();
            let verdicts = self.votes.call(move |pool| {
                Vec::from_iter(
                    reports
                        .into_iter()
                        .map(|signed| pool.on_report(&view, signed, &directory, now)),
                )
            });
            for (verdict, (ticket, slot, summary)) in verdicts.await?.into_iter().zip(tickets) {
                match &verdict {
                    Ok(Verdict::Accept) => self.received_reports.add(slot, summary),
                    Err(error) => {
                        warn!(self.log, "Could not judge a report"; "error" => format!("{error:#}"))
                    }
                    Ok(_) => {}
                }
                self.network
                    .judge(ticket, verdict.unwrap_or(Verdict::Ignore));
            }
        }
    }

    /// Checks one block at a time, so that a forger is banned before the rest of its turn comes.
    /// Those that pass are executed beside that. Those that take long to hash are moved to `heavy`.
    async fn check_blocks(self: &Arc<Self>, queue: &Queue, heavy: Option<&Queue>) -> Result<()> {
        let backlog_permits = Arc::new(Semaphore::new(IN_FLIGHT));
        let backlog_lock = Arc::new(Mutex::new(()));
        let mut budget = HashMap::new();
        let mut doubts_slot = Slot(0);
        loop {
            let Some((bytes, ticket)) = self.unless_banned(queue, queue.pop().await) else {
                continue;
            };
            let parse = move || (SignedBeaconBlock::from_ssz_bytes(&bytes), bytes);
            let (Ok(block), bytes) = tokio::task::spawn_blocking(parse).await? else {
                self.network.judge(ticket, Verdict::Reject);
                continue;
            };
            let block = DecodedBlock::new(Arc::new(block));
            if let Some(heavy) = heavy.filter(|_| block.is_heavy()) {
                self.enqueue(heavy, bytes, ticket);
                continue;
            }
            let slot = block.message.slot;
            let now = self.clock.now();
            let peer = ticket.peer;
            if std::mem::replace(&mut doubts_slot, now) != now {
                budget.clear();
            }
            let budget = budget.entry(peer).or_insert(VERIFICATION_BUDGET);
            let node = self.clone();
            let backlog_lock = backlog_lock.clone();
            match self
                .verify_block_for_gossip(block.clone(), BlockSource::Gossip, budget)
                .await
            {
                // A branch has one of these in a slot.
                Ok(signed @ AuthenticatedBlock::GossipVerified(_)) if slot >= now => {
                    tokio::spawn(async move { node.on_signed_block(signed, slot, ticket).await });
                }
                // A proposer can save these up, so they take turns and the slot's own block does
                // not wait for them.
                Ok(signed) => spawn_if_room(&backlog_permits, async move {
                    let _guard = backlog_lock.lock().await;
                    if node.network.is_banned(peer) {
                        return node.network.judge(ticket, Verdict::Ignore);
                    }
                    node.on_signed_block(signed, slot, ticket).await
                }),
                Err(reason) => {
                    if matches!(
                        reason,
                        ImportError::Position(fork_choice::Error::UnknownParent(_))
                    ) {
                        self.sync.add_target(peer, SyncTarget::Orphan(block));
                    }
                    self.network
                        .judge(ticket, self.on_block_error(&reason, slot, peer));
                }
            }
        }
    }

    async fn on_signed_block(&self, signed: AuthenticatedBlock<P>, slot: Slot, ticket: Ticket) {
        let peer = ticket.peer;
        let mut ticket = Some(ticket);
        let propagate = || {
            if let Some(ticket) = ticket.take() {
                self.network.judge(ticket, Verdict::Accept);
            }
        };
        match self.import_gossip_block(signed, propagate).await {
            Ok(()) => self.sync.note_delivery(peer),
            Err(reason) => {
                let verdict = self.on_block_error(&reason, slot, peer);
                if let Some(ticket) = ticket {
                    self.network.judge(ticket, verdict);
                }
            }
        }
    }

    /// Logs why a gossiped block is not imported.
    fn on_block_error(&self, reason: &ImportError, slot: Slot, peer: PeerId) -> Verdict {
        match reason {
            ImportError::Internal(_) | ImportError::Engine(_) => {
                error!(self.log, "Could not import a block"; "slot" => %slot, "error" => %reason);
                Verdict::Ignore
            }
            ImportError::Invalid(_) | ImportError::Payload(_) => {
                warn!(self.log, "Refused an invalid block"; "slot" => %slot, "peer" => %peer, "reason" => %reason);
                Verdict::Reject
            }
            _ => {
                debug!(self.log, "Ignored a block"; "slot" => %slot, "reason" => %reason);
                if matches!(reason, ImportError::Known) {
                    Verdict::Ignore
                } else {
                    Verdict::Suspect
                }
            }
        }
    }
}
