//! Passing on the top-level reports of other gateways.

use std::sync::Arc;

use anyhow::Result;
use environment::{FairQueue, Worker};
use network::{PeerId, ReportRelay, SignedReport, Ticket, Verdict};
use ssz::Decode;
use types::Root;

use crate::Gateway;

/// Reports that wait to be checked. Past this many, the peer with the most loses its newest.
const WAITING: usize = 8192;

pub(crate) struct Relay {
    waiting: FairQueue<PeerId, (Vec<u8>, Ticket)>,
    checker: Worker<ReportRelay>,
}

impl Relay {
    pub(crate) fn new(genesis_validators_root: Root) -> Result<Self> {
        let checker = Worker::spawn("relay", ReportRelay::new(genesis_validators_root))?;
        Ok(Self {
            waiting: FairQueue::new(WAITING),
            checker,
        })
    }
}

impl Gateway {
    pub(crate) fn queue_report(&self, bytes: Vec<u8>, ticket: Ticket) {
        if let Some((_, dropped)) = self.relay.waiting.push(ticket.peer, (bytes, ticket)) {
            self.network.judge(dropped, Verdict::Ignore);
        }
    }

    /// Checks one report of each peer in turn. Fails only if the checking thread has stopped.
    pub(crate) async fn relay_reports(self: Arc<Self>) -> Result<()> {
        loop {
            let (sender, (bytes, ticket)) = self.relay.waiting.pop().await;
            if self.network.is_banned(sender) {
                let rest = self
                    .relay
                    .waiting
                    .remove(sender)
                    .into_iter()
                    .map(|(_, ticket)| ticket);
                rest.chain([ticket])
                    .for_each(|ticket| self.network.judge(ticket, Verdict::Ignore));
            } else {
                self.network.judge(ticket, self.judge_report(&bytes).await?);
            }
        }
    }

    async fn judge_report(&self, bytes: &[u8]) -> Result<Verdict> {
        let Ok(signed) = SignedReport::from_ssz_bytes(bytes) else {
            return Ok(Verdict::Reject);
        };
        let Some(keyed) = self.slots.tree(signed.report.slot) else {
            return Ok(Verdict::Ignore);
        };
        let directory = self.network.directory();
        let now = self.clock.now();
        self.relay
            .checker
            .call(move |relay| relay.judge(&signed, &keyed, &directory, now))
            .await
    }
}
