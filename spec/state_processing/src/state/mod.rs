//! A beacon state with its configuration and caches.

mod accessors;
mod committees;
mod mutators;
mod pubkeys;
mod stakes;
mod tree_inputs;

use std::ops::Deref;
use std::sync::Arc;

pub(crate) use accessors::{ring_entry_mut, round_to_increment};
use bls::KeyTable;
pub use committees::Committees;
pub use pubkeys::KeySums;
pub(crate) use pubkeys::Pubkeys;
pub(crate) use stakes::{Stakes, active_indices};
use tree_hash::TreeHash;
use types::*;

use crate::StateError;
use crate::block::BlockRewards;
use crate::error::require;

#[derive(Debug, Clone)]
pub struct State<P: Preset> {
    pub(crate) inner: BeaconState<P>,
    pub(crate) config: Arc<Config>,
    pub(crate) pubkeys: Pubkeys,
    /// Constant within an epoch: effective balances change only at its end, and activations and
    /// exits are scheduled epochs ahead.
    pub(crate) stakes: Arc<Stakes>,
    pub(crate) slashed: Arc<BitSet>,
    /// What the proposer has been paid so far in the block being processed.
    pub(crate) rewards: BlockRewards,
}

impl<P: Preset> State<P> {
    /// Checks that the state's parts fit together, and decompresses its keys.
    #[inline(never)]
    pub fn new(mut inner: BeaconState<P>, config: Arc<Config>) -> Result<Self, StateError> {
        inner.apply_updates()?;
        check_consistency(&inner)?;
        let regions_fit =
            inner.wonderboom.is_none() || inner.regional().is_some() == config.wonderboom_regions;
        require(
            regions_fit,
            StateError::Inconsistent("its fields do not fit the config's WONDERBOOM_REGIONS"),
        )?;
        let mut pubkeys = Pubkeys::default();
        pubkeys.extend(
            &inner
                .validators
                .iter()
                .map(|validator| validator.pubkey)
                .collect::<Vec<_>>(),
        )?;
        let slashed = inner
            .validators
            .iter()
            .enumerate()
            .filter(|(_, validator)| validator.slashed);
        let slashed = Arc::new(BitSet::from_members(0, slashed.map(|(index, _)| index)));
        let stakes = Arc::new(Stakes::new(&inner)?);
        Ok(Self {
            inner,
            config,
            pubkeys,
            stakes,
            slashed,
            rewards: BlockRewards::default(),
        })
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn keys(&self) -> &KeyTable {
        self.pubkeys.table()
    }

    pub fn index_of(&self, pubkey: &PublicKeyBytes) -> Option<ValidatorIndex> {
        self.pubkeys.index_of(pubkey)
    }

    /// The indices of the slashed validators.
    pub fn slashed(&self) -> &BitSet {
        &self.slashed
    }

    /// The state's hash tree root.
    #[inline(never)]
    pub fn root(&mut self) -> Result<Root, StateError> {
        self.inner.apply_updates()?;
        Ok(self.inner.tree_hash_root())
    }

    /// The epoch in which Wonderboom began, or will begin.
    pub(crate) fn fork_epoch(&self) -> Epoch {
        if self.wonderboom.is_some() {
            self.fork.epoch
        } else {
            self.config.wonderboom_fork_epoch
        }
    }

    /// The fields that the fork added.
    pub fn wonderboom(&self) -> Result<&WonderboomState<P>, StateError> {
        self.inner.wonderboom.as_ref().ok_or(StateError::BeforeFork)
    }

    pub(crate) fn wonderboom_mut(&mut self) -> Result<&mut WonderboomState<P>, StateError> {
        self.inner.wonderboom.as_mut().ok_or(StateError::BeforeFork)
    }
}

impl<P: Preset> Deref for State<P> {
    type Target = BeaconState<P>;

    fn deref(&self) -> &BeaconState<P> {
        &self.inner
    }
}

fn check_consistency<P: Preset>(state: &BeaconState<P>) -> Result<(), StateError> {
    let lengths = [
        state.balances.len(),
        state.previous_epoch_participation.len(),
        state.current_epoch_participation.len(),
        state.inactivity_scores.len(),
    ];
    let registry_fits = lengths.iter().all(|len| *len == state.validators.len());
    require(
        registry_fits,
        StateError::Inconsistent("its per-validator lists differ in length"),
    )?;
    let Some(votes) = &state.wonderboom else {
        return Ok(());
    };

    let justified = &votes.justified_slot_checkpoints;
    let sorted = !justified.is_empty() && justified.is_sorted_by(|a, b| a.slot < b.slot);
    require(
        sorted,
        StateError::Inconsistent("its justified checkpoints are missing or out of order"),
    )?;
    let first_unsettled = votes.next_unsettled_epoch.start_slot::<P>()?;
    let first = votes
        .slot_votes
        .get(0)
        .map_or(state.slot, |record| record.slot);
    let records = votes
        .slot_votes
        .len()
        .saturating_sub(votes.get_pending_proof().is_some().into());
    let end = first.safe_add(records as u64)?;
    // During epoch processing, the state's own slot has its record too.
    let is_whole = first <= first_unsettled
        && (end == state.slot || end == state.slot.safe_add(1)?)
        && votes
            .slot_votes
            .iter()
            .take(records)
            .map(|record| record.slot.0)
            .eq(first.0..end.0);
    let is_closed = |proof: &SlotVotes| proof.slot.saturating_add(P::SLOTS_PER_EPOCH) < state.slot;
    require(
        votes
            .get_pending_proof()
            .is_none_or(|proof| records > 0 && is_closed(proof)),
        StateError::Inconsistent("its pending proof is not for a closed slot"),
    )?;
    require(
        is_whole,
        StateError::Inconsistent(
            "its vote records do not run from the first unsettled slot to its own",
        ),
    )
}
