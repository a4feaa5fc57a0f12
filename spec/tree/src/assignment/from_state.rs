//! Reading a tree basis from a beacon state.

use state_processing::State;
use types::{DomainType, Epoch, Preset};

use super::basis::{BasisError, TreeBasis};

impl TreeBasis {
    /// The basis for the state's current or next epoch.
    pub fn of_state<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<Self, BasisError> {
        let seed = state.get_seed(epoch, DomainType::Vote)?;
        let members = state.tree_members(epoch)?;
        let basis = Self::new(seed, P::SHUFFLE_ROUND_COUNT as u8, &members, state.config())?;
        Ok(basis.with_regions(state.tree_regions(epoch)?))
    }
}
