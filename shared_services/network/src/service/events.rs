//! The events that wait for the process. Peers take turns, and so do each peer's kinds of event.

use environment::FairQueue;
use gossip_validation::MessageAcceptance;
use libp2p::PeerId;
use slog::{Logger, debug};
use tokio::sync::mpsc;
use types::{Root, SignedRegionChange};

use crate::commands::{Command, SwarmHandle};
use crate::gossip::{MessageId, Topic};
use crate::peers::Reservation;
use crate::requests::{BlockRequest, Responder};
use crate::tree_links::TreeMessage;

/// Past this many, the peer with the most events of one kind loses its newest.
const QUEUE_CAPACITY: usize = 16384;
/// The capacity of the channel to the process. It is first in, first out, so a new event can wait
/// behind this many of any one peer.
pub(super) const CHANNEL_CAPACITY: usize = 64;

/// Something from the network that the process has to handle.
#[non_exhaustive]
pub enum Event {
    /// A gossip message to validate. It is not relayed until the result is given to
    /// [`Network::report_validation_result`](crate::Network::report_validation_result).
    Gossip {
        /// The topic that it came on.
        topic: Topic,
        /// Its SSZ, decompressed.
        bytes: Vec<u8>,
        /// Its message id, with which to report the result. The field keeps its released name.
        ticket: MessageId,
    },
    /// A region change that has been verified and relayed.
    RegionChange(Box<SignedRegionChange>),
    /// A peer asks for blocks.
    Request {
        /// The blocks that it asks for, cut down to the most that a request may name.
        request: BlockRequest,
        /// Where the blocks go.
        responder: Responder,
    },
    /// A peer asks for a block and its ancestors, newest first: `BeaconBlocksByHead`.
    AncestorsRequest {
        /// The root of the newest block.
        root: Root,
        /// The most blocks to send, cut down to the most that a request may name.
        count: u64,
        /// Where the blocks go.
        responder: Responder,
    },
    /// A tree message from another gateway.
    Tree {
        /// The sender, as the connection authenticates it.
        peer: PeerId,
        /// The message, of which nothing has been verified.
        message: TreeMessage,
    },
    /// This process has dialled the peer, so it is the one to start the exchange of statuses.
    Dialled(PeerId),
}

/// The classes of event that have separate turns in the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Block,
    Report,
    OtherGossip,
    Tree,
    Other,
}

impl Kind {
    const ALL: [Self; 5] = [
        Self::Block,
        Self::Report,
        Self::OtherGossip,
        Self::Tree,
        Self::Other,
    ];

    fn of(event: &Event) -> Self {
        match event {
            Event::Gossip { topic, .. } => match topic {
                Topic::Block => Self::Block,
                Topic::Report => Self::Report,
                _ => Self::OtherGossip,
            },
            Event::RegionChange(_) => Self::OtherGossip,
            Event::Tree { .. } => Self::Tree,
            Event::Request { .. } | Event::AncestorsRequest { .. } | Event::Dialled(_) => {
                Self::Other
            }
        }
    }
}

struct Queued {
    peer: PeerId,
    event: Event,
    /// Released when the event leaves the queue.
    _reservation: Option<Reservation>,
}

pub(super) struct EventQueue {
    queue: FairQueue<(PeerId, Kind), Queued>,
    swarm: SwarmHandle,
    log: Logger,
}

impl EventQueue {
    pub(super) fn new(swarm: SwarmHandle, log: Logger) -> Self {
        Self {
            queue: FairQueue::new(QUEUE_CAPACITY),
            swarm,
            log,
        }
    }

    /// Queues an event that `peer` caused, with any memory that is reserved for it.
    pub(super) fn push(&self, peer: PeerId, event: Event, reservation: Option<Reservation>) {
        let key = (peer, Kind::of(&event));
        let queued = Queued {
            peer,
            event,
            _reservation: reservation,
        };
        if let Some(dropped) = self.queue.push(key, queued) {
            debug!(self.log, "Dropped a network message, since too many are waiting";
                "peer" => %dropped.peer,
                "kind" => ?Kind::of(&dropped.event));
            self.discard(dropped.event);
        }
    }

    /// Drops all the events of a banned peer.
    pub(super) fn remove_peer(&self, peer: PeerId) {
        let mut count = 0usize;
        for kind in Kind::ALL {
            for queued in self.queue.remove((peer, kind)) {
                self.discard(queued.event);
                count += 1;
            }
        }
        if count > 0 {
            debug!(self.log, "Dropped the waiting messages of a banned peer";
                "peer" => %peer,
                "count" => count);
        }
    }

    /// Moves events into the process's channel as it makes space, for ever.
    pub(super) async fn forward_to(&self, process: mpsc::Sender<Event>) {
        loop {
            let permit = process.reserve().await;
            let (_, queued) = self.queue.pop().await;
            match permit {
                Ok(permit) => permit.send(queued.event),
                // The process has dropped its receiver, and wants no events.
                Err(_) => self.discard(queued.event),
            }
        }
    }

    /// Gossipsub holds a message until it has a validation result, so a dropped one is ignored.
    fn discard(&self, event: Event) {
        if let Event::Gossip { ticket: id, .. } = event {
            self.swarm.send(Command::ReportValidationResult(
                id,
                MessageAcceptance::Ignore,
            ));
        }
    }
}
