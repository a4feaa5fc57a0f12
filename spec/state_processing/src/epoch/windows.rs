//! Rewards over k-slot windows: which slots a validator's included votes cover.

use std::ops::Range;

use safe_arith::SafeArith;
use types::*;
use windows::Windows;

use super::rewards::{Performance, get_eligible_validator_indices};
use crate::{State, StateError};

/// Settles every epoch whose windows can no longer change, and forgets the votes that are spent.
pub fn process_window_rewards<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let k = state.config.wonderboom_window;
    while get_settlement_slot(state, state.wonderboom()?.next_unsettled_epoch)? <= state.slot {
        settle_next_epoch(state)?;
    }
    let votes = state.wonderboom_mut()?;
    let first_unsettled = votes.next_unsettled_epoch.start_slot::<P>()?;
    let spent = votes
        .slot_votes
        .iter()
        .take_while(|record| record.slot.saturating_add(k) <= first_unsettled);
    Ok(votes.slot_votes.pop_front(spent.count())?)
}

/// The slot at whose end an epoch is settled: the first to end an epoch once its windows are all closed.
/// An epoch before the fork is settled at the end of the next.
pub fn get_settlement_slot<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<Slot, StateError> {
    let last_slot = slots_of::<P>(epoch)?.end.safe_sub(1)?;
    if epoch < state.fork_epoch() {
        return Ok(Slot(last_slot).safe_add(P::SLOTS_PER_EPOCH)?);
    }
    let last_window = windows_of(state)?.get_window(last_slot)?;
    Ok(Slot(
        slots_of::<P>(closing_slot::<P>(&last_window)?.epoch::<P>())?
            .end
            .safe_sub(1)?,
    ))
}

pub(super) fn settle_next_epoch<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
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

pub(super) fn slots_of<P: Preset>(epoch: Epoch) -> Result<Range<u64>, StateError> {
    Ok(epoch.start_slot::<P>()?.0..epoch.safe_add(1)?.start_slot::<P>()?.0)
}

/// The slots in which a validator is active.
pub(super) fn service_of<P: Preset>(validator: &Validator) -> Range<u64> {
    validator.activation_epoch.saturating_start_slot::<P>().0
        ..validator.exit_epoch.saturating_start_slot::<P>().0
}

pub(super) fn windows_of<P: Preset>(state: &State<P>) -> Result<Windows, StateError> {
    let k = state.config.wonderboom_window;
    let fork_slot = state.fork_epoch().start_slot::<P>()?.0;
    Ok(match state.config.wonderboom_window_mode {
        WindowMode::Sliding => Windows::sliding(k, fork_slot),
        WindowMode::Fixed => Windows::fixed(k, fork_slot),
    })
}

pub(super) fn get_window_performance<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
) -> Result<Performance, StateError> {
    let votes = state.wonderboom()?;
    let eligible = get_eligible_validator_indices(state, epoch);
    // An eligible validator that is not slashed is active in the epoch.
    let unslashed = eligible.difference(&state.slashed);
    let covered = count_covered(state, epoch, &unslashed)?;

    let (counts, needed) = if state.is_in_inactivity_leak() {
        let records = slots_of::<P>(epoch)?.filter_map(|slot| votes.get_slot_votes(Slot(slot)));
        let matching = records.map(|record| record.matching.intersection(&unslashed));
        (
            &count_memberships(eligible.len(), matching),
            P::SLOTS_PER_EPOCH.safe_mul(3)?.div_ceil(4),
        )
    } else {
        (&covered, 1)
    };
    let inactive = eligible.iter().filter(|index| {
        counts
            .get(*index)
            .is_none_or(|count| u64::from(*count) < needed)
    });
    let inactive = BitSet::from_members(eligible.len(), inactive);
    Ok(Performance {
        chances: P::SLOTS_PER_EPOCH,
        covered: [covered.clone(), covered.clone(), covered],
        eligible,
        inactive,
    })
}

/// `c` by validator index. It is counted down, since on a healthy chain few slots are lost.
fn count_covered<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
    validators: &BitSet,
) -> Result<Vec<u8>, StateError> {
    let votes = state.wonderboom()?;
    let windows = windows_of(state)?;
    let services: Vec<_> = state.validators.iter().map(service_of::<P>).collect();
    let mut covered: Vec<u8> = (0..services.len())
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
    for slot in slots_of::<P>(epoch)? {
        for index in windows
            .uncovered_validators(slot, validators, &services, included)?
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
