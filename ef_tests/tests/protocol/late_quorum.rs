//! Withheld blocks that complete a quorum, while the honest validators are just short of one.

use std::collections::HashMap;
use std::ops::Range;

use fork_choice::ForkChoice;
use types::{
    BeaconBlockBody, BitSet, Minimal, Root, Slot, SlotCheckpoint, VoteData, VoteSlashing,
    WindowMode,
};

use crate::chain::{Tip, Votes, config};
use crate::network::{get_proof, get_vote};

const VALIDATORS: usize = 50;
/// 66% of the stake. A quorum is 34 validators.
const ONLINE: Range<usize> = 0..33;
const ATTACKER: usize = 33;

/// What all honest nodes know, when every message that is sent reaches them at once.
struct HonestView {
    store: ForkChoice,
    blocks: HashMap<Root, Tip<Minimal>>,
    /// The slot that is about to begin.
    slot: u64,
    /// The last slot's votes.
    pool: Vec<Votes>,
    online: Range<usize>,
    /// Validators that have used a higher source than the others, and that source.
    locked: (Range<usize>, SlotCheckpoint),
}

impl HonestView {
    /// The view after ten slots with honest proposers.
    fn new(carries_votes: bool, online: Range<usize>) -> Self {
        let mut config = config::<Minimal>(64, WindowMode::Sliding, 0);
        config.wonderboom_carried_votes = carries_votes;
        let genesis = Tip::genesis(config, VALIDATORS, |_, _| {});
        let mut view = Self {
            store: ForkChoice::get_forkchoice_store(SlotCheckpoint {
                slot: Slot(0),
                root: genesis.root,
            }),
            blocks: [(genesis.root, genesis)].into(),
            slot: 1,
            pool: Vec::new(),
            online,
            locked: (0..0, SlotCheckpoint::default()),
        };
        view.run(10);
        view
    }

    fn head(&self) -> &Tip<Minimal> {
        let justified_state = &self.blocks[&self.store.justified().root].state;
        &self.blocks[&self.store.get_head(Slot(self.slot), justified_state)]
    }

    fn is_canonical(&self, root: Root) -> bool {
        let Tip {
            state, root: head, ..
        } = self.head();
        let mut chain = std::iter::successors(Some(*head), |root| {
            Some(self.blocks.get(root)?.block.parent_root)
        });
        self.blocks[&root].block.slot <= state.slot && chain.any(|ancestor| ancestor == root)
    }

    fn publish(&mut self, tip: Tip<Minimal>) {
        let is_timely = tip.block.slot.0 == self.slot;
        self.store
            .on_executed_block(tip.root, &tip.block, &tip.state, is_timely, Slot(self.slot))
            .unwrap();
        self.blocks.insert(tip.root, tip);
    }

    fn end_slot(&mut self, votes: Vec<Votes>) {
        self.slot += 1;
        self.pool = votes;
        self.pool.retain(|votes| !votes.voters.is_empty());
        for Votes { data, voters } in &self.pool {
            self.store.on_vote_data(*data, voters, Slot(self.slot));
        }
    }

    fn vote_for(&mut self, data: VoteData) {
        let (locked, source) = self.locked.clone();
        let locked = if source.slot > data.source.slot {
            locked
        } else {
            0..0
        };
        let free = Votes::new(
            data,
            self.online.clone().filter(|index| !locked.contains(index)),
        );
        self.end_slot(vec![free, Votes::new(VoteData { source, ..data }, locked)]);
    }

    /// Runs slots with honest proposers, and returns the last block.
    fn run(&mut self, slots: u64) -> Root {
        let mut root = Root::ZERO;
        for _ in 0..slots {
            let parent = self.head();
            let state = parent.state_at(self.slot);
            let mut votes = self.pool.clone();
            votes.retain(|votes| {
                state_processing::block::validate_vote_data(&state, &votes.data).is_ok()
            });
            votes.extend(get_proof(&self.store, &self.blocks, &state));
            let tip = parent.build(state, &votes, |_| {}).unwrap();
            root = tip.root;
            self.publish(tip);
            self.vote_for(get_vote(&self.store, &self.blocks, root, self.slot));
        }
        root
    }

    /// Runs a slot whose proposer completes the last slot's quorum with the attacker's vote, and
    /// withholds the block.
    fn withhold(&mut self) -> Tip<Minimal> {
        let honest = self.pool[0].clone();
        let parent = self.head();
        let withheld = parent.child(self.slot, &[Votes::new(honest.data, [ATTACKER]), honest]);
        assert_eq!(withheld.checkpoints().0, self.slot - 1);
        self.vote_for(parent.vote(self.slot));
        withheld
    }

    /// Whether the head's state records a matching vote in the last slot for everyone online.
    fn is_everyone_matching(&self) -> bool {
        let state = &self.head().state;
        let record = state
            .wonderboom()
            .unwrap()
            .get_slot_votes(state.slot.saturating_sub(1))
            .unwrap();
        record.matching.iter().eq(self.online.clone())
    }
}

#[test]
fn honest_blocks_stay_and_take_over_the_proof_while_that_can_be_done() {
    // The slot is still open, closed, or forgotten.
    for (carries_votes, delay, is_carried) in [
        (true, 3, true),
        (true, 40, true),
        (true, 70, false),
        (false, 3, true),
        (false, 40, false),
    ] {
        let mut view = HonestView::new(carries_votes, ONLINE);
        let withheld = view.withhold();
        let honest = view.run(delay);
        view.publish(withheld);
        assert_eq!(view.store.justified().slot, Slot(10));
        assert_eq!(view.head().root, honest);
        view.run(1);
        assert_eq!(
            view.head().checkpoints(),
            (if is_carried { 10 } else { 0 }, 0),
            "after {delay} slots"
        );
        view.run(20);
        assert!(view.is_canonical(honest) && view.is_everyone_matching());
    }
}

#[test]
fn a_leak_ends_although_the_attack_is_repeated() {
    let mut view = HonestView::new(true, ONLINE);
    let mut attacks = 0;
    let honest_stake = BitSet::from_members(0, ONLINE);
    let has_quorum = |Tip { state, .. }: &Tip<Minimal>| {
        3 * state.get_stake(&honest_stake).unwrap() >= 2 * state.get_total_active_balance()
    };
    while !has_quorum(view.head()) {
        assert!(view.slot < 4000, "the leak did not end");
        let withheld = view.withhold();
        let honest = view.run([5, 40, 70][attacks % 3]);
        if view.store.finalized().slot >= withheld.block.slot {
            break;
        }
        view.publish(withheld);
        view.run(3);
        assert!(view.is_canonical(honest), "slot {}", view.slot);
        assert!(
            view.head()
                .state
                .inactivity_scores
                .iter()
                .take(ONLINE.end)
                .all(|score| *score == 0)
        );
        attacks += 1;
    }
    view.run(3);
    assert!(attacks >= 20, "{attacks}");
    assert_eq!(view.head().checkpoints(), (view.slot - 2, view.slot - 3));
}

/// The first `locked` validators have used the withheld checkpoint as their source.
/// Returns whether the honest blocks stay, and whether everyone's votes count in the end.
fn outcome_with(locked: usize, carries_votes: bool) -> (bool, bool) {
    let mut view = HonestView::new(carries_votes, ONLINE);
    let withheld = view.withhold();
    let honest = view.run(20);
    view.locked = (0..locked, withheld.vote(view.slot).source);
    view.publish(withheld);
    view.run(20);
    (view.is_canonical(honest), view.is_everyone_matching())
}

#[test]
fn a_carried_proof_lets_in_those_who_have_used_the_source() {
    assert_eq!(outcome_with(11, true), (true, true));
    assert_eq!(outcome_with(30, true), (true, true));
}

#[test]
fn without_a_proof_the_blocks_give_way_only_to_over_a_third_of_the_voting_stake() {
    assert_eq!(outcome_with(11, false), (true, false));
    assert_eq!(outcome_with(12, false), (false, true));
}

/// The attacker completes slot 10's quorum in a block at `slot`, which a third of the voters see in
/// time. If `slashes`, the next block slashes the attacker. Those voters take their source from
/// `get_source_block` if `uses_source_block`, and otherwise from the head.
///
/// Returns whether everyone's votes match again afterwards.
fn recovers_from_split(
    carries_votes: bool,
    slot: u64,
    slashes: bool,
    uses_source_block: bool,
) -> bool {
    let mut view = HonestView::new(carries_votes, ONLINE);
    let quorum = Votes::new(view.pool[0].data, 0..=ATTACKER);
    view.run(slot - view.slot);
    let parent = view.head().clone();
    let block = parent.child(slot, std::slice::from_ref(&quorum));
    assert_eq!(block.checkpoints().0, 10);
    view.publish(block.clone());
    let vote = if uses_source_block {
        get_vote(&view.store, &view.blocks, block.root, slot)
    } else {
        block.vote(slot)
    };
    view.locked = (0..11, vote.source);
    view.end_slot(vec![
        Votes::new(vote, 0..11),
        Votes::new(parent.vote(slot), 11..ONLINE.end),
    ]);

    if slashes {
        let [vote_1, vote_2] =
            [vote, parent.vote(slot)].map(|data| Votes::new(data, [ATTACKER]).aggregate());
        let add_evidence = |body: &mut BeaconBlockBody<Minimal>| {
            body.wonderboom
                .as_mut()
                .unwrap()
                .vote_slashings
                .push(VoteSlashing { vote_1, vote_2 })
                .unwrap();
        };
        view.publish(
            parent
                .build(parent.state_at(view.slot), &[], add_evidence)
                .unwrap(),
        );
        view.vote_for(view.head().vote(view.slot));
    }
    view.run(20);
    assert!(!view.is_canonical(block.root));
    view.is_everyone_matching()
}

#[test]
fn a_quorum_completed_at_the_last_moment_locks_nobody_out() {
    for (carries_votes, last_slot) in [(false, 18), (true, 72)] {
        assert!(
            !recovers_from_split(carries_votes, last_slot, false, false),
            "the attack must succeed against votes with the head's source"
        );
        assert!((last_slot - 3..=last_slot).all(|slot| recovers_from_split(
            carries_votes,
            slot,
            false,
            true
        )));
    }
}

#[test]
fn one_slashing_voids_a_proof_only_without_carried_votes() {
    assert_eq!(
        [true, false].map(|carries| recovers_from_split(carries, 12, true, true)),
        [true, false]
    );
}

#[test]
fn with_few_online_the_boost_does_not_reorg() {
    let mut view = HonestView::new(true, 0..15);
    let honest = view.run(20);
    view.publish(view.blocks[&view.store.justified().root].child(view.slot, &[]));
    assert_eq!(view.head().root, honest);
}

/// An attacker with `stake` validators proposes twice in a row. It shows its first block to just
/// enough honest validators for a quorum with its own private votes, and builds the second on that
/// block's parent. Returns whether publishing that quorum later reorgs the honest blocks.
fn orphan_quorum_reorgs(stake: usize, equivocates: bool) -> bool {
    let mut view = HonestView::new(true, ONLINE);
    let attackers = ATTACKER..ATTACKER + stake;
    let seeing = 34 - stake;
    let parent = view.head().clone();
    let orphan = parent.child(view.slot, &view.pool);
    let for_it = orphan.vote(view.slot);
    let against = (seeing..ONLINE.end).chain(attackers.clone().filter(|_| equivocates));
    let against = Votes::new(parent.vote(view.slot), against);
    view.publish(orphan.clone());
    view.end_slot(vec![Votes::new(for_it, 0..seeing), against]);

    view.publish(parent.child(view.slot, &[]));
    view.vote_for(view.head().vote(view.slot));
    let withheld = orphan.child(
        view.slot,
        &[Votes::new(for_it, (0..seeing).chain(attackers))],
    );
    view.vote_for(view.head().vote(view.slot));
    let honest = view.run(20);
    view.publish(withheld);
    assert_eq!(view.store.justified(), for_it.target);
    !view.is_canonical(honest)
}

/// The specification does not prevent this attack. With 33 of 50 online and a boost of 40%, the
/// attacker needs `34 - a < 0.7 * 33`, or `34 - a < 0.7 * (33 + a)` if it votes twice.
#[test]
fn a_quorum_for_an_orphan_reorgs_only_from_22_percent_or_14_percent_that_can_be_slashed() {
    let least = |equivocates| (2..17).find(|stake| orphan_quorum_reorgs(*stake, equivocates));
    assert_eq!(least(false), Some(11));
    assert_eq!(least(true), Some(7));
}
