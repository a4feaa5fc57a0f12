//! Region changes that wait for a block.

use std::cmp::Reverse;

use state_processing::State;
use state_processing::block::{bitmap_budget, validate_region_change};
use types::*;

/// More than one epoch's blocks can hold. Later changes are dropped, and their senders try again in the next epoch.
const MAX_WAITING: usize = 1024;
/// Votes keep the rest of a block's bitmap budget.
const BUDGET_SHARE: usize = 8;

/// The changes of one epoch, with verified signatures.
#[derive(Default)]
pub(super) struct RegionPool(Vec<SignedRegionChange>);

impl RegionPool {
    pub(super) fn insert(&mut self, change: SignedRegionChange) {
        self.0.retain(|old| old.message.epoch >= change.message.epoch);
        if self.0.len() < MAX_WAITING {
            self.0.push(change);
        }
    }

    /// The changes that move the most validators on this chain. Where two name one validator, the
    /// one that came first counts, or they would undo each other block after block.
    pub(super) fn pack<P: Preset>(&self, state: &State<P>) -> RegionalBody {
        let region_of =
            |index| state.regional().and_then(|regional| regional.regions.get(index).copied()).unwrap_or(0);
        let mut named = BitSet::default();
        let moves = |change: &SignedRegionChange| {
            let validators =
                validate_region_change(&change.message, state.current_epoch(), state.validators.len())
                    .ok()?;
            let is_first = validators.is_disjoint(&named);
            named.union_with(&validators);
            let moved = validators.iter().filter(|index| region_of(*index) != change.message.region).count();
            (is_first && moved > 0).then_some(moved)
        };
        let mut useful: Vec<_> =
            self.0.iter().map(moves).zip(&self.0).filter(|(moved, _)| moved.is_some()).collect();
        useful.sort_by_key(|(moved, _)| Reverse(*moved));

        let (mut body, mut room) =
            (RegionalBody::default(), bitmap_budget(state.validators.len()) / BUDGET_SHARE);
        for (_, change) in useful {
            if let Some(left) = room.checked_sub(change.message.validators.len())
                && body.region_changes.push(change.clone()).is_ok()
            {
                room = left;
            }
        }
        body
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_block_takes_the_four_changes_that_move_the_most() {
        let mut config = Config::devnet(PresetName::Minimal);
        config.wonderboom_regions = true;
        let pubkeys: Vec<_> =
            (0..40).map(|index| bls::SecretKey::interop(index).public_key().to_bytes()).collect();
        let state =
            state_processing::genesis_state::<Minimal>(Arc::new(config), 0, &pubkeys, Default::default())
                .unwrap();
        let change = |(epoch, region, validators): (u64, u32, Range<usize>)| {
            let validators =
                bitmap::roaring::encode(&BitSet::from_members(0, validators)).try_into().unwrap();
            let message = RegionChange { epoch: Epoch(epoch), region: region << 24, validators };
            SignedRegionChange { message, signature: SignatureBytes::ZERO }
        };
        let (second_thought, no_move, too_early) = ((0, 6, 0..20), (0, 0, 20..30), (1, 7, 30..40));
        let mut pool = RegionPool::default();
        let changes = [
            too_early,
            (0, 1, 0..1),
            (0, 2, 1..3),
            (0, 3, 3..6),
            (0, 4, 6..10),
            (0, 5, 10..15),
            second_thought,
            no_move,
        ];
        changes.map(change).into_iter().for_each(|change| pool.insert(change));
        let packed: Vec<_> =
            pool.pack(&state).region_changes.iter().map(|change| change.message.region >> 24).collect();
        assert_eq!(packed, [5, 4, 3, 2]);
    }
}
