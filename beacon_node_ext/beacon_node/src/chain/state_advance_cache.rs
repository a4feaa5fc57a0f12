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
pub(super) struct StateAdvanceCache<P: Preset>(Mutex<VecDeque<AdvancedStates<P>>>);

struct AdvancedStates<P: Preset> {
    block: Root,
    /// Held while a state is carried forward.
    advance_lock: Arc<Mutex<()>>,
    /// By slot.
    states: Vec<State<P>>,
}

impl<P: Preset> StateAdvanceCache<P> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<AdvancedStates<P>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The furthest state at hand that is after `block` and not past `slot`.
    pub(super) fn furthest(&self, block: Root, slot: Slot) -> Option<State<P>> {
        let advance_cache = self.lock();
        let advance = advance_cache
            .iter()
            .find(|advance| advance.block == block)?;
        advance
            .states
            .iter()
            .rev()
            .find(|state| state.slot <= slot)
            .cloned()
    }

    /// Carries `state`, the one after `block`, forward to `slot`. What is kept for `head` never makes room.
    pub(super) fn advance(
        &self,
        block: Root,
        state: &State<P>,
        slot: Slot,
        head: Root,
    ) -> Result<State<P>> {
        let advance_lock = self.lock_for(block, head);
        let _guard = advance_lock.lock().unwrap_or_else(PoisonError::into_inner);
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

    fn lock_for(&self, block: Root, head: Root) -> Arc<Mutex<()>> {
        let mut advance_cache = self.lock();
        if let Some(advance) = advance_cache.iter().find(|advance| advance.block == block) {
            return advance.advance_lock.clone();
        }
        if advance_cache.len() >= KEPT_BLOCKS
            && let Some(oldest) = advance_cache
                .iter()
                .position(|advance| advance.block != head)
        {
            advance_cache.remove(oldest);
        }
        let advance_lock = Arc::new(Mutex::new(()));
        advance_cache.push_back(AdvancedStates {
            block,
            advance_lock: advance_lock.clone(),
            states: Vec::new(),
        });
        advance_lock
    }

    fn keep(&self, block: Root, state: &State<P>) {
        let mut advance_cache = self.lock();
        let Some(AdvancedStates { states, .. }) = advance_cache
            .iter_mut()
            .find(|advance| advance.block == block)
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
