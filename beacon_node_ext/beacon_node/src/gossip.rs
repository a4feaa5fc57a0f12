//! What comes in from the network, and the one thing that goes out: this node's own blocks.

use std::sync::Arc;
use std::time::Duration;

use network::{Event, SignedReport, Ticket, Topic, Verdict};
use slog::{debug, error, warn};
use ssz::{Decode, Encode};
use tokio::sync::{Semaphore, mpsc};
use types::{Preset, SignedBeaconBlock};

use crate::Node;
use crate::chain::{ImportError, Origin};
use crate::sync::Lead;

/// Network messages that are being handled at once.
const IN_FLIGHT: usize = 64;

impl<P: Preset> Node<P> {
    pub(crate) async fn follow_network(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        let places = Arc::new(Semaphore::new(IN_FLIGHT));
        while let (Ok(place), Some(event)) = (places.clone().acquire_owned().await, events.recv().await) {
            let node = self.clone();
            tokio::spawn(async move {
                match event {
                    Event::Gossip { topic: Topic::Block, bytes, ticket } => {
                        node.on_block(&bytes, ticket).await
                    }
                    Event::Gossip { topic: Topic::Report, bytes, ticket } => {
                        node.network.judge(ticket, node.on_report(&bytes).await)
                    }
                    Event::RegionChange(change) => {
                        _ = node.chain.call(|chain| chain.on_region_change(change)).await
                    }
                    Event::Request { request, responder } => {
                        node.network.respond(responder, node.answer(request).await)
                    }
                    _ => {}
                }
                drop(place);
            });
        }
    }

    async fn on_report(&self, bytes: &[u8]) -> Verdict {
        let Ok(signed) = SignedReport::from_ssz_bytes(bytes) else { return Verdict::Reject };
        if self.is_syncing() {
            return Verdict::Ignore;
        }
        let (directory, now) = (self.network.directory(), self.clock.now());
        self.chain.call(move |chain| chain.on_report(signed, &directory, now)).await.flatten().unwrap_or_else(
            |error| {
                warn!(self.log, "Could not judge a report"; "error" => format!("{error:#}"));
                Verdict::Ignore
            },
        )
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
            ImportError::Internal(_) => {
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

    /// Spreads and imports a block from this node's validator client.
    pub(crate) async fn publish_block(&self, block: Arc<SignedBeaconBlock<P>>) -> Result<(), ImportError> {
        let Some(release_ms) = self.proposer.release_ms(self.clock.slot_ms()) else { return Ok(()) };
        if block.message.slot <= self.clock.now() {
            self.clock.sleep_until(block.message.slot, release_ms).await;
        }
        self.import_announced(block.clone(), || self.network.publish(Topic::Block, block.as_ssz_bytes()))
            .await
    }

    /// Calls `pass_on` as soon as the block may be spread, which is before it is executed.
    async fn import_announced(
        &self,
        block: Arc<SignedBeaconBlock<P>>,
        pass_on: impl FnOnce(),
    ) -> Result<(), ImportError> {
        let disparity = Duration::from_millis(self.view().head_state.config().maximum_gossip_clock_disparity);
        if self.clock.until(block.message.slot, 0) <= disparity {
            self.clock.sleep_until(block.message.slot, 0).await;
        }
        let arrived = self.now();
        let proposed =
            self.chain.call(move |chain| chain.check_proposal(block, Origin::Announced, arrived)).await??;
        pass_on();
        self.chain.call(move |chain| chain.import(proposed, arrived)).await?
    }
}
