//! Which gossip and which streams get memory and a task.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

use futures::AsyncWriteExt;
use tokio::sync::{Mutex, Semaphore};

use crate::quota::Quota;
use crate::requests::{Method, TIMEOUT};
use crate::streams::Incoming;
use crate::{Event, Network, PeerId, Ticket, Topic, Verdict, spawn_if_room};

/// Gossiped records that wait to be checked. Past this many, new ones are dropped and fetched later.
const RECORD_QUEUE: usize = 64;
/// The same for region changes, which are sent again in the next epoch. A forged one can cost a sum of
/// all keys, so they must not wait in the queue that blocks and reports need.
const REGION_QUEUE: usize = 256;
/// Requests that are being answered. Tree messages have their senders' quotas instead.
const OPEN_REQUESTS: usize = 256;
const OPEN_REQUESTS_PER_PEER: usize = 4;
/// The memory for blocks that wait for a verdict, and as much again for all other gossip.
const WAITING_BYTES: usize = 64 << 20;

pub(crate) struct Admission {
    network: Network,
    record_queue: Arc<Semaphore>,
    region_queue: Arc<Semaphore>,
    open_requests: Arc<Semaphore>,
    peers_requests: HashMap<PeerId, Arc<Semaphore>>,
    /// Records and region changes are checked one at a time, so that a forger is banned before the rest of its turn comes.
    checking: Arc<Mutex<()>>,
    block_room: Arc<Semaphore>,
    gossip_room: Arc<Semaphore>,
}

impl Admission {
    pub(crate) fn new(network: Network) -> Self {
        let [record_queue, region_queue, open_requests, block_room, gossip_room] =
            [RECORD_QUEUE, REGION_QUEUE, OPEN_REQUESTS, WAITING_BYTES, WAITING_BYTES]
                .map(|size| Arc::new(Semaphore::new(size)));
        let (peers_requests, checking) = Default::default();
        Self {
            network,
            record_queue,
            region_queue,
            open_requests,
            peers_requests,
            checking,
            block_room,
            gossip_room,
        }
    }

    pub(crate) fn forget_idle_peers(&mut self) {
        self.peers_requests.retain(|_, open| Arc::strong_count(open) > 1);
    }

    pub(crate) fn on_gossip(&mut self, topic: Topic, bytes: Vec<u8>, mut ticket: Ticket) {
        let (network, peer) = (self.network.clone(), ticket.peer);
        let is_allowed = match topic {
            Topic::Record => network.ledger().spend(peer, Quota::Records, 1, Instant::now()),
            Topic::Attestation(_) | Topic::SyncMessage(_) => network.spend(peer, Quota::SubnetMessages, 1),
            _ => network.spend(peer, Quota::OtherGossip, 1),
        };
        if is_allowed && network.spend(peer, Quota::GossipBytes, bytes.len() as u64) {
            let room = if topic == Topic::Block { &self.block_room } else { &self.gossip_room };
            ticket._room = room.clone().try_acquire_many_owned(bytes.len() as u32).ok();
        }
        match topic {
            _ if ticket._room.is_none() => network.judge(ticket, Verdict::Ignore),
            Topic::Record | Topic::RegionChange => {
                let (queue, checking) = (
                    if topic == Topic::Record { &self.record_queue } else { &self.region_queue },
                    self.checking.clone(),
                );
                spawn_if_room(queue, async move {
                    let _turn = checking.lock().await;
                    if network.is_banned(peer) {
                        network.judge(ticket, Verdict::Ignore);
                    } else if topic == Topic::Record {
                        network.on_record_gossip(&bytes, ticket).await;
                    } else if let Some(change) = network.on_region_gossip(&bytes, ticket).await {
                        network.emit(Event::RegionChange(Box::new(change)));
                    }
                })
            }
            topic => network.emit(Event::Gossip { topic, bytes, ticket }),
        }
    }

    /// A stream that is not wanted is dropped unread.
    pub(crate) fn on_stream(&mut self, Incoming { peer, protocol, mut stream, .. }: Incoming) {
        let (network, is_tree) = (self.network.clone(), protocol == self.network.0.tree_protocol);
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
                .peers_requests
                .entry(peer)
                .or_insert_with(|| Arc::new(Semaphore::new(OPEN_REQUESTS_PER_PEER)));
            if let Ok(place) = own.clone().try_acquire_owned() {
                spawn_if_room(&self.open_requests, async move { (serve.await, drop(place)).0 });
            }
        }
    }
}
