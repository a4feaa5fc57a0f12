//! Why a message is not admitted to a pool.

use std::fmt::Display;

use network::MessageAcceptance;
use state_processing::BlockError;

/// Why a message is not admitted. Only `Invalid` is gossip's REJECT; the others are IGNORE.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum MessageError {
    #[error("it adds nothing to what is known")]
    AlreadyKnown,
    #[error("its block is unknown")]
    UnknownBlock,
    #[error("the pool is full")]
    PoolFull,
    /// An honest peer, with another clock or another head, could have sent it.
    #[error("{0}")]
    Ignored(String),
    /// The gossip rules ignore a repeat unverified. This one was verified as slashing evidence.
    #[error("it repeats an earlier message, and a signature is invalid")]
    ForgedRepeat,
    /// No honest peer would have sent it.
    #[error("{0}")]
    Invalid(String),
}

impl MessageError {
    pub(crate) fn ignored(reason: impl Display) -> Self {
        Self::Ignored(reason.to_string())
    }

    pub(crate) fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string())
    }

    pub(crate) fn invalid_signature() -> Self {
        Self::invalid("a signature is invalid")
    }

    /// Whether no honest peer would have sent it.
    pub(crate) fn is_offence(&self) -> bool {
        matches!(self, Self::Invalid(_) | Self::ForgedRepeat)
    }

    /// The validation result to report to gossipsub.
    pub(crate) fn acceptance(&self) -> MessageAcceptance {
        if matches!(self, Self::Invalid(_)) {
            MessageAcceptance::Reject
        } else {
            MessageAcceptance::Ignore
        }
    }
}

/// Fails with `Invalid` unless `condition` holds.
pub(crate) fn require_valid(condition: bool, fault: &str) -> Result<(), MessageError> {
    if condition {
        Ok(())
    } else {
        Err(MessageError::invalid(fault))
    }
}

/// Fails with `AlreadyKnown` unless `condition` holds.
pub(crate) fn require_new(condition: bool) -> Result<(), MessageError> {
    if condition {
        Ok(())
    } else {
        Err(MessageError::AlreadyKnown)
    }
}

/// Maps an operation's error to REJECT if it is an error on every chain, and otherwise to IGNORE.
pub(crate) fn classify_error(error: BlockError) -> MessageError {
    use BlockError::*;
    match error {
        InvalidSignature(_)
        | HeadersNotSlashable
        | AttestationsNotSlashable
        | VotesNotSlashable
        | NotSlashableAcrossFork
        | EvidenceEncoding(_)
        | WrongWithdrawalKey(_) => MessageError::invalid(error),
        _ => MessageError::ignored(error),
    }
}
