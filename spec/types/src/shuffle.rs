//! The swap-or-not shuffle.

use ethereum_hashing::hash_fixed;

use crate::Root;

/// One round pairs each index `i` with `pivot - i`, and swaps a pair if a hashed bit says so.
struct Round {
    /// The seed, the round number, and the number of a 256-bit bucket.
    preimage: [u8; 37],
    /// The number and the hash of the last bucket used.
    bucket: Option<(usize, [u8; 32])>,
    pivot: usize,
}

impl Round {
    fn new(seed: &Root, round: u64, count: usize) -> Self {
        let mut preimage = [0; 37];
        preimage[..32].copy_from_slice(seed.as_slice());
        preimage[32] = round as u8;
        let [a, b, c, d, e, f, g, h, ..] = hash_fixed(&preimage[..33]);
        let pivot = usize::from_le_bytes([a, b, c, d, e, f, g, h])
            .checked_rem(count)
            .unwrap_or(0);
        Self {
            preimage,
            bucket: None,
            pivot,
        }
    }

    /// The swap bits of `position` and of the lower positions in its 64-bit word. The top bit is
    /// that of `position`. A pair is swapped if the bit of its higher index is set.
    fn swaps_down_from(&mut self, position: usize) -> u64 {
        let number = position / 256;
        if self
            .bucket
            .as_ref()
            .is_none_or(|(cached, _)| *cached != number)
        {
            self.preimage[33..].copy_from_slice(&(number as u32).to_le_bytes());
            self.bucket = Some((number, hash_fixed(&self.preimage)));
        }
        let word = self
            .bucket
            .as_ref()
            .and_then(|(_, bits)| bits.as_chunks().0.get(position % 256 / 64));
        word.map_or(0, |word| u64::from_le_bytes(*word) << (!position % 64))
    }

    /// Applies the round to a segment of the list that starts at `offset`. Its first item is paired
    /// with its last, its second with its second to last, and so on.
    fn mirror<T: Copy>(&mut self, mut segment: &mut [T], offset: usize) {
        let mut end = offset.saturating_add(segment.len());
        while let Some(last) = end.checked_sub(1).filter(|_| segment.len() > 1) {
            let pairs = (last % 64).saturating_add(1).min(segment.len() / 2);
            let (low, rest) = segment.split_at_mut(pairs);
            let (middle, high) = rest.split_at_mut(rest.len().saturating_sub(pairs));
            let mut swaps = self.swaps_down_from(last);
            for (low, high) in low.iter_mut().zip(high.iter_mut().rev()) {
                // The bit is random, so a branch on it would be mispredicted half the time.
                (*low, *high) =
                    std::hint::select_unpredictable(swaps >> 63 == 1, (*high, *low), (*low, *high));
                swaps <<= 1;
            }
            segment = middle;
            end = end.saturating_sub(pairs);
        }
    }
}

/// The index whose item the shuffle moves to `index`; `None` unless `index < count`.
pub fn compute_shuffled_index(
    mut index: usize,
    count: usize,
    seed: &Root,
    rounds: u64,
) -> Option<usize> {
    if index >= count {
        return None;
    }
    for number in 0..rounds {
        let mut round = Round::new(seed, number, count);
        let flip = round
            .pivot
            .checked_add(count)?
            .checked_sub(index)?
            .checked_rem(count)?;
        if round.swaps_down_from(index.max(flip)) >> 63 == 1 {
            index = flip;
        }
    }
    Some(index)
}

/// Reorders `items` so that place `i` holds what was at `compute_shuffled_index(i)`.
pub fn shuffle<T: Copy>(items: &mut [T], seed: &Root, rounds: u64) {
    for number in (0..rounds).rev() {
        let mut round = Round::new(seed, number, items.len());
        if let Some((up_to_pivot, rest)) = items.split_at_mut_checked(round.pivot.saturating_add(1))
        {
            round.mirror(up_to_pivot, 0);
            round.mirror(rest, up_to_pivot.len());
        }
    }
}
