//! Blocks' states carried forward through empty slots, so that this is done ahead and only once.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use state_processing::{State, process_slots};
use types::*;

const KEPT_BLOCKS: usize = 4;
/// For each block: the first and the furthest state of two epochs.
const KEPT_STATES: usize = 4;

/// It is shared by all views. A caller may wait for another's work, so none may be on the thread pool.
pub(super) struct Advances<P: Preset>(Mutex<VecDeque<Advance<P>>>);

struct Advance<P: Preset> {
    block: Root,
    /// Held while a state is carried forward.
    turn: Arc<Mutex<()>>,
    /// By slot.
    states: Vec<State<P>>,
}

impl<P: Preset> Advances<P> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Advance<P>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The furthest state at hand that is after `block` and not past `slot`.
    pub(super) fn furthest(&self, block: Root, slot: Slot) -> Option<State<P>> {
        let advances = self.lock();
        let advance = advances.iter().find(|advance| advance.block == block)?;
        advance
            .states
            .iter()
            .rev()
            .find(|state| state.slot <= slot)
            .cloned()
    }

    /// Carries `state`, the one after `block`, forward to `slot`. What is kept for `head` never makes room.
    pub(super) fn carry(
        &self,
        block: Root,
        state: &State<P>,
        slot: Slot,
        head: Root,
    ) -> Result<State<P>> {
        let turn = self.turn_of(block, head);
        let _turn = turn.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = self.furthest(block, slot).unwrap_or_else(|| state.clone());
        for stop in [slot.epoch::<P>().saturating_start_slot::<P>(), slot] {
            if state.slot < stop {
                process_slots(&mut state, stop)?;
                state.root()?;
                self.keep(block, &state);
            }
        }
        Ok(state)
    }

    fn turn_of(&self, block: Root, head: Root) -> Arc<Mutex<()>> {
        let mut advances = self.lock();
        if let Some(advance) = advances.iter().find(|advance| advance.block == block) {
            return advance.turn.clone();
        }
        if advances.len() >= KEPT_BLOCKS
            && let Some(oldest) = advances.iter().position(|advance| advance.block != head)
        {
            advances.remove(oldest);
        }
        let turn = Arc::new(Mutex::new(()));
        advances.push_back(Advance {
            block,
            turn: turn.clone(),
            states: Vec::new(),
        });
        turn
    }

    fn keep(&self, block: Root, state: &State<P>) {
        let mut advances = self.lock();
        let Some(Advance { states, .. }) =
            advances.iter_mut().find(|advance| advance.block == block)
        else {
            return;
        };
        match states.as_slice() {
            [.., last] if last.slot >= state.slot => return,
            [.., first, _] if first.current_epoch() == state.current_epoch() => _ = states.pop(),
            _ if states.len() >= KEPT_STATES => _ = states.remove(0),
            _ => {}
        }
        states.push(state.clone());
    }
}
