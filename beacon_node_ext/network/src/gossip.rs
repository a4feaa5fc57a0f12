//! Gossipsub, with Ethereum's settings.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use anyhow::{Result, anyhow};
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use libp2p::PeerId;
use libp2p::gossipsub::{
    self, AllowAllSubscriptionFilter, DataTransform, MaxCountSubscriptionFilter, Message, MessageAcceptance,
    MessageAuthenticity, MessageId, RawMessage, TopicHash, ValidationMode,
};
use tokio::sync::{OwnedSemaphorePermit, watch};

use crate::codec::{MAX_MESSAGE_BYTES, compress, decompress};

const MESSAGE_DOMAIN_VALID_SNAPPY: [u8; 4] = [1, 0, 0, 0];
/// Room for a peer that is on every subnet, data columns included, under two fork digests.
const MAX_TOPICS_PER_PEER: usize = 512;
/// Room for all of such a peer's subscriptions, or for the 5,000 message ids that gossipsub offers at once.
const MAX_CONTROL_BYTES: usize = 128 << 10;

pub(crate) type Gossip = gossipsub::Behaviour<Snappy>;

/// Names a gossip message, which is not passed on until it is given a [`Verdict`].
#[derive(Debug)]
pub struct Ticket {
    pub(crate) id: MessageId,
    /// The neighbour that the message came from, who need not be its author.
    pub peer: PeerId,
    /// The message's share of the memory for those that wait.
    pub(crate) _room: Option<OwnedSemaphorePermit>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    /// Not to be passed on, though an honest peer could have sent it.
    Ignore,
    /// As `Ignore`, but it cost something to find out, so a flood of them counts against the sender.
    Suspect,
    /// It counts against the sender.
    Reject,
}

impl From<Verdict> for MessageAcceptance {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Accept => Self::Accept,
            Verdict::Ignore | Verdict::Suspect => Self::Ignore,
            Verdict::Reject => Self::Reject,
        }
    }
}

/// The largest message on each topic that is followed.
pub(crate) type TopicLimits = watch::Sender<HashMap<TopicHash, usize>>;

pub(crate) struct Snappy(TopicLimits);

impl DataTransform for Snappy {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        let len = snap::raw::decompress_len(&raw.data)?;
        if self.0.borrow().get(&raw.topic).is_none_or(|limit| len > *limit) {
            return Err(io::Error::other("the message is too large for its topic, or that is not followed"));
        }
        Ok(Message {
            source: raw.source,
            data: decompress(&raw.data)?,
            sequence_number: raw.sequence_number,
            topic: raw.topic,
        })
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        compress(&data)
    }
}

fn message_id(message: &Message) -> MessageId {
    let topic = message.topic.as_str().as_bytes();
    let length = (topic.len() as u64).to_le_bytes();
    MessageId::new(
        &hash_fixed(&[&MESSAGE_DOMAIN_VALID_SNAPPY[..], &length, topic, &message.data].concat())[..20],
    )
}

pub(crate) fn behaviour(testnet: &Testnet, limits: TopicLimits) -> Result<Gossip> {
    let (heartbeat, epoch_ms) =
        (Duration::from_millis(700), testnet.config.slot_duration_ms * testnet.slots_per_epoch());
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(message_id)
        .max_transmit_size(snap::raw::max_compress_len(MAX_MESSAGE_BYTES) + 1024)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .heartbeat_initial_delay(heartbeat)
        .heartbeat_interval(heartbeat)
        .mesh_n(8)
        .mesh_n_low(6)
        .history_length(6)
        .duplicate_cache_time(Duration::from_millis(2 * epoch_ms))
        // Sending to every peer at once would show each of them who the author is.
        .flood_publish(false)
        .build()?;
    let filter = MaxCountSubscriptionFilter {
        filter: AllowAllSubscriptionFilter {},
        max_subscribed_topics: MAX_TOPICS_PER_PEER,
        max_subscriptions_per_request: MAX_TOPICS_PER_PEER,
    };
    Gossip::new_with_subscription_filter_and_transform(
        MessageAuthenticity::Anonymous,
        config,
        filter,
        Snappy(limits),
    )
    .map_err(|error| anyhow!(error))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected id is Altair's formula, computed with Python's `hashlib`.
    #[test]
    fn a_message_id_covers_the_topic_and_the_uncompressed_data() {
        let topic = TopicHash::from_raw("/eth2/01020304/beacon_block/ssz_snappy");
        let message = Message { source: None, data: b"block".into(), sequence_number: None, topic };
        assert_eq!(message_id(&message).to_string(), "31547884ad21167903de2dc706e85586676621a8");
    }
}
