//! A beacon state with its configuration and caches.

mod accessors;
mod committees;
mod consistency;
mod epoch_cache;
mod mutators;
mod pubkeys;
mod tree_inputs;

use std::ops::Deref;
use std::sync::Arc;

pub(crate) use accessors::{ring_entry_mut, round_to_increment};
use bls::KeyTable;
pub use committees::Committees;
use consistency::check_consistency;
pub(crate) use epoch_cache::{EpochCache, active_indices};
pub use pubkeys::KeySums;
pub(crate) use pubkeys::Pubkeys;
use tree_hash::TreeHash;
use types::{
    BeaconState, BitSet, Config, Epoch, Preset, PublicKeyBytes, Root, ValidatorIndex,
    WonderboomState,
};

use crate::StateError;
use crate::block::BlockRewards;
use crate::error::require;

/// A `BeaconState` with its configuration and caches. It dereferences to the state for reading. A
/// clone is cheap.
#[derive(Debug, Clone)]
pub struct State<P: Preset> {
    pub(crate) inner: BeaconState<P>,
    pub(crate) config: Arc<Config>,
    pub(crate) pubkeys: Pubkeys,
    /// Constant within an epoch: effective balances change only at its end, and activations and
    /// exits are scheduled epochs ahead.
    pub(crate) epoch_cache: Arc<EpochCache>,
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
        let epoch_cache = Arc::new(EpochCache::new(&inner)?);
        Ok(Self {
            inner,
            config,
            pubkeys,
            epoch_cache,
            slashed,
            rewards: BlockRewards::default(),
        })
    }

    /// The configuration of the state's network.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// The decompressed public keys, by validator index.
    pub fn keys(&self) -> &KeyTable {
        self.pubkeys.table()
    }

    /// The index of the validator with this key.
    pub fn index_of(&self, pubkey: &PublicKeyBytes) -> Option<ValidatorIndex> {
        self.pubkeys.index_of(pubkey)
    }

    /// The indices of the slashed validators.
    pub fn get_slashed_indices(&self) -> &BitSet {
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

    /// The fields that Wonderboom appends. Fails before the fork.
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
