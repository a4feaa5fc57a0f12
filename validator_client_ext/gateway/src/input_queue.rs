//! The queue of inputs to one slot's aggregator.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use environment::FairQueue;
use network::{Network, PeerId, TreeMessage};
use slog::Logger;
use ssz::Encode;
use tree::{Bundle, SeatProof, Tree};
use types::VoteData;

use crate::inbound_filter::InboundFilter;
use crate::peers::{Peers, log_dropped, on_refusal};
use crate::stats::SlotStats;

/// The limits on messages that arrive before the slot's tree is known, and so cannot be filtered
/// yet.
const MAX_EARLY_MESSAGES: usize = 4096;
const MAX_EARLY_BYTES: usize = 32 << 20;
/// The limit on waiting inputs from the operator's own processes.
const MAX_OWN_INPUTS: usize = 4096;

pub(crate) enum Input {
    /// From the validator client: the proofs of the seats that are secret representatives.
    SelectionProofs(Vec<SeatProof>),
    /// From the validator client.
    OwnBundles(Vec<Bundle>),
    /// From another gateway.
    Message(PeerId, TreeMessage),
    /// From the beacon node: the votes that an honest validator could have cast.
    KnownVotes(Vec<VoteData>),
}

pub(crate) struct InputQueue<P = Network> {
    peers: P,
    log: Logger,
    state: Mutex<State>,
    /// Keyed by sender, with `None` for the operator. It has no limit of its own: the filter bounds
    /// what other gateways can add, and nothing that passes it may be dropped.
    queue: FairQueue<Option<PeerId>, Input>,
}

struct State {
    /// `None` until the slot's tree is known.
    filter: Option<InboundFilter>,
    early: FairQueue<PeerId, EarlyMessage>,
    early_bytes: usize,
    own_inputs: usize,
}

/// A message that waits for the slot's tree.
struct EarlyMessage {
    sender: PeerId,
    message: TreeMessage,
    bytes: usize,
}

impl<P: Peers> InputQueue<P> {
    pub(crate) fn new(peers: P, log: Logger) -> Self {
        let state = State {
            filter: None,
            early: FairQueue::new(MAX_EARLY_MESSAGES),
            early_bytes: 0,
            own_inputs: 0,
        };
        Self {
            peers,
            log,
            state: Mutex::new(state),
            queue: FairQueue::new(usize::MAX),
        }
    }

    /// Filters the messages that have waited for this tree, and from now on each as it arrives.
    pub(crate) fn set_tree(&self, tree: Arc<Tree>) {
        let mut state = self.lock();
        let mut filter = InboundFilter::new(tree);
        while let Some((sender, early)) = state.early.try_pop() {
            self.admit(&mut filter, sender, early.message);
        }
        state.filter = Some(filter);
    }

    /// Queues an input. Returns false if none of it will reach the aggregator.
    pub(crate) fn push(&self, input: Input) -> bool {
        let mut state = self.lock();
        match (input, &mut state.filter) {
            (Input::Message(sender, message), Some(filter)) => self.admit(filter, sender, message),
            (Input::Message(sender, message), None) => state.hold_early(sender, message, &self.log),
            (own, _) => {
                let has_room = state.own_inputs < MAX_OWN_INPUTS;
                state.own_inputs += usize::from(has_room);
                has_room && self.queue.push(None, own).is_none()
            }
        }
    }

    fn admit(&self, filter: &mut InboundFilter, sender: PeerId, message: TreeMessage) -> bool {
        let slot = message.slot;
        let mut admitted = None;
        if !self.peers.is_banned(sender) {
            admitted = filter.admit(sender, message, &self.peers.directory());
            match filter.stats.take_worst_refusal() {
                Some(reason) => on_refusal(&self.peers, &self.log, slot, sender, reason),
                None if admitted.is_none() => log_dropped(&self.log, slot, sender, "it is empty"),
                None => {}
            }
        }
        // The penalty for this very message may have banned the sender.
        if self.peers.is_banned(sender) {
            log_dropped(&self.log, slot, sender, "the peer is banned");
            self.queue.remove(Some(sender));
            return false;
        }
        let Some(message) = admitted else {
            return false;
        };
        self.queue
            .push(Some(sender), Input::Message(sender, message))
            .is_none()
    }

    /// Waits for an input. This is cancel safe.
    pub(crate) async fn next(&self) -> Input {
        self.queue.pop().await.1
    }

    /// Takes every waiting input, round robin over the senders.
    pub(crate) fn drain(&self) -> Vec<Input> {
        // Holding the lock keeps new inputs out, so that the loop ends.
        let mut state = self.lock();
        state.own_inputs = 0;
        std::iter::from_fn(|| self.queue.try_pop())
            .map(|(_, input)| input)
            .collect()
    }

    /// The counts of what the filter has refused.
    pub(crate) fn take_stats(&self) -> SlotStats {
        self.lock()
            .filter
            .as_mut()
            .map(|filter| std::mem::take(&mut filter.stats))
            .unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn hold_early(&mut self, sender: PeerId, message: TreeMessage, log: &Logger) -> bool {
        let slot = message.slot;
        let bytes = message.ssz_bytes_len();
        if self.early_bytes + bytes > MAX_EARLY_BYTES {
            log_dropped(log, slot, sender, "too many bytes are waiting for the tree");
            return false;
        }
        self.early_bytes += bytes;
        let early = EarlyMessage {
            sender,
            message,
            bytes,
        };
        if let Some(dropped) = self.early.push(sender, early) {
            log_dropped(
                log,
                slot,
                dropped.sender,
                "too many messages are waiting for the tree",
            );
            self.early_bytes -= dropped.bytes;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use network::Directory;
    use tree::{CommitteeId, Positions, Report, SeatBits};
    use types::{SignatureBytes, Slot};

    use super::*;
    use crate::refusal::{Penalty, RefusalReason};
    use crate::test_utils::{bundle, message, network, peer, report};

    /// Bans a peer at its fourth full penalty.
    struct FakePeers {
        directory: Arc<Directory>,
        faults: Mutex<HashMap<PeerId, usize>>,
    }

    impl Peers for FakePeers {
        fn directory(&self) -> Arc<Directory> {
            self.directory.clone()
        }

        fn is_banned(&self, peer: PeerId) -> bool {
            self.faults.lock().unwrap().get(&peer) >= Some(&4)
        }

        fn apply_penalty(&self, sender: PeerId, reason: RefusalReason) {
            *self.faults.lock().unwrap().entry(sender).or_default() +=
                usize::from(reason.penalty() == Penalty::Full);
        }
    }

    fn inputs() -> (Arc<Tree>, InputQueue<FakePeers>) {
        let (keyed, directory) = network();
        let peers = FakePeers {
            directory: Arc::new(directory),
            faults: Mutex::default(),
        };
        let log = Logger::root(slog::Discard, slog::o!());
        (keyed.tree().clone(), InputQueue::new(peers, log))
    }

    /// The sender and the number of parts of each message that waits.
    fn waiting(inputs: &InputQueue<FakePeers>) -> Vec<(PeerId, usize)> {
        let parts = |input| match input {
            Input::Message(sender, message) => {
                Some((sender, message.bundles.len() + message.reports.len()))
            }
            _ => None,
        };
        inputs.drain().into_iter().filter_map(parts).collect()
    }

    #[test]
    fn a_gateway_may_send_only_for_its_own_validators_and_seats() {
        let (tree, inputs) = inputs();
        inputs.set_tree(tree.clone());
        let send = |sender, gateways: &[u64]| {
            let message = message(
                vec![bundle(&tree, 0, gateways)],
                vec![report(&tree, 0, gateways)],
            );
            inputs.push(Input::Message(peer(sender), message));
            (waiting(&inputs), inputs.take_stats().refused)
        };
        assert_eq!(send(2, &[1]), (vec![], 2));
        assert_eq!(send(2, &[1, 2]), (vec![], 2));
        assert_eq!(send(9, &[1]), (vec![], 2), "a peer without a record");
        assert_eq!(
            send(1, &[1]),
            (vec![(peer(1), 2)], 0),
            "the impostors did not use up its one answer"
        );
        assert_eq!(send(1, &[1]), (vec![], 2));
    }

    #[test]
    fn no_more_than_64_useless_parts_of_a_message_are_read_and_none_waits() {
        let (tree, inputs) = inputs();
        inputs.set_tree(tree.clone());
        let own_bundle = bundle(&tree, 0, &[1]);
        let own_report = report(&tree, 0, &[1]);
        let mut bundles = [(); 4].map(|()| own_bundle.clone());
        bundles[0].group = u32::MAX;
        bundles[1].votes.positions = Positions::new(32, []);
        bundles[2].votes.positions =
            Positions::new(1 << 16, own_bundle.votes.positions.as_set().iter());
        bundles[3].data.target.slot = Slot(1);
        let reports = [
            Report {
                seats: SeatBits::default(),
                ..own_report.clone()
            },
            Report {
                committee: CommitteeId { level: 9, index: 9 },
                ..own_report.clone()
            },
            Report {
                slot: Slot(1),
                ..own_report.clone()
            },
            Report {
                proofs: vec![SignatureBytes::ZERO; 17],
                ..own_report
            },
        ];
        let floods = bundles.map(|bundle| message(vec![bundle; 200], Vec::new()));
        for flood in floods
            .into_iter()
            .chain(reports.map(|report| message(Vec::new(), vec![report; 200])))
        {
            assert!(!inputs.push(Input::Message(peer(1), flood)));
            assert_eq!(
                (waiting(&inputs), inputs.take_stats().refused),
                (vec![], 64)
            );
        }
    }

    #[test]
    fn senders_are_served_round_robin_and_a_ban_drops_their_messages() {
        let (tree, inputs) = inputs();
        inputs.set_tree(tree.clone());
        let send = |sender, group| {
            inputs.push(Input::Message(
                peer(sender),
                message(vec![bundle(&tree, group, &[sender])], Vec::new()),
            ))
        };
        for (sender, group) in [(0, 0), (1, 0), (1, 1), (1, 2), (2, 0), (2, 1)] {
            assert!(send(sender, group));
        }
        for _ in 0..4 {
            assert!(!send(0, 0));
        }
        assert!(!send(0, 1), "it is banned");
        assert_eq!(
            waiting(&inputs),
            [1, 2, 1, 2, 1].map(|sender| (peer(sender), 1))
        );
    }

    #[test]
    fn a_flood_before_the_tree_is_known_is_bounded_and_displaces_no_other_sender() {
        let (tree, inputs) = inputs();
        for _ in 0..2 * MAX_EARLY_MESSAGES {
            inputs.push(Input::Message(
                peer(2),
                message(vec![bundle(&tree, 0, &[1])], Vec::new()),
            ));
        }
        let mut huge = bundle(&tree, 0, &[0]);
        huge.votes.positions = Positions::new(8 * (MAX_EARLY_BYTES / 3), []);
        let kept = (0..5).filter(|_| {
            inputs.push(Input::Message(
                peer(0),
                message(vec![huge.clone()], Vec::new()),
            ))
        });
        assert_eq!(kept.count(), 2);
        assert!(inputs.push(Input::Message(
            peer(1),
            message(vec![bundle(&tree, 0, &[1])], Vec::new())
        )));
        inputs.set_tree(tree);
        assert_eq!(waiting(&inputs), [(peer(1), 1)]);
        assert_eq!(inputs.take_stats().refused, MAX_EARLY_MESSAGES as u64 - 1);
    }

    #[test]
    fn the_operators_own_inputs_have_a_separate_limit() {
        let (_, inputs) = inputs();
        let fill = || {
            (0..2 * MAX_OWN_INPUTS)
                .filter(|_| inputs.push(Input::KnownVotes(Vec::new())))
                .count()
        };
        assert_eq!([fill(), inputs.drain().len(), fill()], [MAX_OWN_INPUTS; 3]);
    }
}
