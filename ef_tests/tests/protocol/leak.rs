//! Whole inactivity leaks, from the loss of finality to its return.

use types::*;

use crate::balance_model::BalanceModel;
use crate::chain::*;

const VALIDATORS: usize = 20;
/// 60% of the stake.
const HONEST: usize = 12;
const FAULT_BEGINS: u64 = 20;

/// Runs from a healthy chain, through the leak, until it is healthy again. `faulty_votes` says
/// whether a faulty validator votes in a slot. Every balance must match the model in every slot.
fn leak_restores_finality(mode: WindowMode, faulty_votes: impl Fn(usize, u64) -> bool) {
    let mut tip =
        Tip::<Minimal>::genesis(config::<Minimal>(64, mode, 0), VALIDATORS, |_, _| {}).next([]);
    let mut model = BalanceModel::new(&tip.state, tip.state.config());
    model.on_block(&tip.state, &tip.block, &[], &[]);
    let mut stalled_slots = 0;
    loop {
        let slot = tip.state.slot.0;
        let voters = (0..VALIDATORS)
            .filter(|index| *index < HONEST || slot < FAULT_BEGINS || faulty_votes(*index, slot));
        let votes = [Votes::new(tip.vote(slot), voters)];
        let state = tip.state_at(slot + 1);
        let before = model.balances.clone();
        model.on_slot_end(&tip.state);
        tip = tip.build(state.clone(), &votes, |_| {}).unwrap();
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

        match tip.checkpoints() {
            (_, finalized) if slot >= FAULT_BEGINS && finalized == FAULT_BEGINS - 2 => {
                stalled_slots += 1
            }
            checkpoints if slot > FAULT_BEGINS && checkpoints == (slot, slot - 1) => break,
            _ => assert!(slot < 40_000, "finality did not return"),
        }
    }
    // The honest 384 ETH are two thirds once the other eight are down to 24 ETH each.
    let stake = |validators: std::ops::Range<usize>| {
        tip.state
            .stake_of(&BitSet::from_members(0, validators))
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
fn with_40_percent_offline_finality_stops_and_returns() {
    leak_restores_finality(WindowMode::Sliding, |_, _| false);
}

#[test]
fn with_40_percent_voting_once_per_window_finality_stops_and_returns() {
    // These validators cover every window, so only the leak's count of matching votes penalizes
    // them.
    leak_restores_finality(WindowMode::Fixed, |index, slot| {
        slot % 64 == (index - HONEST) as u64 * 8
    });
}
