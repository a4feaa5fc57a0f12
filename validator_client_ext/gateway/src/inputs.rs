//! What waits for one slot's seats.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use environment::FairQueue;
use network::{Directory, Network, PeerId, TreeMessage};
use ssz::Encode;
use tree::Tree;

use crate::door::Door;
use crate::slot::Input;
use crate::tally::{Offences, Tally};

/// Messages that came before the slot's tree was drawn, and so cannot be judged yet.
const EARLY_MESSAGES: usize = 4096;
const EARLY_BYTES: usize = 32 << 20;
/// Inputs from the operator's own processes.
const OWN_INPUTS: usize = 4096;

/// What a gateway knows of its peers, and what it can do to them.
pub(crate) trait Peers {
    fn directory(&self) -> Arc<Directory>;

    fn is_banned(&self, peer: PeerId) -> bool;

    /// Counts against the sender what one message added to the offences.
    fn blame(&self, sender: PeerId, before: Offences, after: Offences);
}

impl Peers for Network {
    fn directory(&self) -> Arc<Directory> {
        self.directory()
    }

    fn is_banned(&self, peer: PeerId) -> bool {
        self.is_banned(peer)
    }

    fn blame(&self, sender: PeerId, before: Offences, after: Offences) {
        if after.faulty > before.faulty {
            self.penalize(sender);
        } else if after.refused > before.refused {
            self.discourage(sender);
        }
    }
}

pub(crate) struct Inputs<P = Network> {
    peers: P,
    stage: Mutex<Stage>,
    /// By sender; `None` is the operator. The door bounds the others' part, so nothing that it admits is dropped.
    queue: FairQueue<Option<PeerId>, Input>,
}

struct Stage {
    door: Option<Door>,
    /// Each with its size.
    early: FairQueue<PeerId, (TreeMessage, usize)>,
    early_bytes: usize,
    own_inputs: usize,
}

impl<P: Peers> Inputs<P> {
    pub(crate) fn new(peers: P) -> Self {
        let stage = Stage {
            door: None,
            early: FairQueue::new(EARLY_MESSAGES),
            early_bytes: 0,
            own_inputs: 0,
        };
        Self {
            peers,
            stage: Mutex::new(stage),
            queue: FairQueue::new(usize::MAX),
        }
    }

    /// Judges the messages that have waited for this tree, and from now on each as it comes.
    pub(crate) fn open_door(&self, tree: Arc<Tree>) {
        let mut stage = self.lock();
        let mut door = Door::new(tree);
        while let Some((sender, (message, _))) = stage.early.try_pop() {
            self.admit(&mut door, sender, message);
        }
        stage.door = Some(door);
    }

    /// False if none of it will reach the seats.
    pub(crate) fn push(&self, input: Input) -> bool {
        let mut stage = self.lock();
        match (input, &mut stage.door) {
            (Input::Message(sender, message), Some(door)) => self.admit(door, sender, message),
            (Input::Message(sender, message), None) => stage.keep(sender, message),
            (own, _) => {
                let has_room = stage.own_inputs < OWN_INPUTS;
                stage.own_inputs += usize::from(has_room);
                has_room && self.queue.push(None, own).is_none()
            }
        }
    }

    fn admit(&self, door: &mut Door, sender: PeerId, message: TreeMessage) -> bool {
        let mut admitted = None;
        if !self.peers.is_banned(sender) {
            let before = door.tally.offences();
            admitted = door.admit(sender, message, &self.peers.directory());
            self.peers.blame(sender, before, door.tally.offences());
        }
        if self.peers.is_banned(sender) {
            self.queue.remove(Some(sender));
            return false;
        }
        admitted.is_some_and(|message| {
            self.queue
                .push(Some(sender), Input::Message(sender, message))
                .is_none()
        })
    }

    /// Dropping the future loses nothing.
    pub(crate) async fn next(&self) -> Input {
        self.queue.pop().await.1
    }

    /// All that is waiting, with the senders taking turns.
    pub(crate) fn drain(&self) -> Vec<Input> {
        // Holding the lock keeps new inputs out, so that this ends.
        let mut stage = self.lock();
        stage.own_inputs = 0;
        std::iter::from_fn(|| self.queue.try_pop())
            .map(|(_, input)| input)
            .collect()
    }

    /// The counts of what did not get past the door.
    pub(crate) fn take_tally(&self) -> Tally {
        self.lock()
            .door
            .as_mut()
            .map(|door| std::mem::take(&mut door.tally))
            .unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, Stage> {
        self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stage {
    fn keep(&mut self, sender: PeerId, message: TreeMessage) -> bool {
        let size = message.ssz_bytes_len();
        if self.early_bytes + size > EARLY_BYTES {
            return false;
        }
        self.early_bytes += size;
        if let Some((_, dropped)) = self.early.push(sender, (message, size)) {
            self.early_bytes -= dropped;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use tree::{CommitteeId, Positions, Report, Seats};
    use types::{SignatureBytes, Slot};

    use super::*;
    use crate::seats::fixture::{bundle, message, network, peer, report};

    /// Four faults are enough for a ban.
    struct Ledger {
        directory: Arc<Directory>,
        faults: Mutex<HashMap<PeerId, usize>>,
    }

    impl Peers for Ledger {
        fn directory(&self) -> Arc<Directory> {
            self.directory.clone()
        }

        fn is_banned(&self, peer: PeerId) -> bool {
            self.faults.lock().unwrap().get(&peer) >= Some(&4)
        }

        fn blame(&self, sender: PeerId, before: Offences, after: Offences) {
            *self.faults.lock().unwrap().entry(sender).or_default() +=
                usize::from(after.faulty > before.faulty);
        }
    }

    fn inputs() -> (Arc<Tree>, Inputs<Ledger>) {
        let (keyed, directory) = network();
        (
            keyed.tree().clone(),
            Inputs::new(Ledger {
                directory: Arc::new(directory),
                faults: Mutex::default(),
            }),
        )
    }

    /// The sender and the number of parts of each message that waits.
    fn waiting(inputs: &Inputs<Ledger>) -> Vec<(PeerId, usize)> {
        let parts = |input| match input {
            Input::Message(sender, message) => {
                Some((sender, message.bundles.len() + message.reports.len()))
            }
            _ => None,
        };
        inputs.drain().into_iter().filter_map(parts).collect()
    }

    #[test]
    fn a_gateway_is_heard_only_for_its_own_validators_and_seats() {
        let (tree, inputs) = inputs();
        inputs.open_door(tree.clone());
        let send = |sender, claimed: &[u64]| {
            let message = message(
                vec![bundle(&tree, 0, claimed)],
                vec![report(&tree, 0, claimed)],
            );
            inputs.push(Input::Message(peer(sender), message));
            (waiting(&inputs), inputs.take_tally().refused)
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
        inputs.open_door(tree.clone());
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
                seats: Seats::default(),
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
                (waiting(&inputs), inputs.take_tally().refused),
                (vec![], 64)
            );
        }
    }

    #[test]
    fn senders_take_turns_and_a_ban_empties_a_share() {
        let (tree, inputs) = inputs();
        inputs.open_door(tree.clone());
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
    fn a_flood_before_the_tree_is_drawn_is_bounded_and_displaces_no_other_sender() {
        let (tree, inputs) = inputs();
        for _ in 0..2 * EARLY_MESSAGES {
            inputs.push(Input::Message(
                peer(2),
                message(vec![bundle(&tree, 0, &[1])], Vec::new()),
            ));
        }
        let mut huge = bundle(&tree, 0, &[0]);
        huge.votes.positions = Positions::new(8 * (EARLY_BYTES / 3), []);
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
        inputs.open_door(tree);
        assert_eq!(waiting(&inputs), [(peer(1), 1)]);
        assert_eq!(inputs.take_tally().refused, EARLY_MESSAGES as u64 - 1);
    }

    #[test]
    fn the_operators_own_inputs_have_places_of_their_own() {
        let (_, inputs) = inputs();
        let fill = || {
            (0..2 * OWN_INPUTS)
                .filter(|_| inputs.push(Input::Known(Vec::new())))
                .count()
        };
        assert_eq!([fill(), inputs.drain().len(), fill()], [OWN_INPUTS; 3]);
    }
}
