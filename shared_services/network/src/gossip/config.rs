//! Gossipsub's configuration.

use std::time::Duration;

use anyhow::{Result, anyhow};
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use libp2p::gossipsub::{
    self, AllowAllSubscriptionFilter, MaxCountSubscriptionFilter, Message, MessageAuthenticity,
    MessageId, ValidationMode,
};

use super::score_params::{MESH_N, MESH_N_HIGH, MESH_N_LOW, THRESHOLDS, Timing};
use super::snappy::SnappyTransform;
use crate::codec::MAX_MESSAGE_BYTES;
use crate::jitter::jittered;

const HEARTBEAT: Duration = Duration::from_millis(700);
/// The spec's `mcache_len`.
const MCACHE_LEN: usize = 6;
/// How long a peer has to send a message that it offered. It is longer than the transport takes to
/// close a dead connection.
const IWANT_FOLLOWUP_TIME: Duration = Duration::from_secs(12);
/// How long a peer must stay out of a mesh that it has left. Gossipsub applies this to one that
/// unsubscribes too, but other clients then wait only 10 s. With the default of 60 s, an aggregator
/// that returns to a subnet is penalized until it is in no mesh at all.
const PRUNE_BACKOFF: Duration = Duration::from_secs(10);
const MESSAGE_DOMAIN_VALID_SNAPPY: [u8; 4] = [1, 0, 0, 0];
/// Enough for a peer that is on every subnet, data columns included, under two fork digests.
const MAX_TOPICS_PER_PEER: usize = 512;
/// Enough for all of such a peer's subscriptions, or for the 5,000 message ids that gossipsub
/// offers at once.
const MAX_CONTROL_BYTES: usize = 128 << 10;

pub(crate) type Gossipsub = gossipsub::Behaviour<SnappyTransform>;

/// Altair's `message-id`, of a message that has been decompressed.
fn message_id(message: &Message) -> MessageId {
    let topic = message.topic.as_str().as_bytes();
    let length = (topic.len() as u64).to_le_bytes();
    let preimage = [
        &MESSAGE_DOMAIN_VALID_SNAPPY[..],
        &length,
        topic,
        &message.data,
    ]
    .concat();
    MessageId::new(&hash_fixed(&preimage)[..20])
}

/// For how many heartbeats a message is cached. Gossipsub cannot forward one that has left the
/// cache, and an attestation may wait a slot for its block, so that is added to `mcache_len`. Only
/// the last three heartbeats' messages are announced, as in the spec.
fn history_length(slot: Duration) -> usize {
    let heartbeats = slot.as_millis().div_ceil(HEARTBEAT.as_millis());
    MCACHE_LEN.saturating_add(heartbeats as usize)
}

pub(super) fn build_gossipsub(testnet: &Testnet, snappy: SnappyTransform) -> Result<Gossipsub> {
    let timing = Timing::of(testnet);
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(message_id)
        .max_transmit_size(snap::raw::max_compress_len(MAX_MESSAGE_BYTES) + 1024)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .heartbeat_initial_delay(jittered(HEARTBEAT))
        .heartbeat_interval(HEARTBEAT)
        .mesh_n(MESH_N)
        .mesh_n_high(MESH_N_HIGH)
        .mesh_n_low(MESH_N_LOW)
        .history_length(history_length(timing.slot))
        .duplicate_cache_time(timing.epochs(2))
        .iwant_followup_time(IWANT_FOLLOWUP_TIME)
        .prune_backoff(PRUNE_BACKOFF)
        // Sending to every peer at once would show each of them who the author is.
        .flood_publish(false)
        .build()?;
    let filter = MaxCountSubscriptionFilter {
        filter: AllowAllSubscriptionFilter {},
        max_subscribed_topics: MAX_TOPICS_PER_PEER,
        max_subscriptions_per_request: MAX_TOPICS_PER_PEER,
    };
    let mut gossipsub = Gossipsub::new_with_subscription_filter_and_transform(
        MessageAuthenticity::Anonymous,
        config,
        filter,
        snappy,
    )
    .map_err(|error| anyhow!(error))?;
    gossipsub
        .with_peer_score(timing.peer_params(), THRESHOLDS)
        .map_err(|error| anyhow!(error))?;
    Ok(gossipsub)
}

#[cfg(test)]
mod tests {
    use libp2p::gossipsub::TopicHash;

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
