//! Keeps gossipsub's scores fair to honest peers, as the network's traffic and size change.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use libp2p::PeerId;
use libp2p::gossipsub::IdentTopic;
use types::Slot;

use crate::gossip::{Gossip, MESH_PEERS_HIGH};
use crate::score_params::{THRESHOLDS, Timing};
use crate::{Link, Network, Topic};

/// A topic is busy if this process has accepted a message on it in six of the last eight slots.
const BUSY_SLOTS: (usize, u64) = (6, 8);
/// With this many on a topic, most are outside the mesh anyway, and a silent one can be replaced.
const CROWD: usize = 2 * MESH_PEERS_HIGH;
/// For this long after it was first with a valid message, a peer has shown itself useful.
const USEFUL_EPOCHS: u32 = 10;

pub(crate) struct Scoring {
    timing: Timing,
    /// The latest slots in which a message was accepted, for the topics that have one in every slot.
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

    pub(crate) fn on_accepted(&mut self, peer: PeerId, topic: Topic, now: Slot) {
        self.useful_until
            .insert(peer, Instant::now() + self.timing.epochs(USEFUL_EPOCHS));
        if let Some((_, slots)) = self
            .accepted
            .iter_mut()
            .find(|(steady, _)| *steady == topic)
            && slots.last() != Some(&now)
        {
            slots.retain(|slot| is_recent(*slot, now));
            slots.push(now);
        }
    }

    /// Not while the topic is quiet, or this process is syncing and ignores it, or there is nobody else to ask.
    fn deliveries_are_due(
        &self,
        topic: Topic,
        now: Slot,
        subscribers: impl FnOnce() -> usize,
    ) -> bool {
        let slots = self
            .accepted
            .iter()
            .filter(|(steady, _)| *steady == topic)
            .flat_map(|(_, slots)| slots);
        slots.filter(|slot| is_recent(**slot, now)).count() >= BUSY_SLOTS.0
            && subscribers() >= CROWD
    }

    pub(crate) fn tune(
        &self,
        gossip: &mut Gossip,
        network: &Network,
        topic: Topic,
        name: &IdentTopic,
    ) {
        let hash = name.hash();
        // Around a fork, only one of a topic's two names is in use.
        let is_due = self.deliveries_are_due(topic, network.slot(), || {
            gossip
                .all_peers()
                .filter(|(_, topics)| topics.contains(&&hash))
                .count()
        }) && [0, 1].into_iter().all(|epochs_ago| {
            topic
                .on(
                    &network.0.testnet,
                    network.epoch().saturating_sub(epochs_ago),
                )
                .hash()
                == hash
        });
        _ = gossip.set_topic_params(
            name.clone(),
            self.timing.topic_params(topic, network.key_count(), is_due),
        );
    }

    /// What was earned or owed on a topic ends with it.
    pub(crate) fn retire(&self, gossip: &mut Gossip, topic: Topic, name: &IdentTopic) {
        let mut params = self.timing.topic_params(topic, 0, false);
        params.topic_weight = 0.0;
        _ = gossip.set_topic_params(name.clone(), params);
    }

    /// A restart or a stalled link breaks many promises at once, and gossipsub counts each. So a peer that
    /// was dialled, or has been useful, can lose its place in the mesh, but is still heard and told of messages.
    pub(crate) fn hold_up<'a>(
        &mut self,
        gossip: &mut Gossip,
        network: &Network,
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
            let floor = if network.is_trusted(*peer) {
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
    slot <= now && now < slot.saturating_add(BUSY_SLOTS.1)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn deliveries_are_due_only_on_a_busy_and_crowded_topic() {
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
