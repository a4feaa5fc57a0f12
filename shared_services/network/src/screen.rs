//! A peer's quotas, applied to its gossip before gossipsub sees it.
//!
//! Repeated and undecodable messages therefore count too. And a message that is dropped here is not
//! marked as seen, so a peer cannot use up its own quota to make the node miss a block from the others.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Instant;

use anyhow::Result;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::gossipsub::{self, RawMessage};
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

use crate::admission::Rooms;
use crate::control::{self, Wants};
use crate::gossip::{self, Faults, Followed, Gossip};
use crate::quota::Quota;
use crate::{Network, Topic};

const MAX_TOPIC_BYTES: usize = 128;
/// What each packet, subscription and control message counts for, beside its bytes.
const CONTROL_OVERHEAD: usize = 64;
/// A message that is refused costs a point, and another for each this many bytes.
const BYTES_PER_POINT: usize = 64 << 10;

type Heard = THandlerOutEvent<Gossip>;

pub(crate) struct Screen {
    pub(crate) gossip: Gossip,
    pub(crate) followed: Followed,
    network: Network,
    faults: Faults,
    wants: Wants,
}

impl Screen {
    pub(crate) fn new(network: Network) -> Result<Self> {
        let followed = Followed::default();
        let faults = Faults::default();
        let gossip = gossip::behaviour(&network.0.testnet, followed.clone(), faults.clone())?;
        Ok(Self {
            gossip,
            followed,
            network,
            faults,
            wants: Wants::new(),
        })
    }

    /// `blocks` adds up the bytes of the blocks in one packet.
    fn admits(&self, peer: PeerId, message: &mut RawMessage, blocks: &mut usize) -> bool {
        // Gossipsub would pass this field on, at any size, and it would mark the message's path.
        let sent = message.data.len() + message.key.take().map_or(0, |key| key.len());
        let topic = self.followed.borrow().get(&message.topic).copied();
        let is_admitted = topic.is_some_and(|topic| {
            // Where the length is unreadable or too large, gossipsub finds the fault without unpacking.
            let len = snap::raw::decompress_len(&message.data)
                .ok()
                .filter(|len| *len <= topic.max_bytes());
            let (count, bytes) = quotas(topic);
            let mut ledger = self.network.ledger();
            ledger.spend(peer, count, 1, Instant::now())
                && ledger.spend(
                    peer,
                    bytes,
                    sent.max(len.unwrap_or(0)) as u64,
                    Instant::now(),
                )
                && len.is_none_or(|len| message.data.len() <= snap::raw::max_compress_len(len))
        });
        if !is_admitted {
            self.network
                .lose_patience(peer, (1 + sent / BYTES_PER_POINT) as u64);
        } else if topic == Some(Topic::Block) {
            let len = snap::raw::decompress_len(&message.data).unwrap_or(0);
            *blocks += Rooms::bytes_for(len.min(Topic::Block.max_bytes()));
            return self.network.0.rooms.blocks.fits(peer, *blocks);
        }
        is_admitted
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

impl NetworkBehaviour for Screen {
    type ConnectionHandler = THandler<Gossip>;
    type ToSwarm = gossipsub::Event;

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        mut event: Heard,
    ) {
        let mut faults = 0;
        if let Heard::Message {
            rpc,
            invalid_messages,
        } = &mut event
        {
            if self.network.is_banned(peer) {
                return;
            }
            faults += invalid_messages.len();
            if rpc.messages.is_empty()
                || !rpc.subscriptions.is_empty()
                || !rpc.control_msgs.is_empty()
            {
                let parts = 1 + rpc.subscriptions.len() + rpc.control_msgs.len();
                let bytes = control::size(&(&rpc.subscriptions, &rpc.control_msgs));
                if !self.network.spend(
                    peer,
                    Quota::ControlBytes,
                    (bytes + parts * CONTROL_OVERHEAD) as u64,
                ) {
                    rpc.subscriptions.clear();
                    rpc.control_msgs.clear();
                }
            }
            rpc.subscriptions
                .retain(|it| it.topic_hash.as_str().len() <= MAX_TOPIC_BYTES);
            rpc.control_msgs.retain(|message| {
                let is_allowed = self.wants.allow(peer, message, Instant::now());
                if !is_allowed {
                    self.network.discourage(peer);
                }
                is_allowed
            });
            let mut blocks = 0;
            rpc.messages
                .retain_mut(|message| self.admits(peer, message, &mut blocks));
        }
        self.gossip
            .on_connection_handler_event(peer, connection, event);
        for _ in 0..faults + self.faults.swap(0, Relaxed) {
            self.network.penalize(peer);
        }
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.gossip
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
        self.gossip
            .handle_established_outbound_connection(connection, peer, remote, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.gossip.on_swarm_event(event)
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.gossip.poll(cx)
    }
}
