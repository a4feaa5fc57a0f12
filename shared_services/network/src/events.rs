//! What waits for the process. Peers take turns, and so do the kinds of thing that one peer sends.

use environment::FairQueue;
use slog::debug;
use tokio::sync::mpsc;

use crate::room::Lease;
use crate::{Event, Network, PeerId, Topic, Verdict};

/// Past this many, the sender with the most of one kind loses its newest.
const EVENT_QUEUE: usize = 16384;
/// Events that have had their turn, and that a new one must wait behind.
pub(crate) const HANDED_OVER: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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
            Event::Gossip {
                topic: Topic::Block,
                ..
            } => Self::Block,
            Event::Gossip {
                topic: Topic::Report,
                ..
            } => Self::Report,
            Event::Gossip { .. } | Event::RegionChange(_) => Self::OtherGossip,
            Event::Tree { .. } => Self::Tree,
            Event::Request { .. } | Event::Dialled(_) => Self::Other,
        }
    }
}

pub(crate) struct Events(FairQueue<(PeerId, Kind), (Event, Option<Lease>)>);

impl Default for Events {
    fn default() -> Self {
        Self(FairQueue::new(EVENT_QUEUE))
    }
}

impl Network {
    /// The lease lasts until the event is handed over.
    pub(crate) fn emit(&self, peer: PeerId, event: Event, lease: Option<Lease>) {
        if let Some((dropped, _)) = self
            .0
            .events
            .0
            .push((peer, Kind::of(&event)), (event, lease))
        {
            debug!(
                self.0.log,
                "Dropped a network message, since too many are waiting"
            );
            self.discard(dropped);
        }
    }

    pub(crate) fn forget_events_of(&self, peer: PeerId) {
        for (event, _) in Kind::ALL
            .into_iter()
            .flat_map(|kind| self.0.events.0.remove((peer, kind)))
        {
            self.discard(event);
        }
    }

    pub(crate) async fn hand_over_events(self, process: mpsc::Sender<Event>) {
        loop {
            let place = process.reserve().await;
            let (_, (event, _lease)) = self.0.events.0.pop().await;
            match place {
                Ok(place) => place.send(event),
                Err(_) => self.discard(event),
            }
        }
    }

    fn discard(&self, event: Event) {
        if let Event::Gossip { ticket, .. } = event {
            self.judge(ticket, Verdict::Ignore);
        }
    }
}
