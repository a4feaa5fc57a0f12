//! Rewards over k-slot windows: which slots a validator's included votes cover.
//!
//! To *settle* an epoch is to pay its rewards and penalties. Implements "Window rewards" in
//! `spec/wonderboom/beacon-chain.md`.

use std::ops::Range;

use safe_arith::SafeArith;
use types::{BitSet, Epoch, Preset, Slot, Validator, WindowMode};
use windows::Windows;

use super::rewards::{Performance, get_eligible_validator_indices};
use crate::{State, StateError};

/// Settles every epoch whose windows can no longer change, and drops the vote records on which no
/// reward depends any more.
pub fn process_window_rewards<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let k = state.config.wonderboom_window;
    while is_settleable(state, state.wonderboom()?.next_unsettled_epoch)? {
        settle_epoch(state)?;
    }
    let votes = state.wonderboom_mut()?;
    let first_unsettled = votes.next_unsettled_epoch.start_slot::<P>()?;
    let spent = votes
        .slot_votes
        .iter()
        .take_while(|record| record.slot.saturating_add(k) <= first_unsettled);
    Ok(votes.slot_votes.pop_front(spent.count())?)
}

/// The slot at whose end an epoch's rewards are paid: the last slot of the epoch in which its last
/// window closes. An epoch before the fork is paid at the end of the next.
pub fn get_settlement_slot<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<Slot, StateError> {
    let last_slot = get_epoch_slots::<P>(epoch)?.end.safe_sub(1)?;
    if epoch < state.fork_epoch() {
        return Ok(Slot(last_slot).safe_add(P::SLOTS_PER_EPOCH)?);
    }
    let last_window = reward_windows(state)?.get_window(last_slot)?;
    let closing_epoch = closing_slot::<P>(&last_window)?.epoch::<P>();
    Ok(Slot(get_epoch_slots::<P>(closing_epoch)?.end.safe_sub(1)?))
}

fn is_settleable<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<bool, StateError> {
    Ok(get_settlement_slot(state, epoch)? <= state.slot)
}

/// Pays the rewards and penalties of `next_unsettled_epoch`, and advances that by one.
pub(super) fn settle_epoch<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let epoch = state.wonderboom()?.next_unsettled_epoch;
    let performance = get_window_performance(state, epoch)?;
    performance.update_inactivity_scores(state)?;
    performance.update_balances(state)?;
    state.wonderboom_mut()?.next_unsettled_epoch = epoch.safe_add(1)?;
    Ok(())
}

/// The last slot whose block can include a vote for the window.
pub(super) fn closing_slot<P: Preset>(window: &Range<u64>) -> Result<Slot, StateError> {
    Ok(Slot(window.end.safe_sub(1)?.safe_add(P::SLOTS_PER_EPOCH)?))
}

pub(super) fn get_epoch_slots<P: Preset>(epoch: Epoch) -> Result<Range<u64>, StateError> {
    Ok(epoch.start_slot::<P>()?.0..epoch.safe_add(1)?.start_slot::<P>()?.0)
}

/// The slots in which a validator is active. [`Windows`] leaves out those before the fork.
pub(super) fn get_voting_slots<P: Preset>(validator: &Validator) -> Range<u64> {
    validator.activation_epoch.saturating_start_slot::<P>().0
        ..validator.exit_epoch.saturating_start_slot::<P>().0
}

pub(super) fn reward_windows<P: Preset>(state: &State<P>) -> Result<Windows, StateError> {
    let k = state.config.wonderboom_window;
    let fork_slot = state.get_fork_slot()?.0;
    Ok(match state.config.wonderboom_window_mode {
        WindowMode::Sliding => Windows::sliding(k, fork_slot),
        WindowMode::Fixed => Windows::fixed(k, fork_slot),
    })
}

pub(super) fn get_window_performance<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
) -> Result<Performance, StateError> {
    let eligible = get_eligible_validator_indices(state, epoch);
    // An eligible validator that is not slashed is active in the epoch.
    let covered = get_covered_counts(state, epoch, &eligible.difference(&state.slashed))?;
    let inactive = get_inactive_indices(state, epoch, &eligible, &covered)?;
    Ok(Performance {
        chances: P::SLOTS_PER_EPOCH,
        covered: [covered.clone(), covered.clone(), covered],
        eligible,
        inactive,
    })
}

/// The eligible validators with no covered slot. In a leak, it is those that lack a matching vote
/// in over a quarter of the slots.
fn get_inactive_indices<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
    eligible: &BitSet,
    covered: &[u8],
) -> Result<BitSet, StateError> {
    let with_fewer_than = |needed: u64, counts: &[u8]| {
        let inactive = eligible.iter().filter(|index| {
            counts
                .get(*index)
                .is_none_or(|count| u64::from(*count) < needed)
        });
        BitSet::from_members(eligible.len(), inactive)
    };
    if !state.is_in_inactivity_leak() {
        return Ok(with_fewer_than(1, covered));
    }
    let votes = state.wonderboom()?;
    let unslashed = eligible.difference(&state.slashed);
    let matching = get_epoch_slots::<P>(epoch)?
        .filter_map(|slot| votes.get_slot_votes(Slot(slot)))
        .map(|record| record.matching.intersection(&unslashed));
    let needed = P::SLOTS_PER_EPOCH.safe_mul(3)?.div_ceil(4);
    Ok(with_fewer_than(
        needed,
        &count_memberships(eligible.len(), matching),
    ))
}

/// The number of covered slots in `epoch`, by validator index. It is zero outside `validators`.
///
/// It counts down from a whole epoch, since on a healthy chain few slots are uncovered.
fn get_covered_counts<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
    validators: &BitSet,
) -> Result<Vec<u8>, StateError> {
    let votes = state.wonderboom()?;
    let windows = reward_windows(state)?;
    let voting_slots: Vec<_> = state.validators.iter().map(get_voting_slots::<P>).collect();
    let mut covered: Vec<u8> = (0..voting_slots.len())
        .map(|index| {
            if validators.contains(index) {
                P::SLOTS_PER_EPOCH as u8
            } else {
                0
            }
        })
        .collect();
    let included = |target| {
        votes
            .get_slot_votes(Slot(target))
            .map(|record| &record.included)
    };
    for slot in get_epoch_slots::<P>(epoch)? {
        for index in windows
            .uncovered_validators(slot, validators, &voting_slots, included)?
            .iter()
        {
            if let Some(c) = covered.get_mut(index) {
                *c = c.saturating_sub(1);
            }
        }
    }
    Ok(covered)
}

/// For each number below `len`, how many of the sets hold it.
fn count_memberships(len: usize, sets: impl Iterator<Item = BitSet>) -> Vec<u8> {
    let mut counts = vec![0u8; len];
    for set in sets {
        for member in set.iter() {
            if let Some(count) = counts.get_mut(member) {
                *count = count.saturating_add(1);
            }
        }
    }
    counts
}
