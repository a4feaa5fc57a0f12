//! Why a bundle or report from another gateway is refused, and what that costs its sender.

use std::fmt;

use tree::Refusal;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RefusalReason {
    /// The sender's gateway record does not cover the validators or seats that it sent for.
    WrongSender,
    /// The report has more selection proofs than seats, or its proofs do not verify.
    InvalidSelectionProofs,
    /// The tree or the aggregator refused it.
    Tree(Refusal),
}

/// The effect on the sender's peer score, from the mildest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Penalty {
    /// Honest gateways send this in normal operation.
    None,
    /// The sender may be honest, with another tree or other gateway records.
    Light,
    /// No honest gateway sends this, whichever tree it has.
    Full,
}

impl RefusalReason {
    pub(crate) fn penalty(self) -> Penalty {
        match self {
            Self::Tree(Refusal::TooLate | Refusal::NotListening(_)) => Penalty::None,
            Self::Tree(Refusal::Repeated | Refusal::TooMuchData | Refusal::WrongSlot(_)) => {
                Penalty::Full
            }
            _ => Penalty::Light,
        }
    }
}

impl From<Refusal> for RefusalReason {
    fn from(refusal: Refusal) -> Self {
        Self::Tree(refusal)
    }
}

impl fmt::Display for RefusalReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongSender => {
                f.write_str("the sender's record does not cover its validators or seats")
            }
            Self::InvalidSelectionProofs => f.write_str("its selection proofs are invalid"),
            Self::Tree(refusal) => refusal.fmt(f),
        }
    }
}
