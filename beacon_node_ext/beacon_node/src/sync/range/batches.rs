//! Divides a range of slots among peers, and puts their answers back in order.
//!
//! The range is the *leader's* chain, so only the leader can say that a batch is empty, and it
//! sends the last one. *Helpers* send other batches meanwhile. Whatever a helper fails to deliver
//! is asked of the leader, so helpers can make a download faster, but cannot make it fail.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use network::PeerId;
use tokio::time::Instant;
use types::{Preset, Root, Slot};

use crate::chain::DecodedBlock;
use crate::sync::requests::{BATCH_SLOTS, SlotRange};

/// The most batches that are being downloaded, wait for their turn or are being imported. The
/// first that is missing may be asked for beyond that.
pub(super) const WINDOW: usize = 4;
/// The most batches that are planned, including those that wait for the leader to be free.
const MAX_PLANNED: usize = 2 * WINDOW;
/// No helper is asked while this many requests are open. Some may have been overtaken.
const MAX_REQUESTS: usize = 6;

/// A peer's response to a request for a range.
pub(super) struct Answer<P: Preset> {
    pub(super) peer: PeerId,
    pub(super) blocks: Vec<DecodedBlock<P>>,
    /// This node's head when it sent the request.
    pub(super) head_before: Slot,
}

struct Batch<P: Preset> {
    range: SlotRange,
    /// When it was last asked for.
    asked_at: Option<Instant>,
    is_for_leader: bool,
    /// The helper that has sent no block for it.
    found_empty_by: Option<PeerId>,
    answer: Option<Answer<P>>,
}

impl<P: Preset> Batch<P> {
    fn new(range: SlotRange) -> Self {
        Self {
            range,
            asked_at: None,
            is_for_leader: false,
            found_empty_by: None,
            answer: None,
        }
    }
}

/// The state of one range sync. It has no clock and no socket.
pub(super) struct Batches<P: Preset> {
    leader: PeerId,
    end: Slot,
    /// How long the first missing batch is waited for before another peer is asked for it too.
    patience: Duration,
    /// Consecutive batches, oldest first.
    queue: VecDeque<Batch<P>>,
    /// Each peer's open request.
    requests: HashMap<PeerId, SlotRange>,
    /// The last slot that has been put in a batch.
    planned: Slot,
    /// The last slot of the last imported batch.
    imported: Slot,
    /// The last imported block.
    tip: Option<Root>,
    /// Up to this slot, what has been imported is known to be the leader's chain.
    confirmed: Slot,
    /// The helpers whose blocks have been imported since.
    unconfirmed_helpers: HashSet<PeerId>,
    /// The helpers that are not asked again.
    dismissed: HashSet<PeerId>,
}

impl<P: Preset> Batches<P> {
    /// For the slots that follow `after`, up to `end`.
    pub(super) fn new(leader: PeerId, after: Slot, end: Slot, patience: Duration) -> Self {
        Self {
            leader,
            end,
            patience,
            queue: VecDeque::new(),
            requests: HashMap::new(),
            planned: after,
            imported: after,
            tip: None,
            confirmed: after,
            unconfirmed_helpers: HashSet::new(),
            dismissed: HashSet::new(),
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.imported >= self.end
    }

    /// The slot up to which this node holds the leader's chain.
    pub(super) fn confirmed(&self) -> Slot {
        self.confirmed
    }

    pub(super) fn is_waiting_for(&self, peer: PeerId) -> bool {
        self.requests.contains_key(&peer)
    }

    fn next_range(&self) -> Option<SlotRange> {
        (self.planned < self.end).then(|| SlotRange {
            first: self.planned.saturating_add(1),
            last: self.planned.saturating_add(BATCH_SLOTS).min(self.end),
        })
    }

    fn is_open(&self, batch: &Batch<P>) -> bool {
        let is_requested = self.requests.values().any(|range| *range == batch.range);
        // A request from before a restart may be for the same slots.
        batch.answer.is_some() || (is_requested && batch.asked_at.is_some())
    }

    /// What to ask of a peer that has the slots in `held`, if `window` batches may be open.
    pub(super) fn range_for(
        &self,
        peer: PeerId,
        held: SlotRange,
        window: usize,
        now: Instant,
    ) -> Option<SlotRange> {
        let is_leader = peer == self.leader;
        let may_help = !self.dismissed.contains(&peer) && self.requests.len() < MAX_REQUESTS;
        if self.is_waiting_for(peer) || !(is_leader || may_help) {
            return None;
        }
        let can_serve = |batch: &Batch<P>| {
            let SlotRange { first, last } = batch.range;
            let can_help = held.contains(first) && held.contains(last) && last < self.end;
            is_leader || (can_help && !batch.is_for_leader)
        };
        let open = self.queue.iter().filter(|batch| self.is_open(batch));
        let has_room = open.count() < window;
        let new = self
            .next_range()
            .filter(|_| has_room && self.queue.len() < MAX_PLANNED)
            .map(Batch::new);
        let unasked = self
            .queue
            .iter()
            .take(if has_room { usize::MAX } else { 1 })
            .filter(|batch| !self.is_open(batch));
        // A second request wastes a peer's rate limit, so it comes last.
        let overdue = self.queue.front().filter(|batch| {
            batch.answer.is_none() && batch.asked_at.is_some_and(|at| at + self.patience <= now)
        });
        let mut choices = unasked.chain(&new).chain(overdue);
        choices
            .find(|batch| can_serve(batch))
            .map(|batch| batch.range)
    }

    /// Records a request for what [`Self::range_for`] has just returned.
    pub(super) fn on_request(&mut self, peer: PeerId, range: SlotRange, now: Instant) {
        self.requests.insert(peer, range);
        if self.planned < range.last {
            self.planned = range.last;
            self.queue.push_back(Batch::new(range));
        }
        if let Some(batch) = self.queue.iter_mut().find(|batch| batch.range == range) {
            batch.asked_at = Some(now);
        }
    }

    /// Frees the batch of a helper whose request has failed.
    pub(super) fn on_helper_failure(&mut self, peer: PeerId) {
        self.requests.remove(&peer);
        self.dismissed.insert(peer);
    }

    /// Takes an answer whose blocks are in order and within the range that was asked for.
    pub(super) fn on_answer(&mut self, answer: Answer<P>) {
        let peer = answer.peer;
        let is_leader = peer == self.leader;
        let Some(range) = self.requests.remove(&peer) else {
            return;
        };
        let is_wanted = |batch: &Batch<P>| {
            let may_help = !batch.is_for_leader && !self.dismissed.contains(&peer);
            batch.range == range && batch.answer.is_none() && (is_leader || may_help)
        };
        let mut batches = self.queue.iter_mut().enumerate();
        let Some((position, batch)) = batches.find(|(_, batch)| is_wanted(batch)) else {
            return;
        };
        let reached = match answer.blocks.last() {
            Some(block) => {
                self.dismissed.extend(batch.found_empty_by);
                block.message.slot
            }
            None if is_leader => range.last,
            None => {
                batch.is_for_leader = true;
                batch.found_empty_by = Some(peer);
                return;
            }
        };
        batch.range.last = reached;
        batch.answer = Some(answer);
        // The slots after the last block may be empty, or the answer may have been cut short.
        if self.planned == range.last {
            self.planned = reached;
        } else if reached < range.last {
            let rest = SlotRange {
                first: reached.saturating_add(1),
                last: range.last,
            };
            self.queue.insert(position + 1, Batch::new(rest));
        }
    }

    /// Removes the next answer to import, and returns it with its last slot. Missing batches are
    /// passed over if the block after them builds on the block before them.
    pub(super) fn take_next(&mut self) -> Option<(Answer<P>, Slot)> {
        let mut batches = self.queue.iter().enumerate();
        let (position, answer) =
            batches.find_map(|(position, batch)| Some((position, batch.answer.as_ref()?)))?;
        let first = answer.blocks.first();
        let builds_on_tip = first.is_some_and(|block| Some(block.message.parent_root) == self.tip);
        if position > 0 && !builds_on_tip {
            return None;
        }
        let batch = self.queue.drain(..=position).next_back()?;
        Some((batch.answer?, batch.range.last))
    }

    /// Records that what [`Self::take_next`] returned has been imported.
    pub(super) fn on_imported(&mut self, answer: &Answer<P>, last: Slot) {
        self.imported = last;
        if let Some(block) = answer.blocks.last() {
            self.tip = Some(block.root());
            if answer.peer == self.leader {
                self.unconfirmed_helpers.clear();
            } else {
                self.unconfirmed_helpers.insert(answer.peer);
            }
        }
        if self.unconfirmed_helpers.is_empty() {
            self.confirmed = last;
        }
    }

    /// Asks the leader for the slots of a helper's answer that could not be imported.
    pub(super) fn on_helper_refused(&mut self, peer: PeerId) {
        self.dismissed.insert(peer);
        self.restart_after(self.imported);
    }

    /// For when the leader's blocks do not build on what has been imported. Goes back to before
    /// the helpers that may have sent another branch, or returns false if there are none.
    pub(super) fn undo_help(&mut self) -> bool {
        if self.unconfirmed_helpers.is_empty() {
            return false;
        }
        self.dismissed.extend(self.unconfirmed_helpers.drain());
        self.start_over(self.confirmed);
        true
    }

    /// Forgets all progress, and goes on from the slot that follows `after`.
    pub(super) fn start_over(&mut self, after: Slot) {
        self.confirmed = after;
        self.tip = None;
        self.restart_after(after);
    }

    fn restart_after(&mut self, slot: Slot) {
        self.queue.clear();
        self.imported = slot;
        self.planned = slot;
        if let Some(range) = self.next_range() {
            self.planned = range.last;
            self.queue.push_back(Batch {
                is_for_leader: true,
                ..Batch::new(range)
            });
        }
    }
}
