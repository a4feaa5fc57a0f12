//! The committees that attestations are judged by. Drawing them takes a shuffle of all validators, and
//! may take an epoch transition, so it is done only for a validator's signature, and at a limited rate.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use state_processing::Committees;
use types::*;

use super::{LazySignatureSet, MessageError, VerificationContext};

/// Those of two epochs, with room for rival chains.
const KEPT: usize = 8;
/// For chains whose committees are not the head's.
const FORK_SHUFFLINGS_PER_SLOT: usize = 2;

/// The epoch, and the last block that had a say in its committees, unless that is before the finalized one.
type Key = (Epoch, Option<Root>);

#[derive(Default)]
pub(crate) struct ShufflingCache(Mutex<CacheState>);

#[derive(Default)]
struct CacheState {
    /// The one used last is first.
    kept: VecDeque<(Key, Arc<Committees>)>,
    /// When a rival chain's were drawn, and for whom.
    fork_shufflings: Vec<(Slot, ValidatorIndex)>,
}

fn key<P: Preset>(epoch: Epoch, block: Root, context: &VerificationContext<P>) -> Key {
    let last_slot = epoch
        .saturating_sub(1)
        .saturating_start_slot::<P>()
        .saturating_sub(1);
    (epoch, context.view.tree.ancestor(&block, last_slot))
}

impl ShufflingCache {
    /// Those of a target, if they are at hand.
    pub(crate) fn known<P: Preset>(
        &self,
        target: Checkpoint,
        context: &VerificationContext<P>,
    ) -> Option<Arc<Committees>> {
        context.view.tree.get(&target.root)?;
        let key = key(target.epoch, target.root, context);
        let kept = &mut self.lock().kept;
        let found = kept.remove(kept.iter().position(|(known, _)| *known == key)?)?;
        kept.push_front(found.clone());
        Some(found.1)
    }

    /// `proof` is a claim that `sender` has signed for this target.
    pub(crate) fn get<P: Preset>(
        &self,
        target: Checkpoint,
        (sender, proof): (ValidatorIndex, &LazySignatureSet),
        context: &VerificationContext<P>,
    ) -> Result<Arc<Committees>, MessageError> {
        if let Some(committees) = self.known(target, context) {
            return Ok(committees);
        }
        let view = &context.view;
        if !view
            .head_state
            .validator(sender)
            .is_ok_and(|it| it.is_active(target.epoch))
        {
            return Err(MessageError::ignored(format!(
                "validator {sender} is not active"
            )));
        }
        let wanted = key(target.epoch, target.root, context);
        let first_slot = target.epoch.saturating_sub(1).saturating_start_slot::<P>();
        let state = if wanted == key(target.epoch, view.head().root, context) {
            context.verify_one(proof)?;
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
            context.verify_one(proof)?;
            self.lock().charge_fork_quota(sender, context)?;
            view.advance(target.root, first_slot)
        };
        let committees = state
            .map_err(MessageError::ignored)?
            .committees(target.epoch)
            .map_err(MessageError::ignored)?;
        let kept = &mut self.lock().kept;
        kept.push_front((wanted, committees.clone()));
        kept.truncate(KEPT);
        Ok(committees)
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.lock().kept.len()
    }

    fn lock(&self) -> MutexGuard<'_, CacheState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl CacheState {
    /// A validator gets one in an epoch's time.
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
