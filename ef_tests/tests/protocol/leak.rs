//! The inactivity leak, from the loss of finality to its return.

use types::{BitSet, Minimal, WindowMode};

use crate::balance_model::BalanceModel;
use crate::chain::{ETH, Tip, Votes, config};

const VALIDATORS: usize = 20;
/// 60% of the stake.
const HONEST: usize = 12;
const FAULT_BEGINS: u64 = 20;

/// A chain on which 40% of the stake becomes faulty, and the model of its balances.
struct Leak {
    tip: Tip<Minimal>,
    model: BalanceModel,
    /// Whether a faulty validator votes in a slot.
    faulty_votes: fn(usize, u64) -> bool,
}

impl Leak {
    fn new(mode: WindowMode, faulty_votes: fn(usize, u64) -> bool) -> Self {
        let tip =
            Tip::<Minimal>::genesis(config::<Minimal>(64, mode, 0), VALIDATORS, |_, _| {}).next([]);
        let mut model = BalanceModel::new(&tip.state, tip.state.config());
        model.on_block(&tip.state, &tip.block, &[], &[]);
        Self {
            tip,
            model,
            faulty_votes,
        }
    }

    fn offline() -> Self {
        Self::new(WindowMode::Sliding, |_, _| false)
    }

    /// These validators cover every window, so only the leak's count of matching votes penalizes
    /// them.
    fn voting_once_per_window() -> Self {
        Self::new(WindowMode::Fixed, |index, slot| {
            slot % 64 == (index - HONEST) as u64 * 8
        })
    }

    /// Adds a block. Every balance must match the model, and no honest validator may lose any.
    fn run_slot(&mut self) {
        let Self {
            tip,
            model,
            faulty_votes,
        } = self;
        let slot = tip.state.slot.0;
        let voters = (0..VALIDATORS)
            .filter(|index| *index < HONEST || slot < FAULT_BEGINS || faulty_votes(*index, slot));
        let votes = [Votes::new(tip.vote(slot), voters)];
        let state = tip.state_at(slot + 1);
        let before = model.balances.clone();
        model.on_slot_end(&tip.state);
        *tip = tip.build(state.clone(), &votes, |_| {}).unwrap();
        model.on_block(&state, &tip.block, &votes, &[]);
        assert!(tip.state.balances.iter().eq(&model.balances), "slot {slot}");
        assert!(
            (0..HONEST).all(|index| model.balances[index] >= before[index]),
            "an honest validator lost Gwei in slot {slot}"
        );
        assert!(
            tip.state
                .inactivity_scores
                .iter()
                .take(HONEST)
                .all(|score| *score == 0)
        );
    }
}

/// Runs from a healthy chain, through the leak, until the chain finalizes again.
fn leak_restores_finality(mut leak: Leak) {
    let mut stalled_slots = 0;
    loop {
        let slot = leak.tip.state.slot.0;
        leak.run_slot();
        match leak.tip.checkpoints() {
            (_, finalized) if slot >= FAULT_BEGINS && finalized == FAULT_BEGINS - 2 => {
                stalled_slots += 1
            }
            checkpoints if slot > FAULT_BEGINS && checkpoints == (slot, slot - 1) => break,
            _ => assert!(slot < 40_000, "finality did not return"),
        }
    }
    let tip = leak.tip;
    // The honest 384 ETH are two thirds once the other eight are down to 24 ETH each.
    let stake = |validators: std::ops::Range<usize>| {
        tip.state
            .get_stake(&BitSet::from_members(0, validators))
            .unwrap()
            / ETH
    };
    assert_eq!(stake(0..HONEST), 384);
    assert!(stake(HONEST..VALIDATORS) <= 8 * 24);
    assert!(stalled_slots > 8 * 1000, "{stalled_slots}");
    assert!(
        (0..20)
            .fold(tip, |tip, _| tip.next(0..HONEST))
            .state
            .inactivity_scores
            .iter()
            .take(HONEST)
            .all(|score| *score == 0)
    );
}

#[test]
fn a_leak_begins_and_penalizes_only_the_faulty() {
    for mut leak in [Leak::offline(), Leak::voting_once_per_window()] {
        for _ in 0..400 {
            leak.run_slot();
        }
        assert_eq!(leak.tip.checkpoints().1, FAULT_BEGINS - 2);
        let scores = &leak.tip.state.inactivity_scores;
        assert!(scores.iter().skip(HONEST).all(|score| *score > 0));
    }
}

#[test]
#[ignore = "slow: a whole leak is over 8,000 slots"]
fn slow_with_40_percent_offline_finality_stops_and_returns() {
    leak_restores_finality(Leak::offline());
}

#[test]
#[ignore = "slow: a whole leak is over 8,000 slots"]
fn slow_with_40_percent_voting_once_per_window_finality_stops_and_returns() {
    leak_restores_finality(Leak::voting_once_per_window());
}
