//! One slot's counts, for the log, the metrics and the senders' scores.

use std::collections::BTreeMap;

use tree::Refusal;

use crate::refusal::RefusalReason;

#[derive(Default)]
pub(crate) struct SlotStats {
    pub(crate) own_bundles: usize,
    pub(crate) reports: usize,
    /// The bundles and reports with the outcome [`MessageOutcome::Refused`].
    pub(crate) refused: u64,
    /// The refusal with the heaviest penalty since [`Self::take_worst_refusal`] was last called.
    worst_refusal: Option<RefusalReason>,
    /// For each outcome, the number of bundles and reports by the level that they were addressed
    /// to.
    pub(crate) messages: BTreeMap<MessageOutcome, BTreeMap<u8, u64>>,
}

/// What became of a bundle or report from another gateway.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MessageOutcome {
    Received,
    Late,
    /// No seat here needed it. With secret representatives, a sender cannot know that none here was
    /// selected.
    Unneeded,
    Refused,
}

impl MessageOutcome {
    /// The value of the metric's `outcome` label.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Received => "heard",
            Self::Late => "late",
            Self::Unneeded => "unneeded",
            Self::Refused => "refused",
        }
    }
}

impl SlotStats {
    /// Counts one bundle or report that was addressed to `level`.
    pub(crate) fn count(&mut self, level: u8, result: Result<(), RefusalReason>) {
        if let Err(reason) = result
            && self
                .worst_refusal
                .is_none_or(|worst| reason.penalty() > worst.penalty())
        {
            self.worst_refusal = Some(reason);
        }
        let outcome = match result {
            Ok(()) => MessageOutcome::Received,
            Err(RefusalReason::Tree(Refusal::TooLate)) => MessageOutcome::Late,
            Err(RefusalReason::Tree(Refusal::NotListening(_))) => MessageOutcome::Unneeded,
            Err(_) => MessageOutcome::Refused,
        };
        self.refused += u64::from(outcome == MessageOutcome::Refused);
        *self
            .messages
            .entry(outcome)
            .or_default()
            .entry(level)
            .or_default() += 1;
    }

    /// Call this after each message, so that the refusal is that message's.
    pub(crate) fn take_worst_refusal(&mut self) -> Option<RefusalReason> {
        self.worst_refusal.take()
    }

    pub(crate) fn add_messages(&mut self, other: Self) {
        for (outcome, by_level) in other.messages {
            for (level, count) in by_level {
                *self
                    .messages
                    .entry(outcome)
                    .or_default()
                    .entry(level)
                    .or_default() += count;
            }
        }
    }

    pub(crate) fn total(&self, outcome: MessageOutcome) -> u64 {
        self.messages
            .get(&outcome)
            .map_or(0, |by_level| by_level.values().sum())
    }
}
