//! Keeps gossipsub subscribed to the right topics, with the right scores, as time passes.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use libp2p::gossipsub::{IdentTopic, Message, TopicHash};
use types::{Epoch, Slot};

use super::filter::FilteredGossipsub;
use super::score_params::Timing;
use super::scoring::Scoring;
use super::topics::Topic;
use crate::globals::Globals;

/// The topics that this process is subscribed to.
pub(crate) struct Subscriptions {
    pub(crate) scoring: Scoring,
    globals: Arc<Globals>,
    topics: HashMap<TopicHash, (Topic, IdentTopic)>,
    /// The epoch that `topics` is for.
    epoch: Option<Epoch>,
    /// The slot and the number of validators that the topics' score parameters are set for.
    scored_for: Option<(Slot, usize)>,
}

impl Subscriptions {
    pub(crate) fn new(globals: Arc<Globals>) -> Self {
        Self {
            scoring: Scoring::new(Timing::of(&globals.testnet)),
            globals,
            topics: HashMap::new(),
            epoch: None,
            scored_for: None,
        }
    }

    /// The subscribed topic that has this full name.
    pub(crate) fn topic(&self, hash: &TopicHash) -> Option<Topic> {
        self.topics.get(hash).map(|(topic, _)| *topic)
    }

    /// The full name under which a message is published: that of its own epoch if it has one, and
    /// otherwise the current one.
    pub(crate) fn name_for(&self, topic: Topic, message: &[u8]) -> IdentTopic {
        let epoch = self.context_epoch(topic, message);
        let epoch = epoch.unwrap_or_else(|| self.globals.current_epoch());
        topic.name_in(&self.globals.testnet, epoch)
    }

    /// Whether a message has come under another fork digest than that of its epoch, as do those of
    /// a node that has not followed the fork. Peers on that topic would find it invalid.
    pub(crate) fn is_of_another_fork(&self, topic: Topic, message: &Message) -> bool {
        self.context_epoch(topic, &message.data)
            .is_some_and(|epoch| {
                topic.name_in(&self.globals.testnet, epoch).hash() != message.topic
            })
    }

    /// The epoch of a message's slot, if that epoch's topics are followed.
    fn context_epoch(&self, topic: Topic, message: &[u8]) -> Option<Epoch> {
        let epoch = self.globals.testnet.epoch_of(topic.slot_in(message)?);
        let followed = followed_epochs(self.globals.current_epoch());
        followed.contains(&epoch.0).then_some(epoch)
    }

    /// Updates the topics in a new epoch, and their score parameters in a new slot.
    pub(crate) fn update(&mut self, gossip: &mut FilteredGossipsub) {
        let epoch = self.globals.current_epoch();
        if self.epoch != Some(epoch) {
            self.epoch = Some(epoch);
            self.resubscribe(gossip, epoch);
        }
        let scored_for = Some((self.globals.current_slot(), self.globals.validator_count()));
        if self.scored_for != scored_for {
            self.scored_for = scored_for;
            for (topic, name) in self.topics.values() {
                self.scoring
                    .set_topic_params(&mut gossip.gossipsub, &self.globals, *topic, name);
            }
        }
    }

    fn resubscribe(&mut self, gossip: &mut FilteredGossipsub, now: Epoch) {
        let testnet = &self.globals.testnet;
        let old = std::mem::take(&mut self.topics);
        for epoch in followed_epochs(now).map(Epoch) {
            for topic in Topic::followed_by(self.globals.role, testnet, epoch) {
                let name = topic.name_in(testnet, epoch);
                self.topics.insert(name.hash(), (topic, name));
            }
        }
        let allowed = self
            .topics
            .iter()
            .map(|(hash, (topic, _))| (hash.clone(), *topic));
        gossip.set_allowed_topics(allowed.collect());
        let gossipsub = &mut gossip.gossipsub;
        for (hash, (topic, name)) in &old {
            if !self.topics.contains_key(hash) {
                gossipsub.unsubscribe(name);
                self.scoring.clear_topic_weight(gossipsub, *topic, name);
            }
        }
        for (topic, name) in self.topics.values() {
            self.scoring
                .set_topic_params(gossipsub, &self.globals, *topic, name);
            _ = gossipsub.subscribe(name);
        }
    }
}

/// A fork's topics are joined an epoch before it, and the old ones are left two epochs after.
fn followed_epochs(now: Epoch) -> RangeInclusive<u64> {
    now.saturating_sub(2).0..=now.saturating_add(1).0
}
