//! Keeps gossipsub's scores fair to honest peers, as the network's traffic and size change.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use libp2p::PeerId;
use libp2p::gossipsub::IdentTopic;
use types::Slot;

use super::config::Gossipsub;
use super::score_params::{MESH_N_HIGH, THRESHOLDS, Timing};
use super::topics::Topic;
use crate::globals::Globals;
use crate::peers::{Link, PeerManager};

/// A topic is busy if this process accepted a message on it in this many of the recent slots.
const MIN_BUSY_SLOTS: usize = 6;
const RECENT_SLOTS: u64 = 8;
/// With this many subscribers, most are outside the mesh, so a silent mesh peer can be replaced.
const MIN_SUBSCRIBERS: usize = 2 * MESH_N_HIGH;
/// A peer counts as useful for this long after it was the first to deliver a valid message.
const USEFUL_EPOCHS: u32 = 10;

/// What this process has seen of the traffic, from which it adjusts gossipsub's scores.
pub(crate) struct Scoring {
    timing: Timing,
    /// The recent slots in which a message was accepted, for the topics that have one every slot.
    accepted: [(Topic, Vec<Slot>); 2],
    useful_until: HashMap<PeerId, Instant>,
}

impl Scoring {
    pub(crate) fn new(timing: Timing) -> Self {
        let accepted = [Topic::Block, Topic::Report].map(|topic| (topic, Vec::new()));
        Self {
            timing,
            accepted,
            useful_until: HashMap::new(),
        }
    }

    /// Notes that `peer` was the first to deliver a valid message.
    pub(crate) fn on_accepted(&mut self, peer: PeerId, topic: Topic, now: Slot) {
        self.useful_until
            .insert(peer, Instant::now() + self.timing.epochs(USEFUL_EPOCHS));
        if let Some((_, slots)) = self
            .accepted
            .iter_mut()
            .find(|(tracked, _)| *tracked == topic)
            && slots.last() != Some(&now)
        {
            slots.retain(|slot| is_recent(*slot, now));
            slots.push(now);
        }
    }

    /// Whether mesh peers are penalized for silence. They are not while the topic is quiet, while
    /// this process is syncing and ignores it, or while there are too few peers to replace them.
    fn deliveries_are_due(
        &self,
        topic: Topic,
        now: Slot,
        subscribers: impl FnOnce() -> usize,
    ) -> bool {
        let slots = self
            .accepted
            .iter()
            .filter(|(tracked, _)| *tracked == topic)
            .flat_map(|(_, slots)| slots);
        slots.filter(|slot| is_recent(**slot, now)).count() >= MIN_BUSY_SLOTS
            && subscribers() >= MIN_SUBSCRIBERS
    }

    /// Sets a topic's score parameters for the current traffic and number of validators.
    pub(super) fn set_topic_params(
        &self,
        gossip: &mut Gossipsub,
        globals: &Globals,
        topic: Topic,
        name: &IdentTopic,
    ) {
        let hash = name.hash();
        let subscribers = || {
            gossip
                .all_peers()
                .filter(|(_, topics)| topics.contains(&&hash))
                .count()
        };
        // Around a fork a topic has two names. Deliveries are due only on one that has been in use
        // since the previous epoch.
        let is_name_in = |epoch| topic.name_in(&globals.testnet, epoch).hash() == hash;
        let epoch = globals.current_epoch();
        let are_due = self.deliveries_are_due(topic, globals.current_slot(), subscribers)
            && is_name_in(epoch)
            && is_name_in(epoch.saturating_sub(1));
        let params = self
            .timing
            .topic_params(topic, globals.validator_count(), are_due);
        _ = gossip.set_topic_params(name.clone(), params);
    }

    /// Stops a topic that has been left from counting towards any peer's score.
    pub(super) fn clear_topic_weight(
        &self,
        gossip: &mut Gossipsub,
        topic: Topic,
        name: &IdentTopic,
    ) {
        let mut params = self.timing.topic_params(topic, 0, false);
        params.topic_weight = 0.0;
        _ = gossip.set_topic_params(name.clone(), params);
    }

    /// Keeps trusted peers' scores positive, and outbound and useful peers' above the gossip
    /// threshold.
    ///
    /// A restart or a stalled connection leaves many `IWANT`s unanswered at once, and gossipsub
    /// penalizes each. With the floor, such a peer can be pruned from the mesh, but gossip with it
    /// goes on.
    pub(crate) fn apply_score_floors<'a>(
        &mut self,
        gossip: &mut Gossipsub,
        peers: &PeerManager,
        links: impl Iterator<Item = &'a Link> + Clone,
    ) {
        let now = Instant::now();
        self.useful_until.retain(|_, until| *until > now);
        let dialled: HashSet<_> = links
            .clone()
            .filter(|link| link.is_outbound)
            .map(|link| link.peer)
            .collect();
        for Link { peer, .. } in links {
            gossip.set_application_score(peer, 0.0);
            let floor = if peers.is_trusted(*peer) {
                1.0
            } else if dialled.contains(peer) || self.useful_until.contains_key(peer) {
                THRESHOLDS.gossip_threshold / 2.0
            } else {
                continue;
            };
            if let Some(score) = gossip.peer_score(peer).filter(|score| *score < floor) {
                gossip.set_application_score(peer, floor - score);
            }
        }
    }
}

fn is_recent(slot: Slot, now: Slot) -> bool {
    slot <= now && now < slot.saturating_add(RECENT_SLOTS)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn deliveries_are_due_only_on_a_busy_topic_with_many_subscribers() {
        let mut scoring = Scoring::new(Timing {
            slot: Duration::from_secs(1),
            slots_per_epoch: 8,
        });
        for slot in [10, 11, 11, 11, 12, 13, 14] {
            scoring.on_accepted(PeerId::random(), Topic::Block, Slot(slot));
            scoring.on_accepted(PeerId::random(), Topic::Exit, Slot(slot));
        }
        assert!(
            !scoring.deliveries_are_due(Topic::Block, Slot(14), || 24),
            "five slots"
        );
        scoring.on_accepted(PeerId::random(), Topic::Block, Slot(15));
        scoring.on_accepted(PeerId::random(), Topic::Exit, Slot(15));

        let is_due = |topic, now, peers| scoring.deliveries_are_due(topic, Slot(now), || peers);
        assert!(is_due(Topic::Block, 15, 24) && is_due(Topic::Block, 17, 24));
        assert!(!is_due(Topic::Block, 15, 23), "a small network");
        assert!(
            !is_due(Topic::Block, 18, 24),
            "the chain has stopped, or this node is syncing"
        );
        assert!(!is_due(Topic::Report, 15, 24), "before the fork");
        assert!(
            !is_due(Topic::Exit, 15, 24),
            "a topic that may fall quiet at any time"
        );
    }
}
