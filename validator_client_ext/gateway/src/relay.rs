//! Gossip validation of other gateways' top-level reports, on the `vote_report` topic of
//! `spec/wonderboom/p2p-interface.md`.

use std::sync::Arc;

use anyhow::Result;
use environment::{FairQueue, Worker};
use gossip_validation::ReportRelay;
use network::{MessageAcceptance, MessageId, PeerId, SignedReport};
use ssz::Decode;
use types::Root;

use crate::Gateway;

/// The limit on reports that wait to be verified. Past it, the peer with the most loses its newest.
const MAX_WAITING_REPORTS: usize = 8192;

pub(crate) struct Relay {
    waiting: FairQueue<PeerId, (Vec<u8>, MessageId)>,
    verifier: Worker<ReportRelay>,
}

impl Relay {
    pub(crate) fn new(genesis_validators_root: Root) -> Result<Self> {
        let verifier = Worker::spawn("relay", ReportRelay::new(genesis_validators_root))?;
        Ok(Self {
            waiting: FairQueue::new(MAX_WAITING_REPORTS),
            verifier,
        })
    }
}

impl Gateway {
    pub(crate) fn queue_report(&self, bytes: Vec<u8>, message_id: MessageId) {
        if let Some((_, dropped)) = self
            .relay
            .waiting
            .push(message_id.peer, (bytes, message_id))
        {
            self.ignore_report(dropped, "too many reports are waiting");
        }
    }

    /// Verifies reports, round robin over their senders. Fails only if the verifying thread stops.
    pub(crate) async fn relay_reports(self: Arc<Self>) -> Result<()> {
        loop {
            let (sender, (bytes, message_id)) = self.relay.waiting.pop().await;
            if !self.network.is_banned(sender) {
                self.verify_report(&bytes, message_id).await?;
                continue;
            }
            for (_, waiting) in self.relay.waiting.remove(sender) {
                self.ignore_report(waiting, "the peer is banned");
            }
            self.ignore_report(message_id, "the peer is banned");
        }
    }

    /// Verifies a report, and tells gossipsub whether to forward it.
    async fn verify_report(&self, bytes: &[u8], message_id: MessageId) -> Result<()> {
        let Ok(signed) = SignedReport::from_ssz_bytes(bytes) else {
            self.network.refuse_message(
                message_id,
                MessageAcceptance::Reject,
                "it is not valid SSZ",
            );
            return Ok(());
        };
        let Some(keyed) = self.slots.tree(signed.report.slot) else {
            self.ignore_report(message_id, "there is no tree for its slot");
            return Ok(());
        };
        let directory = self.network.directory();
        let now = self.clock.now();
        let verify = move |relay: &mut ReportRelay| {
            relay.is_relayable_report(&signed.report, &signed.signature, &keyed, &*directory, now)
        };
        let result = self.relay.verifier.call(verify).await?;
        let acceptance = MessageAcceptance::of(&result);
        match result {
            Ok(()) => self
                .network
                .report_validation_result(message_id, acceptance),
            Err(reason) => self.network.refuse_message(message_id, acceptance, reason),
        }
        Ok(())
    }

    fn ignore_report(&self, message_id: MessageId, reason: &str) {
        self.network
            .refuse_message(message_id, MessageAcceptance::Ignore, reason);
    }
}
