//! Breakdowns of rewards, for the Beacon API. The state transition does not depend on them.

use std::ops::Range;

use types::{BitSet, Epoch, Gwei, Preset, Slot, SlotVotes, ValidatorIndex};

use super::process_justification_and_finalization;
use super::rewards::{Deltas, Performance};
use super::windows::{
    closing_slot, get_epoch_slots, get_settlement_slot, get_voting_slots, get_window_performance,
    reward_windows, settle_epoch,
};
use crate::error::require;
use crate::{State, StateError};

/// The rewards and penalties that are paid for one epoch.
#[derive(Debug, Clone)]
pub struct RewardsBreakdown {
    /// What each validator gains and loses, by validator index.
    pub deltas: Vec<Deltas>,
    /// For each effective balance, what a validator gets that is covered in every slot.
    pub ideal: Vec<(Gwei, Deltas)>,
}

/// Whether one validator is paid for one slot, and why.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SlotCoverage {
    pub slot: Slot,
    /// Whether the chain has the validator's vote for this slot.
    pub included: bool,
    /// Whether that vote has this chain's source and target.
    pub matching: bool,
    /// The slots for which a vote would cover this one.
    pub window: Range<Slot>,
    /// Whether the slot is paid; `None` while it is not covered, but a vote could still cover it.
    pub covered: Option<bool>,
}

fn check_unsettled<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<(), StateError> {
    require(
        epoch >= state.wonderboom()?.next_unsettled_epoch,
        StateError::EpochOutOfRange {
            state: state.get_current_epoch(),
            wanted: epoch,
        },
    )
}

/// The rewards and penalties of an epoch that is not yet paid, by validator index, with the votes
/// and inactivity scores as they are in `state`. They include the specification's
/// `get_window_inactivity_deltas`.
pub fn get_window_deltas<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
) -> Result<Vec<Deltas>, StateError> {
    check_unsettled(state, epoch)?;
    get_window_performance(state, epoch)?
        .deltas(state)?
        .collect()
}

/// The rewards and penalties that are paid for `epoch`.
///
/// `state` must be at the slot that [`get_settlement_slot`] gives, after that slot's block if it
/// has one.
#[inline(never)]
pub fn get_rewards_breakdown<P: Preset>(
    state: &State<P>,
    epoch: Epoch,
) -> Result<RewardsBreakdown, StateError> {
    let wanted = get_settlement_slot(state, epoch)?;
    require(
        state.slot == wanted,
        StateError::SlotOutOfRange {
            state: state.slot,
            wanted,
        },
    )?;
    let mut state = state.clone();
    let performance = if epoch < state.fork_epoch() {
        // This decides whether there is a leak.
        process_justification_and_finalization(&mut state)?;
        Performance::of_attestations(&state)?
    } else {
        check_unsettled(&state, epoch)?;
        // Earlier epochs that are settled in the same step move the inactivity scores first.
        while state.wonderboom()?.next_unsettled_epoch < epoch {
            settle_epoch(&mut state)?;
        }
        get_window_performance(&state, epoch)?
    };
    performance.update_inactivity_scores(&mut state)?;
    let deltas = performance.deltas(&state)?.collect::<Result<_, _>>()?;
    Ok(RewardsBreakdown {
        deltas,
        ideal: performance.ideal_deltas(&state)?,
    })
}

/// A validator's coverage in each slot of an epoch that is not yet paid. It is empty if the
/// validator is not active in that epoch.
pub fn get_coverage<P: Preset>(
    state: &State<P>,
    index: ValidatorIndex,
    epoch: Epoch,
) -> Result<Vec<SlotCoverage>, StateError> {
    check_unsettled(state, epoch)?;
    let votes = state.wonderboom()?;
    let windows = reward_windows(state)?;
    let validator = state.validator(index)?;
    let has = |slot: u64, set: fn(&SlotVotes) -> &BitSet| {
        votes
            .get_slot_votes(Slot(slot))
            .is_some_and(|record| set(record).contains(index.as_usize()))
    };
    let is_included = |slot| has(slot, |record| &record.included);
    let coverage = |slot| {
        let window = windows.get_window(slot)?;
        let earned = window.clone().any(is_included)
            || windows.is_excused(slot, &window, &get_voting_slots::<P>(validator));
        let is_decided = earned || validator.slashed || closing_slot::<P>(&window)? <= state.slot;
        Ok(SlotCoverage {
            slot: Slot(slot),
            included: is_included(slot),
            matching: has(slot, |record| &record.matching),
            window: Slot(window.start)..Slot(window.end),
            covered: is_decided.then_some(earned && !validator.slashed),
        })
    };
    get_epoch_slots::<P>(epoch)?
        .filter(|_| validator.is_active_validator(epoch))
        .map(coverage)
        .collect()
}
