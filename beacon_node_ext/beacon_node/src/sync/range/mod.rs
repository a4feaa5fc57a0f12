//! Range sync: downloads one peer's chain, with other peers' help, and imports it in order.

mod batches;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, ensure};
use network::PeerId;
use slog::debug;
use tokio::task::JoinSet;
use tokio::time::Instant;
use types::{Preset, Slot};

use self::batches::{Answer, Batches, WINDOW};
use super::download::is_own_fault;
use super::requests::SlotRange;
use super::scheduler::Bookmark;
use crate::Node;
use crate::chain::ImportError;

/// A leader is asked for any slot: it has named the target.
const ALL_SLOTS: SlotRange = SlotRange {
    first: Slot(0),
    last: Slot(u64::MAX),
};

/// One run of range sync.
struct RangeSync<P: Preset> {
    node: Arc<Node<P>>,
    leader: PeerId,
    end: Slot,
    batches: Batches<P>,
    /// The open requests, which are cancelled when this is dropped.
    requests: JoinSet<Result<Answer<P>, (PeerId, Error)>>,
    /// Whether the leader's chain is known not to build on this node's head.
    is_other_branch: bool,
    /// Whether there is no earlier slot to try.
    has_started_at_finality: bool,
}

impl<P: Preset> Node<P> {
    /// Downloads the leader's canonical chain up to `end`, from this node's head or, if that is on
    /// another branch, from finality. Returns false if it stopped because another download is
    /// bringing the same blocks sooner.
    pub(super) async fn sync_range(self: &Arc<Self>, leader: PeerId, end: Slot) -> Result<bool> {
        let head = self.view().head().slot;
        let finalized = self.view().finality.finalized.slot;
        let earliest = self.sync.scheduler().earliest_slot(leader);
        ensure!(
            earliest <= head.saturating_add(1),
            "the peer's history starts after this node's head"
        );
        let bookmark = self.sync.scheduler().take_bookmark(leader);
        let bookmark = bookmark.filter(|it| {
            let start = if it.is_other_branch { finalized } else { head };
            start < it.slot && it.slot < end
        });
        let after = match bookmark {
            Some(bookmark) => bookmark.slot,
            None if head < end => head,
            None => self.earliest_fork_point(leader),
        };
        let sync = RangeSync {
            node: self.clone(),
            leader,
            end,
            // A late batch is asked of another peer before the scheduler starts another download.
            batches: Batches::new(leader, after, end, self.sync.hedge_delay / 2),
            requests: JoinSet::new(),
            is_other_branch: end <= head || bookmark.is_some_and(|it| it.is_other_branch),
            has_started_at_finality: end <= head && bookmark.is_none(),
        };
        sync.run().await
    }

    /// The finalized slot, or the one before the peer's history if that is later.
    fn earliest_fork_point(&self, peer: PeerId) -> Slot {
        let earliest = self.sync.scheduler().earliest_slot(peer);
        let finalized = self.view().finality.finalized.slot;
        finalized.max(earliest.saturating_sub(1))
    }
}

impl<P: Preset> RangeSync<P> {
    async fn run(mut self) -> Result<bool> {
        while !self.batches.is_finished() {
            let next = self.batches.take_next();
            let pause = self.send_requests(next.is_some());
            match next {
                Some((answer, last)) if self.is_overtaken(&answer, last) => return Ok(false),
                Some((answer, last)) => self.import(answer, last).await?,
                None => self.receive(pause).await.inspect_err(|_| self.bookmark())?,
            }
        }
        Ok(true)
    }

    /// Gives a batch to each peer that is free and within its rate limit. Returns how soon to try
    /// again.
    fn send_requests(&mut self, is_importing: bool) -> Duration {
        let node = &self.node;
        let helpers = node.sync.scheduler().helpers_for(self.leader);
        let window = if helpers.is_some() { WINDOW } else { 1 } - usize::from(is_importing);
        let now = Instant::now();
        let mut pause = node.sync.hedge_delay / 8;
        let mut enlisted = Vec::new();
        let leader = [(self.leader, ALL_SLOTS)].into_iter();
        for (peer, held) in leader.chain(helpers.into_iter().flatten()) {
            let range = self.batches.range_for(peer, held, window, now);
            if range.is_some() || self.batches.is_waiting_for(peer) {
                enlisted.push(peer);
            }
            let Some(range) = range else {
                continue;
            };
            let delay = node.network.blocks_delay(peer, &range.request());
            if !delay.is_zero() {
                pause = pause.min(delay);
                continue;
            }
            self.batches.on_request(peer, range, now);
            let head_before = node.view().head().slot;
            let node = node.clone();
            self.requests.spawn(async move {
                let blocks = node.request_range(peer, range).await;
                Ok(Answer {
                    peer,
                    blocks: blocks.map_err(|error| (peer, error))?,
                    head_before,
                })
            });
        }
        node.sync.scheduler().enlist(self.leader, enlisted);
        pause
    }

    /// Waits for an answer, for `pause` at most. Fails if the leader does, or time is up.
    async fn receive(&mut self, pause: Duration) -> Result<()> {
        tokio::select! {
            Some(outcome) = self.requests.join_next() => match outcome? {
                Ok(answer) => self.batches.on_answer(answer),
                Err((peer, error)) if peer == self.leader => return Err(error),
                Err((peer, error)) => {
                    self.log_failure(peer, &error);
                    self.batches.on_helper_failure(peer);
                }
            },
            () = tokio::time::sleep(pause) => {}
        }
        let deadline = self.node.sync.scheduler().deadline(self.leader);
        ensure!(
            deadline.is_some_and(|deadline| Instant::now() < deadline),
            "the peer is too slow"
        );
        Ok(())
    }

    /// Lets the leader's next download go on from here. Within another client's rate limit, one
    /// download has too little time for a long run of empty slots or of known blocks.
    fn bookmark(&self) {
        let bookmark = Bookmark {
            slot: self.batches.confirmed(),
            is_other_branch: self.is_other_branch,
        };
        let mut scheduler = self.node.sync.scheduler();
        scheduler.set_bookmark(self.leader, bookmark);
    }

    /// Whether the head has passed these blocks since they were asked for.
    fn is_overtaken(&self, answer: &Answer<P>, last: Slot) -> bool {
        !answer.blocks.is_empty()
            && answer.head_before < last
            && last <= self.node.view().head().slot
            && last < self.end
    }

    async fn import(&mut self, answer: Answer<P>, last: Slot) -> Result<()> {
        let node = &self.node;
        let peer = answer.peer;
        if answer.blocks.is_empty() {
            let mut scheduler = node.sync.scheduler();
            scheduler.note_progress(self.leader, Duration::ZERO, Instant::now());
        }
        let Err(error) = node.import_fetched(self.leader, peer, &answer.blocks).await else {
            self.batches.on_imported(&answer, last);
            return Ok(());
        };
        if peer != self.leader && !is_own_fault(&error) {
            self.log_failure(peer, &anyhow!(error));
            self.batches.on_helper_refused(peer);
            return Ok(());
        }
        let is_detached = matches!(
            error,
            ImportError::Position(_) | ImportError::UnverifiableProposer(_)
        );
        if is_detached && self.batches.undo_help() {
            return Ok(());
        }
        if !matches!(error, ImportError::Position(_)) || self.has_started_at_finality {
            return Err(error.into());
        }
        self.is_other_branch = true;
        self.has_started_at_finality = true;
        self.batches
            .start_over(node.earliest_fork_point(self.leader));
        Ok(())
    }

    fn log_failure(&self, helper: PeerId, error: &Error) {
        debug!(self.node.log, "Could not fetch blocks";
            "peer" => %helper, "error" => format!("{error:#}"));
    }
}
