//! The result of validating a gossip message.

use std::fmt::Display;

use bitmap::roaring;
use libp2p::gossipsub;

/// Whether a gossip message is relayed, and whether its sender is penalized.
///
/// These are the specification's `ACCEPT`, `IGNORE` and `REJECT`, with `IGNORE` split in two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageAcceptance {
    /// The message is valid, and is relayed.
    Accept,
    /// It is not relayed, but an honest peer could have sent it.
    Ignore,
    /// As `Ignore`, but validating it took work, so the sender is rate limited in these.
    Suspect,
    /// It is invalid, and the sender is penalized.
    Reject,
}

impl MessageAcceptance {
    /// The acceptance to report for the result of a rule.
    pub fn of<T>(result: &Result<T, impl GossipError>) -> Self {
        match result {
            Ok(_) => Self::Accept,
            Err(error) => error.acceptance(),
        }
    }
}

impl From<MessageAcceptance> for gossipsub::MessageAcceptance {
    fn from(acceptance: MessageAcceptance) -> Self {
        match acceptance {
            MessageAcceptance::Accept => Self::Accept,
            MessageAcceptance::Ignore | MessageAcceptance::Suspect => Self::Ignore,
            MessageAcceptance::Reject => Self::Reject,
        }
    }
}

/// A reason not to relay a message.
pub trait GossipError: Display {
    /// How the message counts against its sender. It is never `Accept`.
    fn acceptance(&self) -> MessageAcceptance;
}

/// The message's bitmap of validators could not be decoded.
impl GossipError for roaring::Error {
    fn acceptance(&self) -> MessageAcceptance {
        match self {
            // The sender's registry may be longer than this node's.
            Self::OutOfRange { .. } => MessageAcceptance::Suspect,
            _ => MessageAcceptance::Reject,
        }
    }
}
