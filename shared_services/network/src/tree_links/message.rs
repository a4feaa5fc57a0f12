//! The request of the `tree` protocol.

use ssz_derive::{Decode, Encode};
use tree::{Bundle, Report};
use types::Slot;

/// All that one gateway has to send to another at one time.
///
/// It is unsigned, because the connection authenticates its sender.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct TreeMessage {
    /// The slot whose tree it travels in.
    pub slot: Slot,
    /// Votes for the receiver's seats in leaf committees.
    pub bundles: Vec<Bundle>,
    /// Aggregates for the receiver's seats in higher committees.
    pub reports: Vec<Report>,
}
