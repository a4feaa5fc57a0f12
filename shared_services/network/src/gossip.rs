//! Gossipsub, with Ethereum's settings.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, anyhow};
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use libp2p::PeerId;
use libp2p::gossipsub::{
    self, AllowAllSubscriptionFilter, DataTransform, MaxCountSubscriptionFilter, Message,
    MessageAcceptance, MessageAuthenticity, MessageId, RawMessage, TopicHash, ValidationMode,
};
use tokio::sync::watch;

use crate::Topic;
use crate::codec::{MAX_MESSAGE_BYTES, compress, decompress};
use crate::handle::about;
use crate::room::Lease;
use crate::score_params::{THRESHOLDS, Timing};

pub(crate) const MESH_PEERS: usize = 8;
pub(crate) const MESH_PEERS_HIGH: usize = 12;
/// How long a peer has to send a message that it offered. By then a silent link has been closed.
const PROMISE: Duration = Duration::from_secs(12);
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
    pub(crate) topic: Topic,
    /// The neighbour that the message came from, who need not be its author.
    pub peer: PeerId,
    /// The message's share of the memory for those that wait.
    pub(crate) _lease: Option<Lease>,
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

pub(crate) type Followed = watch::Sender<HashMap<TopicHash, Topic>>;
/// Counts the messages that could not be unpacked. Gossipsub does not say whose they were.
pub(crate) type Faults = Arc<AtomicUsize>;

pub(crate) struct Snappy(Followed, Faults);

impl Snappy {
    fn unpack(&self, raw: &RawMessage) -> io::Result<Vec<u8>> {
        let len = snap::raw::decompress_len(&raw.data)?;
        if self
            .0
            .borrow()
            .get(&raw.topic)
            .is_none_or(|topic| len > topic.max_bytes())
        {
            return Err(io::Error::other(
                "the message is too large for its topic, or that is not followed",
            ));
        }
        decompress(&raw.data)
    }
}

impl DataTransform for Snappy {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        let data = self
            .unpack(&raw)
            .inspect_err(|_| _ = self.1.fetch_add(1, Relaxed))?;
        Ok(Message {
            source: raw.source,
            data,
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
        &hash_fixed(
            &[
                &MESSAGE_DOMAIN_VALID_SNAPPY[..],
                &length,
                topic,
                &message.data,
            ]
            .concat(),
        )[..20],
    )
}

pub(crate) fn behaviour(testnet: &Testnet, followed: Followed, faults: Faults) -> Result<Gossip> {
    let heartbeat = Duration::from_millis(700);
    let timing = Timing::of(testnet);
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(message_id)
        .max_transmit_size(snap::raw::max_compress_len(MAX_MESSAGE_BYTES) + 1024)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .heartbeat_initial_delay(about(heartbeat))
        .heartbeat_interval(heartbeat)
        .mesh_n(MESH_PEERS)
        .mesh_n_high(MESH_PEERS_HIGH)
        .mesh_n_low(6)
        .history_length(6)
        .duplicate_cache_time(timing.epochs(2))
        .iwant_followup_time(PROMISE)
        // Sending to every peer at once would show each of them who the author is.
        .flood_publish(false)
        .build()?;
    let filter = MaxCountSubscriptionFilter {
        filter: AllowAllSubscriptionFilter {},
        max_subscribed_topics: MAX_TOPICS_PER_PEER,
        max_subscriptions_per_request: MAX_TOPICS_PER_PEER,
    };
    let mut gossip = Gossip::new_with_subscription_filter_and_transform(
        MessageAuthenticity::Anonymous,
        config,
        filter,
        Snappy(followed, faults),
    )
    .map_err(|error| anyhow!(error))?;
    gossip
        .with_peer_score(timing.peer_params(), THRESHOLDS)
        .map_err(|error| anyhow!(error))?;
    Ok(gossip)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected id is Altair's formula, computed with Python's `hashlib`.
    #[test]
    fn a_message_id_covers_the_topic_and_the_uncompressed_data() {
        let topic = TopicHash::from_raw("/eth2/01020304/beacon_block/ssz_snappy");
        let message = Message {
            source: None,
            data: b"block".into(),
            sequence_number: None,
            topic,
        };
        assert_eq!(
            message_id(&message).to_string(),
            "31547884ad21167903de2dc706e85586676621a8"
        );
    }
}
