//! Many nodes on a simulated network. Each has its own fork choice and its own pool of votes.
//!
//! A faulty validator is two nodes with one key. Each follows the rules on its own side of a
//! partition, and together they equivocate.

use std::collections::{BTreeMap, HashMap};

use fork_choice::ForkChoice;
use state_processing::block::{is_matching, validate_vote_data};
use state_processing::{State, pack_proof};
use types::{BitSet, Minimal, Root, SignatureBytes, Slot, SlotCheckpoint, VoteData};

use crate::chain::{Tip, Votes};

/// Blocks are proposed in a slot's first tick, and votes are cast in its second.
pub(crate) const TICKS_PER_SLOT: u64 = 3;

#[derive(Clone, Copy)]
pub(crate) enum Message {
    Block(Root),
    Vote(VoteData, usize),
}

pub(crate) struct Node {
    pub(crate) validator: usize,
    pub(crate) store: ForkChoice,
    pool: BTreeMap<VoteData, BitSet>,
    /// Blocks that came before their parent.
    waiting: Vec<Root>,
    pub(crate) signed: Vec<VoteData>,
    /// How often it kept its previous source, because its head's lower one would be slashable.
    pub(crate) kept_higher_source: usize,
}

pub(crate) struct Network {
    pub(crate) blocks: HashMap<Root, Tip<Minimal>>,
    pub(crate) nodes: Vec<Node>,
    in_flight: BTreeMap<u64, Vec<(usize, Message)>>,
    pub(crate) tick: u64,
}

impl Network {
    /// A node for each entry of `validators`.
    pub(crate) fn new(count: usize, validators: impl IntoIterator<Item = usize>) -> Self {
        Self::starting_from(Tip::with_equal_stakes(count), validators)
    }

    pub(crate) fn starting_from(
        genesis: Tip<Minimal>,
        validators: impl IntoIterator<Item = usize>,
    ) -> Self {
        let store = ForkChoice::get_forkchoice_store(SlotCheckpoint {
            slot: Slot(0),
            root: genesis.root,
        });
        let node = |validator| Node {
            validator,
            store: store.clone(),
            pool: BTreeMap::new(),
            waiting: Vec::new(),
            signed: Vec::new(),
            kept_higher_source: 0,
        };
        let nodes = validators.into_iter().map(node).collect();
        Self {
            blocks: [(genesis.root, genesis)].into(),
            nodes,
            in_flight: BTreeMap::new(),
            tick: TICKS_PER_SLOT,
        }
    }

    pub(crate) fn slot(&self) -> u64 {
        self.tick / TICKS_PER_SLOT
    }

    /// Runs until the start of `slot`. `arrival` gives the tick at which a message that is sent now
    /// gets from one node to another, if it ever does.
    pub(crate) fn run_until(
        &mut self,
        slot: u64,
        mut arrival: impl FnMut(u64, usize, usize, Message) -> Option<u64>,
    ) {
        while self.slot() < slot {
            self.deliver();
            for from in 0..self.nodes.len() {
                let message = match self.tick % TICKS_PER_SLOT {
                    0 => self.propose(from),
                    1 => self.vote(from),
                    _ => None,
                };
                let Some(message) = message else {
                    continue;
                };
                for to in 0..self.nodes.len() {
                    if let Some(tick) = arrival(self.tick, from, to, message) {
                        self.in_flight.entry(tick).or_default().push((to, message));
                    }
                }
            }
            self.deliver();
            self.tick += 1;
        }
    }

    fn deliver(&mut self) {
        let later = self.in_flight.split_off(&(self.tick + 1));
        for (to, message) in std::mem::replace(&mut self.in_flight, later)
            .into_values()
            .flatten()
        {
            self.receive(to, message);
        }
    }

    pub(crate) fn receive(&mut self, to: usize, message: Message) {
        let slot = Slot(self.slot());
        let is_first_tick = self.tick.is_multiple_of(TICKS_PER_SLOT);
        let node = &mut self.nodes[to];
        match message {
            Message::Vote(data, validator) => node.pool.entry(data).or_default().insert(validator),
            Message::Block(root) => node.waiting.push(root),
        }
        while let Some(at) = node.waiting.iter().position(|root| {
            node.store
                .tree()
                .get(&self.blocks[root].block.parent_root)
                .is_some()
        }) {
            let Tip { root, block, state } = &self.blocks[&node.waiting.swap_remove(at)];
            // It is refused if it conflicts with what this node has finalized.
            _ = node.store.on_executed_block(
                *root,
                block,
                state,
                is_first_tick && block.slot == slot,
                slot,
            );
        }
    }

    /// The head and the heaviest block.
    pub(crate) fn heads(&mut self, of: usize) -> [Root; 2] {
        let slot = Slot(self.slot());
        let node = &mut self.nodes[of];
        node.pool.retain(|data, _| data.target.slot.0 + 8 >= slot.0);
        // As in the beacon node, gossiped votes reach fork choice for two slots. Older votes reach
        // it only through blocks.
        let recent = node
            .pool
            .iter()
            .filter(|(data, _)| data.target.slot.0 + 2 >= slot.0);
        for (data, voters) in recent {
            node.store.on_vote_data(*data, voters, slot);
        }
        let justified_state = &self.blocks[&node.store.justified().root].state;
        [
            node.store.get_head(slot, justified_state),
            node.store.get_heaviest(slot, justified_state),
        ]
    }

    fn vote(&mut self, from: usize) -> Option<Message> {
        let [head, _] = self.heads(from);
        let mut data = get_vote(&self.nodes[from].store, &self.blocks, head, self.slot());
        let node = &mut self.nodes[from];
        if let Some(last) = node
            .signed
            .last()
            .filter(|last| data.source.slot < last.source.slot)
        {
            node.kept_higher_source += 1;
            data.source = last.source;
        }
        node.signed.push(data);
        Some(Message::Vote(data, node.validator))
    }

    fn propose(&mut self, from: usize) -> Option<Message> {
        let [head, heaviest] = self.heads(from);
        let justified = self.nodes[from].store.justified().slot.0;
        let on_heaviest = (heaviest != head)
            .then(|| self.build_if_due(from, heaviest))
            .flatten();
        let tip = on_heaviest
            .filter(|tip| tip.checkpoints().0 >= justified)
            .or_else(|| self.build_if_due(from, head))?;
        Some(self.add(tip))
    }

    fn build_if_due(&self, from: usize, parent: Root) -> Option<Tip<Minimal>> {
        let parent = &self.blocks[&parent];
        let slot = Slot(self.slot());
        let proposer = parent
            .state
            .proposer_at(slot)
            .or_else(|_| parent.state_at(slot.0).proposer_at(slot))
            .unwrap();
        (proposer.as_usize() == self.nodes[from].validator).then(|| self.build(from, parent.root))
    }

    /// A block for this slot, with the votes in a node's pool and any proof that it can carry. The
    /// node need not be the slot's proposer.
    pub(crate) fn build(&self, from: usize, parent: Root) -> Tip<Minimal> {
        let parent = &self.blocks[&parent];
        let state = parent.state_at(self.slot());
        let useful = self.nodes[from]
            .pool
            .iter()
            .filter(|(data, voters)| adds_votes(&state, data, voters));
        let mut votes: Vec<_> = useful
            .map(|(data, voters)| Votes {
                data: *data,
                voters: voters.clone(),
            })
            .collect();
        votes
            .sort_by_key(|votes| std::cmp::Reverse((votes.voters.count(), votes.data.target.slot)));
        let proof = get_proof(&self.nodes[from].store, &self.blocks, &state);
        votes.truncate(16 - proof.len());
        votes.extend(proof);
        // The graffiti makes the blocks of two nodes with one key differ.
        parent
            .build(state, &votes, |body| {
                body.graffiti = Root::repeat_byte(from as u8)
            })
            .unwrap()
    }

    pub(crate) fn add(&mut self, tip: Tip<Minimal>) -> Message {
        let root = tip.root;
        self.blocks.insert(root, tip);
        Message::Block(root)
    }

    /// The checkpoint for `slot` on the chain that ends in `root`.
    pub(crate) fn checkpoint_on(&self, root: Root, slot: Slot) -> SlotCheckpoint {
        let mut chain = std::iter::successors(self.blocks.get(&root), |tip| {
            self.blocks.get(&tip.block.parent_root)
        });
        SlotCheckpoint {
            slot,
            root: chain.find(|tip| tip.block.slot <= slot).unwrap().root,
        }
    }
}

/// The vote in `slot` for the head `root`, of a validator that has not used a higher source.
pub(crate) fn get_vote(
    store: &ForkChoice,
    blocks: &HashMap<Root, Tip<Minimal>>,
    root: Root,
    slot: u64,
) -> VoteData {
    let source_block =
        store.get_source_block(root, Slot(slot), &blocks[&store.justified().root].state);
    VoteData {
        source: blocks[&source_block].vote(slot).source,
        ..blocks[&root].vote(slot)
    }
}

/// The votes that an honest block on `state` carries over, to prove a checkpoint that another
/// branch has justified.
pub(crate) fn get_proof(
    store: &ForkChoice,
    blocks: &HashMap<Root, Tip<Minimal>>,
    state: &State<Minimal>,
) -> Vec<Votes> {
    for (target, holder) in store
        .tree()
        .justified_after(state.wonderboom().unwrap().get_latest_justified().slot)
    {
        let chain = store
            .tree()
            .ancestry(&holder)
            .take_while(|block| block.slot > target.slot);
        let mut aggregates: BTreeMap<VoteData, Vec<_>> = BTreeMap::new();
        for votes in chain
            .flat_map(|block| blocks[&block.root].votes())
            .filter(|it| it.data.target == target)
        {
            aggregates
                .entry(votes.data)
                .or_default()
                .push((votes.voters, SignatureBytes::ZERO));
        }
        let mut proofs = aggregates
            .iter()
            .map(|(data, aggregates)| pack_proof(state, data, aggregates, usize::MAX).unwrap());
        if let Some(proof) = proofs.find(|proof| !proof.is_empty()) {
            return proof.iter().map(Votes::of).collect();
        }
    }
    Vec::new()
}

fn adds_votes(state: &State<Minimal>, data: &VoteData, voters: &BitSet) -> bool {
    validate_vote_data(state, data).is_ok() && {
        let record = state
            .wonderboom()
            .unwrap()
            .get_slot_votes(data.target.slot)
            .unwrap();
        !voters.is_subset(if is_matching(state, data).unwrap() {
            &record.matching
        } else {
            &record.included
        })
    }
}
