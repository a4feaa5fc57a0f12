//! The committees that attestations are judged by. Drawing them takes a shuffle of all validators, and
//! may take an epoch transition, so it is done only for a validator's signature, and at a limited rate.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use state_processing::Committees;
use types::*;

use super::checks::*;

/// Those of two epochs, with room for rival chains.
const KEPT: usize = 8;
/// For chains whose committees are not the head's.
const RIVALS_PER_SLOT: usize = 2;

/// The epoch, and the last block that had a say in its committees, unless that is before the finalized one.
type Key = (Epoch, Option<Root>);

#[derive(Default)]
pub(crate) struct Shufflings(Mutex<Drawn>);

#[derive(Default)]
struct Drawn {
    /// The one used last is first.
    kept: VecDeque<(Key, Arc<Committees>)>,
    /// When a rival chain's were drawn, and for whom.
    rivals: Vec<(Slot, ValidatorIndex)>,
}

fn key<P: Preset>(epoch: Epoch, block: Root, context: &Context<P>) -> Key {
    let last_slot = epoch
        .saturating_sub(1)
        .saturating_start_slot::<P>()
        .saturating_sub(1);
    (epoch, context.view.tree.ancestor(&block, last_slot))
}

impl Shufflings {
    /// Those of a target, if they are at hand.
    pub(super) fn known<P: Preset>(
        &self,
        target: Checkpoint,
        context: &Context<P>,
    ) -> Option<Arc<Committees>> {
        context.view.tree.get(&target.root)?;
        let key = key(target.epoch, target.root, context);
        let kept = &mut self.lock().kept;
        let found = kept.remove(kept.iter().position(|(known, _)| *known == key)?)?;
        kept.push_front(found.clone());
        Some(found.1)
    }

    /// `proof` is a claim that `sender` has signed for this target.
    pub(super) fn get<P: Preset>(
        &self,
        target: Checkpoint,
        (sender, proof): (ValidatorIndex, &Claim),
        context: &Context<P>,
    ) -> Result<Arc<Committees>, Refusal> {
        if let Some(committees) = self.known(target, context) {
            return Ok(committees);
        }
        let view = &context.view;
        if !view
            .head_state
            .validator(sender)
            .is_ok_and(|it| it.is_active(target.epoch))
        {
            return Err(Refusal::unwanted(format!(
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
                return Err(Refusal::unwanted(
                    "its target's block is over two epochs old",
                ));
            }
            self.lock().allow_rival(sender, context)?;
            context.verify_one(proof)?;
            self.lock().charge_rival(sender, context)?;
            view.advance(target.root, first_slot)
        };
        let committees = state
            .map_err(Refusal::unwanted)?
            .committees(target.epoch)
            .map_err(Refusal::unwanted)?;
        let kept = &mut self.lock().kept;
        kept.push_front((wanted, committees.clone()));
        kept.truncate(KEPT);
        Ok(committees)
    }

    #[cfg(test)]
    pub(crate) fn drawn(&self) -> usize {
        self.lock().kept.len()
    }

    fn lock(&self) -> MutexGuard<'_, Drawn> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drawn {
    /// A validator gets one in an epoch's time.
    fn allow_rival<P: Preset>(
        &mut self,
        sender: ValidatorIndex,
        context: &Context<P>,
    ) -> Result<(), Refusal> {
        let now = *context.now.start();
        self.rivals
            .retain(|(slot, _)| slot.saturating_add(P::SLOTS_PER_EPOCH) > now);
        if self.rivals.iter().filter(|(slot, _)| *slot >= now).count() >= RIVALS_PER_SLOT
            || self.rivals.iter().any(|(_, earlier)| *earlier == sender)
        {
            return Err(Refusal::unwanted(
                "no more committees of rival chains are drawn for now",
            ));
        }
        Ok(())
    }

    fn charge_rival<P: Preset>(
        &mut self,
        sender: ValidatorIndex,
        context: &Context<P>,
    ) -> Result<(), Refusal> {
        self.allow_rival(sender, context)?;
        self.rivals.push((*context.now.start(), sender));
        Ok(())
    }
}
