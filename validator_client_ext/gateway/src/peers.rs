//! The gateway's view of its peers, and the penalties that it gives them.

use std::sync::Arc;

use network::{Directory, Network, PeerId};
use slog::{Logger, debug};
use types::Slot;

use crate::refusal::{Penalty, RefusalReason};

/// The part of [`Network`] that admitting tree messages needs, so that tests can use a fake.
pub(crate) trait Peers {
    fn directory(&self) -> Arc<Directory>;

    fn is_banned(&self, peer: PeerId) -> bool;

    /// Lowers the sender's peer score by the reason's penalty.
    fn apply_penalty(&self, sender: PeerId, reason: RefusalReason);
}

impl Peers for Network {
    fn directory(&self) -> Arc<Directory> {
        self.directory()
    }

    fn is_banned(&self, peer: PeerId) -> bool {
        self.is_banned(peer)
    }

    fn apply_penalty(&self, sender: PeerId, reason: RefusalReason) {
        match reason.penalty() {
            Penalty::None => {}
            Penalty::Light => self.penalize_lightly(sender, reason),
            Penalty::Full => self.penalize_for(sender, reason),
        }
    }
}

/// Logs a message of which some bundles or reports were refused, and penalizes its sender once.
pub(crate) fn on_refusal(
    peers: &impl Peers,
    log: &Logger,
    slot: Slot,
    sender: PeerId,
    reason: RefusalReason,
) {
    debug!(log, "Refused part of a tree message";
        "slot" => %slot, "peer" => %sender, "reason" => %reason);
    peers.apply_penalty(sender, reason);
}

/// Logs a message that is dropped unread, with no penalty.
pub(crate) fn log_dropped(log: &Logger, slot: Slot, sender: PeerId, reason: &str) {
    debug!(log, "Dropped a tree message"; "slot" => %slot, "peer" => %sender, "reason" => reason);
}
