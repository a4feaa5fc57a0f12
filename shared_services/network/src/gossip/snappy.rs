//! Compresses and decompresses gossip, within each topic's size limit.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use libp2p::gossipsub::{DataTransform, Message, RawMessage, TopicHash};
use tokio::sync::watch;

use super::topics::Topic;
use crate::codec::{compress, decompress};

/// The topics that this process is subscribed to, by their full names.
pub(super) type AllowedTopics = watch::Sender<HashMap<TopicHash, Topic>>;

/// Gossipsub's hook for Snappy. Clones share their state.
#[derive(Clone, Default)]
pub(crate) struct SnappyTransform {
    pub(super) allowed_topics: AllowedTopics,
    errors: Arc<Mutex<Vec<String>>>,
}

impl SnappyTransform {
    /// Why each message since the last call could not be decompressed.
    ///
    /// Gossipsub does not tell the transform who sent a message. The caller knows, if it calls this
    /// after each RPC that it gives to gossipsub.
    pub(super) fn take_errors(&self) -> Vec<String> {
        std::mem::take(&mut self.errors())
    }

    fn errors(&self) -> MutexGuard<'_, Vec<String>> {
        self.errors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn decompress(&self, raw: &RawMessage) -> io::Result<Vec<u8>> {
        let len = snap::raw::decompress_len(&raw.data)?;
        let topic = self.allowed_topics.borrow().get(&raw.topic).copied();
        if topic.is_none_or(|topic| len > topic.max_bytes()) {
            return Err(io::Error::other(
                "the message is too large for its topic, or that is not followed",
            ));
        }
        decompress(&raw.data)
    }
}

impl DataTransform for SnappyTransform {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        let data = self
            .decompress(&raw)
            .inspect_err(|error| self.errors().push(error.to_string()))?;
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
