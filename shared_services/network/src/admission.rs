//! Which gossip and which streams get memory and a task.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

use futures::AsyncWriteExt;
use tokio::sync::Semaphore;

use crate::quota::Quota;
use crate::requests::{Method, TIMEOUT};
use crate::room::Room;
use crate::streams::Incoming;
use crate::{Event, Network, PeerId, Ticket, Topic, Verdict, spawn_if_room};

/// There is no limit on all peers' requests together, or a few of them could hold every place.
const OPEN_REQUESTS_PER_PEER: usize = 4;
/// What a message that waits takes beside its bytes.
const TICKET_BYTES: usize = 512;

pub(crate) struct Rooms {
    /// For blocks that wait for a verdict.
    pub(crate) blocks: Room,
    /// For all other gossip that does.
    gossip: Room,
    /// For large tree messages, while they are read and wait.
    pub(crate) tree: Room,
    /// For answers that their peers have yet to read.
    pub(crate) answers: Room,
}

impl Rooms {
    /// The room that a gossip message of this length takes.
    pub(crate) fn bytes_for(len: usize) -> usize {
        len + TICKET_BYTES
    }
}

impl Default for Rooms {
    fn default() -> Self {
        Self {
            blocks: Room::new(64 << 20, 2 << 20),
            gossip: Room::new(64 << 20, 256 << 10),
            tree: Room::new(64 << 20, 1 << 20),
            answers: Room::new(128 << 20, 2 << 20),
        }
    }
}

pub(crate) struct Admission {
    network: Network,
    open_requests: HashMap<PeerId, Arc<Semaphore>>,
}

impl Admission {
    pub(crate) fn new(network: Network) -> Self {
        Self {
            network,
            open_requests: HashMap::new(),
        }
    }

    pub(crate) fn forget_idle_peers(&mut self) {
        self.open_requests
            .retain(|_, open| Arc::strong_count(open) > 1);
    }

    pub(crate) fn on_gossip(&self, bytes: Vec<u8>, mut ticket: Ticket) {
        let network = &self.network;
        let Ticket { peer, topic, .. } = ticket;
        let mut lease = match topic {
            Topic::Block => network.0.rooms.blocks.lease(peer),
            _ => network.0.rooms.gossip.lease(peer),
        };
        if network.is_banned(peer)
            || (topic == Topic::Record
                && !network
                    .ledger()
                    .spend(peer, Quota::Records, 1, Instant::now()))
            || !lease.grow(Rooms::bytes_for(bytes.len()))
        {
            return network.judge(ticket, Verdict::Ignore);
        }
        ticket._lease = Some(lease);
        match topic {
            Topic::Record => _ = tokio::spawn(network.clone().on_record_gossip(bytes, ticket)),
            Topic::RegionChange => {
                _ = tokio::spawn(network.clone().on_region_gossip(bytes, ticket))
            }
            topic => network.emit(
                peer,
                Event::Gossip {
                    topic,
                    bytes,
                    ticket,
                },
                None,
            ),
        }
    }

    /// A stream that is not wanted is dropped unread.
    pub(crate) fn on_stream(
        &mut self,
        Incoming {
            peer,
            protocol,
            mut stream,
            ..
        }: Incoming,
    ) {
        let network = self.network.clone();
        let is_tree = protocol == self.network.0.tree_protocol;
        if !(if is_tree {
            network.may_send_tree_message(peer)
        } else {
            network.spend(peer, Quota::Requests, 1)
        }) {
            return;
        }
        let serve = async move {
            let exchange = async {
                let outcome = match Method::served(network.0.role)
                    .iter()
                    .find(|method| method.protocol() == protocol)
                {
                    Some(method) => network.serve_request(peer, *method, &mut stream).await,
                    None if is_tree => network.receive_tree_message(peer, &mut stream).await,
                    None => network.serve_records(peer, &mut stream).await,
                };
                if outcome.is_err_and(|error| error.kind() == ErrorKind::InvalidData) {
                    network.penalize(peer);
                }
                stream.close().await
            };
            // A broken link ends sooner, so its sender has held the stream open on purpose.
            if tokio::time::timeout(TIMEOUT, exchange).await.is_err() && is_tree {
                network.penalize(peer);
            }
        };
        if is_tree {
            tokio::spawn(serve);
        } else {
            let own = self
                .open_requests
                .entry(peer)
                .or_insert_with(|| Arc::new(Semaphore::new(OPEN_REQUESTS_PER_PEER)));
            spawn_if_room(own, serve);
        }
    }
}
