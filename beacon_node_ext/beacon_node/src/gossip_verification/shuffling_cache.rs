//! Caches the beacon committees that attestations are verified against.
//!
//! Computing them takes a shuffle of all validators, and perhaps an epoch transition. So a cache
//! miss is served only for a valid signature of an active validator, and at a limited rate.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use state_processing::Committees;
use types::{Checkpoint, Epoch, Preset, Root, Slot, ValidatorIndex};

use super::{LazySignatureSet, MessageError, VerificationContext};

/// Two epochs' shufflings, with room for those of other forks.
const CAPACITY: usize = 8;
/// How many shufflings that differ from the head's are computed in a slot.
const FORK_SHUFFLINGS_PER_SLOT: usize = 2;

/// The epoch and its shuffling's decision block, or `None` if that is before the finalized block.
type Key = (Epoch, Option<Root>);

/// A least-recently-used cache of shufflings.
#[derive(Default)]
pub(crate) struct ShufflingCache(Mutex<CacheState>);

#[derive(Default)]
struct CacheState {
    /// Most recently used first.
    entries: VecDeque<(Key, Arc<Committees>)>,
    /// When another fork's shuffling was computed, and for which validator's message.
    fork_shufflings: Vec<(Slot, ValidatorIndex)>,
}

fn key<P: Preset>(epoch: Epoch, block: Root, context: &VerificationContext<P>) -> Key {
    let last_slot = epoch
        .saturating_sub(1)
        .saturating_start_slot::<P>()
        .saturating_sub(1);
    (epoch, context.view.tree.get_ancestor(&block, last_slot))
}

impl ShufflingCache {
    /// The committees for `target`, if they are cached.
    pub(crate) fn known<P: Preset>(
        &self,
        target: Checkpoint,
        context: &VerificationContext<P>,
    ) -> Option<Arc<Committees>> {
        context.view.tree.get(&target.root)?;
        let key = key(target.epoch, target.root, context);
        let entries = &mut self.lock().entries;
        let found = entries.remove(entries.iter().position(|(known, _)| *known == key)?)?;
        entries.push_front(found.clone());
        Some(found.1)
    }

    /// The committees for `target`. On a cache miss, `sender_signature` is verified first.
    pub(crate) fn get<P: Preset>(
        &self,
        target: Checkpoint,
        (sender, sender_signature): (ValidatorIndex, &LazySignatureSet),
        context: &VerificationContext<P>,
    ) -> Result<Arc<Committees>, MessageError> {
        if let Some(committees) = self.known(target, context) {
            return Ok(committees);
        }
        let view = &context.view;
        if !view
            .head_state
            .validator(sender)
            .is_ok_and(|it| it.is_active_validator(target.epoch))
        {
            return Err(context.fault_in_head(format!("validator {sender} is not active")));
        }
        let wanted = key(target.epoch, target.root, context);
        let first_slot = target.epoch.saturating_sub(1).saturating_start_slot::<P>();
        let state = if wanted == key(target.epoch, view.head().root, context) {
            context.verify_one(sender_signature)?;
            view.state_between(
                target.epoch.saturating_sub(1),
                target.epoch.saturating_add(1),
            )
        } else {
            let oldest = first_slot.saturating_sub(P::SLOTS_PER_EPOCH);
            if view
                .tree
                .get(&target.root)
                .is_none_or(|block| block.slot < oldest)
            {
                return Err(MessageError::ignored(
                    "its target's block is over two epochs old",
                ));
            }
            self.lock().check_fork_quota(sender, context)?;
            context.verify_one(sender_signature)?;
            self.lock().charge_fork_quota(sender, context)?;
            view.advance(target.root, first_slot)
        };
        let committees = state
            .map_err(MessageError::ignored)?
            .committees(target.epoch)
            .map_err(MessageError::ignored)?;
        let entries = &mut self.lock().entries;
        entries.push_front((wanted, committees.clone()));
        entries.truncate(CAPACITY);
        Ok(committees)
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.lock().entries.len()
    }

    fn lock(&self) -> MutexGuard<'_, CacheState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl CacheState {
    /// Enforces the limit for each slot, and allows each validator one in an epoch's time.
    fn check_fork_quota<P: Preset>(
        &mut self,
        sender: ValidatorIndex,
        context: &VerificationContext<P>,
    ) -> Result<(), MessageError> {
        let now = *context.now.start();
        self.fork_shufflings
            .retain(|(slot, _)| slot.saturating_add(P::SLOTS_PER_EPOCH) > now);
        if self
            .fork_shufflings
            .iter()
            .filter(|(slot, _)| *slot >= now)
            .count()
            >= FORK_SHUFFLINGS_PER_SLOT
            || self
                .fork_shufflings
                .iter()
                .any(|(_, earlier)| *earlier == sender)
        {
            return Err(MessageError::ignored(
                "no more committees of rival chains are drawn for now",
            ));
        }
        Ok(())
    }

    fn charge_fork_quota<P: Preset>(
        &mut self,
        sender: ValidatorIndex,
        context: &VerificationContext<P>,
    ) -> Result<(), MessageError> {
        self.check_fork_quota(sender, context)?;
        self.fork_shufflings.push((*context.now.start(), sender));
        Ok(())
    }
}
