//! Caches post-states that have been advanced through empty slots, so that each advance is done
//! once, and ahead of time where possible.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use state_processing::{State, process_slots};
use types::{Preset, Root, Slot};

const KEPT_BLOCKS: usize = 4;
/// The states kept for each block: the first and the latest state of each of two epochs.
const KEPT_STATES: usize = 4;

/// Shared by all views. A caller may block on another's advance, so it must not be used from a
/// rayon thread.
pub(super) struct StateAdvanceCache<P: Preset>(Mutex<VecDeque<AdvancedStates<P>>>);

struct AdvancedStates<P: Preset> {
    block: Root,
    /// Held while this block's state is advanced.
    advance_lock: Arc<Mutex<()>>,
    /// In order of slot.
    states: Vec<State<P>>,
}

impl<P: Preset> StateAdvanceCache<P> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<AdvancedStates<P>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The latest cached state that descends from `block` and is not past `slot`.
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

    /// Advances `state`, the post-state of `block`, to `slot`. The states of `head` are never
    /// evicted.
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
            [.., first, _] if first.get_current_epoch() == state.get_current_epoch() => {
                _ = states.pop()
            }
            _ if states.len() >= KEPT_STATES => _ = states.remove(0),
            _ => {}
        }
        states.push(state.clone());
    }
}
