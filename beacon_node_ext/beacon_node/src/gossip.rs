//! What comes in from the network.

use std::sync::Arc;

use anyhow::{Result, bail};
use api::ReportSummary;
use network::{Event, SignedReport, Ticket, Topic, Verdict, spawn_if_room};
use slog::{debug, error, warn};
use ssz::Decode;
use tokio::sync::{Semaphore, mpsc};
use types::{Preset, SignedBeaconBlock};

use crate::Node;
use crate::chain::ImportError;
use crate::intake::POOL_QUEUE;
use crate::pools::Message;
use crate::sync::Lead;

/// Blocks, peers' requests and other jobs that are in hand at once, of each kind. More are dropped.
const IN_FLIGHT: usize = 64;
/// Reports that wait their turn: two slots' worth, at the widest fanout.
const REPORT_QUEUE: usize = 8192;
/// Reports that may be ahead of a block in the chain's queue.
const REPORTS_AT_ONCE: usize = 16;

impl<P: Preset> Node<P> {
    /// Each kind of message has its own queue, so that a flood of one cannot crowd out another.
    pub(crate) async fn follow_network(self: Arc<Self>, mut events: mpsc::Receiver<Event>) -> Result<()> {
        let [blocks, requests, others, reports, turns] =
            [IN_FLIGHT, IN_FLIGHT, IN_FLIGHT, REPORT_QUEUE, REPORTS_AT_ONCE]
                .map(|size| Arc::new(Semaphore::new(size)));
        let (for_pools, queue) = mpsc::channel(POOL_QUEUE);
        let dispatch = async {
            while let Some(event) = events.recv().await {
                let (node, turns) = (self.clone(), turns.clone());
                match event {
                    Event::Gossip { topic: Topic::Block, bytes, ticket } => {
                        spawn_if_room(&blocks, async move { node.on_block(&bytes, ticket).await })
                    }
                    Event::Gossip { ticket, .. } if self.is_syncing() => {
                        self.network.judge(ticket, Verdict::Ignore)
                    }
                    Event::Gossip { topic: Topic::Report, bytes, ticket } => {
                        spawn_if_room(&reports, async move {
                            let _turn = turns.acquire().await;
                            if !node.network.is_banned(ticket.peer) {
                                node.network.judge(ticket, node.on_report(&bytes).await)
                            }
                        })
                    }
                    Event::Gossip { topic, bytes, ticket } => match Message::decode(topic, &bytes) {
                        Ok(message) => _ = for_pools.try_send((message, ticket)),
                        Err(_) => self.network.judge(ticket, Verdict::Reject),
                    },
                    // These have been verified, and a validator gets one through in an epoch.
                    Event::RegionChange(change) => {
                        _ = tokio::spawn(async move {
                            node.chain.call(|chain| chain.on_region_change(*change)).await
                        })
                    }
                    Event::Request { request, responder } => {
                        spawn_if_room(&requests, async move { node.answer(request, responder).await })
                    }
                    Event::Dialled(peer) => {
                        spawn_if_room(&others, async move { node.compare_with(peer).await })
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            () = dispatch => bail!("the network task has stopped"),
            result = self.clone().fill_pools(queue) => result,
        }
    }

    async fn on_report(&self, bytes: &[u8]) -> Verdict {
        let Ok(signed) = SignedReport::from_ssz_bytes(bytes) else { return Verdict::Reject };
        let (directory, now) = (self.network.directory(), self.clock.now());
        let slot = signed.report.slot;
        let summary = ReportSummary { at_ms: self.clock.ms_into(slot), ..ReportSummary::of(&signed.report) };
        let verdict = self.chain.call(move |chain| chain.on_report(signed, &directory, now)).await.flatten();
        match &verdict {
            Ok(Verdict::Accept) => self.heard.add(slot, summary),
            Err(error) => warn!(self.log, "Could not judge a report"; "error" => format!("{error:#}")),
            Ok(_) => {}
        }
        verdict.unwrap_or(Verdict::Ignore)
    }

    async fn on_block(&self, bytes: &[u8], ticket: Ticket) {
        let Ok(block) = SignedBeaconBlock::<P>::from_ssz_bytes(bytes) else {
            return self.network.judge(ticket, Verdict::Reject);
        };
        let (block, peer, mut ticket) = (Arc::new(block), ticket.peer, Some(ticket));
        let pass_on =
            || ticket.take().into_iter().for_each(|ticket| self.network.judge(ticket, Verdict::Accept));
        let Err(reason) = self.import_announced(block.clone(), pass_on).await else { return };

        let slot = block.message.slot;
        let invalid = matches!(reason, ImportError::Invalid(_) | ImportError::Payload(_));
        match &reason {
            ImportError::Position(fork_choice::Error::UnknownParent(_)) => {
                _ = self.leads.try_send(Lead::Orphan(peer, block))
            }
            ImportError::Internal(_) | ImportError::Engine(_) => {
                error!(self.log, "Could not import a block"; "slot" => %slot, "error" => %reason)
            }
            _ if invalid => {
                warn!(self.log, "Refused an invalid block"; "slot" => %slot, "peer" => %peer, "reason" => %reason)
            }
            _ => debug!(self.log, "Ignored a block"; "slot" => %slot, "reason" => %reason),
        }
        if let Some(ticket) = ticket {
            self.network.judge(ticket, if invalid { Verdict::Reject } else { Verdict::Ignore });
        }
    }
}
