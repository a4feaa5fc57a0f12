//! The pool of region changes. See spec/wonderboom/regions.md.

use std::cmp::Reverse;

use state_processing::State;
use state_processing::block::{get_bitmap_budget, validate_region_change};
use types::{BitSet, Epoch, Preset, RegionChange, RegionalBody, SignedRegionChange};

/// More than one epoch's blocks can hold. Past it the smallest changes are dropped, and their
/// senders try again in the next epoch.
const MAX_WAITING: usize = 1024;
/// Region changes get a block's bitmap budget divided by this. The rest is for votes.
const BUDGET_SHARE: usize = 8;

/// The changes of one epoch, with verified signatures. No two name the same validator.
#[derive(Default)]
pub(super) struct RegionChangePool {
    epoch: Epoch,
    named: BitSet,
    /// Each with the number of validators that it moved when it came.
    waiting: Vec<(usize, SignedRegionChange)>,
}

/// How many of `validators` have another region than `region`.
fn count_moves<P: Preset>(state: &State<P>, validators: &BitSet, region: u32) -> usize {
    let region_of = |index| {
        state
            .regional()
            .and_then(|regional| regional.regions.get(index).copied())
            .unwrap_or(0)
    };
    validators
        .iter()
        .filter(|index| region_of(*index) != region)
        .count()
}

/// The most that a Roaring bitmap of these validators can take: a header, and a full container for
/// each 2^16.
fn largest_bitmap(validators: usize) -> usize {
    8 + validators.div_ceil(1 << 16) * (8 + (1 << 13))
}

impl RegionChangePool {
    /// Pools a verified change. If two name one validator, the first wins; otherwise they would
    /// undo each other in block after block.
    pub(super) fn insert<P: Preset>(&mut self, change: SignedRegionChange, head: &State<P>) {
        let RegionChange { epoch, region, .. } = change.message;
        if epoch > self.epoch {
            *self = Self {
                epoch,
                ..Self::default()
            };
        }
        let validators = validate_region_change(&change.message, self.epoch, head.validators.len());
        let Some(validators) = validators
            .ok()
            .filter(|named| named.is_disjoint(&self.named))
        else {
            return;
        };
        self.named.union_with(&validators);
        if let moves @ 1.. = count_moves(head, &validators, region) {
            self.waiting.insert(
                self.waiting.partition_point(|(other, _)| *other >= moves),
                (moves, change),
            );
            self.waiting.truncate(MAX_WAITING);
        }
    }

    /// The changes that move the most validators on this chain.
    pub(super) fn pack<P: Preset>(&self, state: &State<P>) -> RegionalBody {
        let count = state.validators.len();
        let with_moves = |(_, change): &(_, SignedRegionChange)| {
            let validators =
                validate_region_change(&change.message, state.get_current_epoch(), count).ok()?;
            Some(count_moves(state, &validators, change.message.region)).filter(|moves| *moves > 0)
        };
        let mut useful: Vec<_> = self
            .waiting
            .iter()
            .filter_map(|entry| Some((with_moves(entry)?, &entry.1)))
            .collect();
        useful.sort_by_key(|(moves, _)| Reverse(*moves));

        let mut body = RegionalBody::default();
        let mut room = largest_bitmap(count).max(get_bitmap_budget(count) / BUDGET_SHARE);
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

    use types::{Config, Minimal, PresetName, SignatureBytes};

    use super::*;

    #[test]
    fn a_block_takes_the_four_changes_that_move_the_most() {
        let mut config = Config::devnet(PresetName::Minimal);
        config.wonderboom_regions = true;
        let pubkeys: Vec<_> = (0..40)
            .map(|index| bls::SecretKey::interop(index).public_key().to_bytes())
            .collect();
        let state = state_processing::genesis_state::<Minimal>(
            Arc::new(config),
            0,
            &pubkeys,
            Default::default(),
        )
        .unwrap();
        let change = |(epoch, region, validators): (u64, u32, Range<usize>)| {
            let validators = bitmap::roaring::encode_bitmap(&BitSet::from_members(0, validators))
                .try_into()
                .unwrap();
            let message = RegionChange {
                epoch: Epoch(epoch),
                region: region << 24,
                validators,
            };
            SignedRegionChange {
                message,
                signature: SignatureBytes::ZERO,
            }
        };
        let second_thought = (0, 6, 0..20);
        let no_move = (0, 0, 20..30);
        let too_early = (1, 7, 30..40);
        let mut pool = RegionChangePool::default();
        let changes = [
            (0, 1, 0..1),
            (0, 2, 1..3),
            (0, 3, 3..6),
            (0, 4, 6..10),
            (0, 5, 10..15),
            second_thought,
            no_move,
        ];
        changes
            .map(change)
            .into_iter()
            .for_each(|change| pool.insert(change, &state));
        let packed: Vec<_> = pool
            .pack(&state)
            .region_changes
            .iter()
            .map(|change| change.message.region >> 24)
            .collect();
        assert_eq!((packed, pool.waiting.len()), (vec![5, 4, 3, 2], 5));
        pool.insert(change(too_early), &state);
        assert!(pool.pack(&state).region_changes.is_empty());
    }

    #[test]
    fn there_is_room_for_any_one_change() {
        for count in [1 << 16, 2 << 16] {
            let every_other = BitSet::from_members(0, (0..count).step_by(2));
            assert_eq!(
                bitmap::roaring::encode_bitmap(&every_other).len(),
                largest_bitmap(count)
            );
        }
    }
}
