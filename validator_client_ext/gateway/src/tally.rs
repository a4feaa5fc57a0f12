//! One slot's counts, for the log, the metrics and the senders' scores.

use std::collections::BTreeMap;

use tree::Refusal;

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) own_bundles: usize,
    pub(crate) reports: usize,
    pub(crate) refused: u64,
    /// Those of the refused that no honest gateway sends, whichever tree it has.
    pub(crate) faulty: usize,
    /// For each outcome, the messages by the level that they were for.
    pub(crate) messages: BTreeMap<Outcome, BTreeMap<u8, u64>>,
}

/// The counts that a sender can be blamed for.
#[derive(Clone, Copy)]
pub(crate) struct Offences {
    pub(crate) refused: u64,
    pub(crate) faulty: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    Heard,
    Late,
    /// With secret representatives, senders cannot know that nobody here was selected.
    Unneeded,
    Refused,
}

impl Outcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Heard => "heard",
            Self::Late => "late",
            Self::Unneeded => "unneeded",
            Self::Refused => "refused",
        }
    }
}

impl Tally {
    /// `None` stands for a sender that had no right to speak.
    pub(crate) fn count(&mut self, level: u8, answer: Option<Result<(), Refusal>>) {
        self.faulty += usize::from(matches!(
            answer,
            Some(Err(Refusal::Repeated
                | Refusal::TooMuchData
                | Refusal::WrongSlot(_)))
        ));
        let outcome = match answer {
            Some(Ok(())) => Outcome::Heard,
            Some(Err(Refusal::TooLate)) => Outcome::Late,
            Some(Err(Refusal::NotListening(_))) => Outcome::Unneeded,
            _ => Outcome::Refused,
        };
        self.refused += u64::from(outcome == Outcome::Refused);
        *self
            .messages
            .entry(outcome)
            .or_default()
            .entry(level)
            .or_default() += 1;
    }

    pub(crate) fn offences(&self) -> Offences {
        Offences {
            refused: self.refused,
            faulty: self.faulty,
        }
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

    pub(crate) fn total(&self, outcome: Outcome) -> u64 {
        self.messages
            .get(&outcome)
            .map_or(0, |by_level| by_level.values().sum())
    }
}
