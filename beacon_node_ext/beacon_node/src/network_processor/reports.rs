//! Verifies the top-level reports that gossip brings, and pools them. See `vote_report` in
//! spec/wonderboom/p2p-interface.md.

use anyhow::Result;
use api::ReportSummary;
use network::{MessageAcceptance, SignedReport};
use slog::warn;
use ssz::Decode;
use types::Preset;

use super::{GossipQueue, reject_undecodable};
use crate::Node;
use crate::pools::ReportPoolError;

/// The most reports that can be ahead of a proposer's or a voter's job on the vote pool's thread.
const REPORTS_AT_ONCE: usize = 16;

impl<P: Preset> Node<P> {
    /// Passes queued reports to the vote pool in small batches, and reports each result.
    pub(super) async fn process_reports(&self, queue: &GossipQueue) -> Result<()> {
        loop {
            let first = queue.pop().await;
            let batch = std::iter::once(first)
                .chain(std::iter::from_fn(|| queue.try_pop()))
                .take(REPORTS_AT_ONCE)
                .filter_map(|next| self.unless_banned(queue, next));
            let mut reports = Vec::new();
            let mut received = Vec::new();
            for (bytes, id) in batch {
                let signed = match SignedReport::from_ssz_bytes(&bytes) {
                    Ok(signed) => signed,
                    Err(error) => {
                        reject_undecodable(&self.network, id, &error);
                        continue;
                    }
                };
                let slot = signed.report.slot;
                let summary = ReportSummary {
                    at_ms: self.clock.ms_into(slot),
                    ..ReportSummary::of(&signed.report)
                };
                received.push((id, slot, summary));
                reports.push(signed);
            }
            let view = self.view();
            let directory = self.network.directory();
            let now = self.clock.now();
            let results = self.votes.call(move |pool| {
                let on_report = |signed| pool.on_report(&view, signed, &directory, now);
                reports.into_iter().map(on_report).collect::<Vec<_>>()
            });
            for (result, (id, slot, summary)) in results.await?.into_iter().zip(received) {
                let Err(error) = result else {
                    self.received_reports.add(slot, summary);
                    self.network
                        .report_validation_result(id, MessageAcceptance::Accept);
                    continue;
                };
                if matches!(error, ReportPoolError::Internal(_)) {
                    warn!(self.log, "Could not validate a report"; "error" => %error);
                }
                self.network.refuse_message(id, error.acceptance(), &error);
            }
        }
    }
}
