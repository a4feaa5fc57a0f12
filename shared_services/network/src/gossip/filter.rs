//! Applies a peer's rate limits to its gossip before gossipsub sees it.
//!
//! Duplicate and undecodable messages therefore count too. And a message that is dropped here is
//! not marked as seen, so a peer cannot exceed its own limit to make the node miss a block from
//! others.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use anyhow::{Result, anyhow};
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::gossipsub::{self, IdentTopic, PublishError, RawMessage, TopicHash};
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};
use slog::{Logger, debug};

use super::config::{Gossipsub, build_gossipsub};
use super::control::{IwantLimiter, approximate_size};
use super::pending::PendingMemory;
use super::snappy::SnappyTransform;
use super::topics::Topic;
use crate::globals::Globals;
use crate::peers::{PeerManager, Quota, RateLimited};

const MAX_TOPIC_BYTES: usize = 128;
/// What each RPC, subscription and control message is charged beside its bytes.
const CONTROL_OVERHEAD: usize = 64;
/// A refused message costs its sender one point of its score, and another for each this many bytes.
const BYTES_PER_POINT: usize = 64 << 10;

type HandlerEvent = THandlerOutEvent<Gossipsub>;

/// Why a message is dropped, and its sender's score lowered.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("this process is not subscribed to its topic")]
    UnknownTopic,
    #[error(transparent)]
    RateLimited(#[from] RateLimited),
    #[error("it is longer than Snappy could have made it")]
    Padded,
}

/// The libp2p behaviour that wraps gossipsub, and filters each RPC on its way in.
pub(crate) struct FilteredGossipsub {
    pub(crate) gossipsub: Gossipsub,
    /// Shares its state with the transform inside gossipsub.
    snappy: SnappyTransform,
    peers: Arc<PeerManager>,
    memory: PendingMemory,
    iwant_limiter: IwantLimiter,
    log: Logger,
}

impl FilteredGossipsub {
    pub(crate) fn new(
        globals: &Globals,
        peers: Arc<PeerManager>,
        memory: PendingMemory,
    ) -> Result<Self> {
        let snappy = SnappyTransform::default();
        Ok(Self {
            gossipsub: build_gossipsub(&globals.testnet, snappy.clone())?,
            snappy,
            peers,
            memory,
            iwant_limiter: IwantLimiter::new(),
            log: globals.log.clone(),
        })
    }

    /// Publishes on the topic that has this full name. A duplicate counts as published.
    pub(crate) fn publish(&mut self, topic: Topic, name: IdentTopic, bytes: Vec<u8>) -> Result<()> {
        match self.gossipsub.publish(name, bytes) {
            Ok(_) | Err(PublishError::Duplicate) => Ok(()),
            Err(PublishError::NoPeersSubscribedToTopic) => Err(anyhow!("no peer follows {topic}")),
            Err(error) => Err(error.into()),
        }
    }

    /// Sets the topics whose messages pass the filter.
    pub(super) fn set_allowed_topics(&self, topics: HashMap<TopicHash, Topic>) {
        self.snappy.allowed_topics.send_replace(topics);
    }

    /// Whether a message goes on to gossipsub. `block_bytes` sums the memory for one RPC's blocks.
    fn filter_message(
        &self,
        peer: PeerId,
        message: &mut RawMessage,
        block_bytes: &mut usize,
    ) -> bool {
        // Gossipsub would relay this field, at any size, and it could be used to trace the message.
        let key = message.key.take();
        let wire_len = message.data.len() + key.map_or(0, |key| key.len());
        let topic = self
            .snappy
            .allowed_topics
            .borrow()
            .get(&message.topic)
            .copied();
        let charged = topic
            .ok_or(Refusal::UnknownTopic)
            .and_then(|topic| self.charge(peer, topic, &message.data, wire_len));
        if let Err(refusal) = charged {
            self.log_dropped(peer, topic, &refusal);
            let points = 1 + wire_len / BYTES_PER_POINT;
            self.peers.lower_score(peer, points as u64, &refusal);
            return false;
        }
        if topic == Some(Topic::Block) {
            let len = snap::raw::decompress_len(&message.data).unwrap_or(0);
            *block_bytes += PendingMemory::bytes_for(len.min(Topic::Block.max_bytes()));
            if !self.memory.fits_blocks(peer, *block_bytes) {
                self.log_dropped(peer, topic, &"the peer has used up its share of memory");
                return false;
            }
        }
        true
    }

    /// Counts a compressed message against its sender's quotas.
    fn charge(
        &self,
        peer: PeerId,
        topic: Topic,
        data: &[u8],
        wire_len: usize,
    ) -> Result<(), Refusal> {
        // If the length is unreadable or too large, the transform fails without decompressing.
        let len = snap::raw::decompress_len(data)
            .ok()
            .filter(|len| *len <= topic.max_bytes());
        let (message_quota, byte_quota) = quotas(topic);
        self.peers.try_consume(peer, message_quota, 1)?;
        self.peers
            .try_consume(peer, byte_quota, wire_len.max(len.unwrap_or(0)) as u64)?;
        if len.is_some_and(|len| data.len() > snap::raw::max_compress_len(len)) {
            return Err(Refusal::Padded);
        }
        Ok(())
    }

    /// Removes from an RPC whatever is over a limit.
    fn filter_rpc(&mut self, peer: PeerId, event: &mut HandlerEvent) {
        // The library does not export the RPC's type, so it cannot be the parameter.
        let HandlerEvent::Message { rpc, .. } = event else {
            return;
        };
        // An empty RPC is charged as control traffic, or it would be free.
        if rpc.messages.is_empty() || !rpc.subscriptions.is_empty() || !rpc.control_msgs.is_empty()
        {
            let parts = 1 + rpc.subscriptions.len() + rpc.control_msgs.len();
            let bytes = approximate_size(&(&rpc.subscriptions, &rpc.control_msgs))
                + parts * CONTROL_OVERHEAD;
            if let Err(error) =
                self.peers
                    .consume_or_penalize(peer, Quota::ControlBytes, bytes as u64)
            {
                debug!(self.log, "Dropped gossip control messages";
                    "peer" => %peer,
                    "reason" => %error);
                rpc.subscriptions.clear();
                rpc.control_msgs.clear();
            }
        }
        rpc.subscriptions.retain(|subscription| {
            let is_allowed = subscription.topic_hash.as_str().len() <= MAX_TOPIC_BYTES;
            if !is_allowed {
                debug!(self.log, "Dropped a subscription";
                    "peer" => %peer,
                    "reason" => "its topic's name is too long");
            }
            is_allowed
        });
        rpc.control_msgs.retain(|message| {
            let is_allowed = self.iwant_limiter.allow(peer, message, Instant::now());
            if !is_allowed {
                let reason = "the peer asks for one message too often";
                debug!(self.log, "Dropped an IWANT"; "peer" => %peer, "reason" => reason);
                self.peers.penalize_lightly(peer, &reason);
            }
            is_allowed
        });
        let mut block_bytes = 0;
        rpc.messages
            .retain_mut(|message| self.filter_message(peer, message, &mut block_bytes));
    }

    fn penalize_for_invalid_message(&self, peer: PeerId, reason: &dyn Display) {
        self.log_dropped(peer, None, reason);
        self.peers.penalize(peer, reason);
    }

    /// An unknown topic's name is left out, since the peer chooses it.
    fn log_dropped(&self, peer: PeerId, topic: Option<Topic>, reason: &dyn Display) {
        match topic {
            Some(topic) => {
                debug!(self.log, "Dropped a gossip message";
                    "peer" => %peer,
                    "topic" => %topic,
                    "reason" => %reason)
            }
            None => {
                debug!(self.log, "Dropped a gossip message"; "peer" => %peer, "reason" => %reason)
            }
        }
    }
}

/// The quotas for a topic's messages, and for their bytes.
fn quotas(topic: Topic) -> (Quota, Quota) {
    match topic {
        Topic::Block => (Quota::Blocks, Quota::BlockBytes),
        Topic::Attestation(_) => (Quota::Attestations, Quota::GossipBytes),
        Topic::SyncMessage(_) => (Quota::SyncMessages, Quota::GossipBytes),
        Topic::Record | Topic::RegionChange | Topic::Exit | Topic::BlsChange => {
            (Quota::Announcements, Quota::GossipBytes)
        }
        _ => (Quota::OtherGossip, Quota::GossipBytes),
    }
}

impl NetworkBehaviour for FilteredGossipsub {
    type ConnectionHandler = THandler<Gossipsub>;
    type ToSwarm = gossipsub::Event;

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        mut event: HandlerEvent,
    ) {
        let mut validation_errors = Vec::new();
        if let HandlerEvent::Message {
            invalid_messages, ..
        } = &event
        {
            if self.peers.is_banned(peer) {
                return self.log_dropped(peer, None, &"the peer is banned");
            }
            validation_errors.extend(invalid_messages.iter().map(|(_, error)| *error));
        }
        self.filter_rpc(peer, &mut event);
        self.gossipsub
            .on_connection_handler_event(peer, connection, event);
        for error in validation_errors {
            self.penalize_for_invalid_message(peer, &error);
        }
        for error in self.snappy.take_errors() {
            self.penalize_for_invalid_message(peer, &error);
        }
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.gossipsub
            .handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.gossipsub
            .handle_established_outbound_connection(connection, peer, remote, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.gossipsub.on_swarm_event(event)
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.gossipsub.poll(cx)
    }
}
