//! Finding the valid signatures in a group that is not valid as a whole.

use crate::curve::Discrepancy;

/// The items of every subgroup that measures as valid. `measure` gives `None` where it cannot tell.
///
/// Only left halves are measured, since a right half's discrepancy is the whole's divided by the
/// left's. So `n` items take one pairing check if all are valid, and never more than `n`.
pub(crate) fn find_valid<T: Sync>(
    items: &[T],
    measure: impl Fn(&[T]) -> Option<Discrepancy> + Sync,
) -> Vec<&T> {
    if items.is_empty() {
        Vec::new()
    } else {
        search(items, measure(items), &measure)
    }
}

fn search<'a, T: Sync>(
    items: &'a [T],
    whole: Option<Discrepancy>,
    measure: &(impl Fn(&[T]) -> Option<Discrepancy> + Sync),
) -> Vec<&'a T> {
    if whole.is_some_and(|whole| whole.is_one()) {
        return items.iter().collect();
    }
    if items.len() <= 1 {
        return Vec::new();
    }
    let (left, right) = items.split_at(items.len() / 2);
    let of_left = measure(left);
    let of_right = whole
        .zip(of_left)
        .map(|(whole, left)| whole.divided_by(left))
        .or_else(|| measure(right));
    let (left, right) = rayon::join(
        || search(left, of_left, measure),
        || search(right, of_right, measure),
    );
    [left, right].concat()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::find_valid;
    use crate::curve::{discrepancy, g1, g2};
    use crate::{KeySum, Message, SecretKey};

    /// Each wrong item is a missing signature by one key.
    fn checks(items: &[bool]) -> usize {
        let key = SecretKey::interop(0).public_key();
        let message = Message::new(b"vote");
        let count = AtomicUsize::new(0);
        let valid = find_valid(items, |group| {
            count.fetch_add(1, Relaxed);
            let missing = KeySum::of(&vec![key; group.iter().filter(|ok| !**ok).count()]);
            Some(discrepancy(
                &[(g1::to_affine(&missing.0), &message.affine)],
                &g2::Affine::default(),
            ))
        });
        assert!(valid.iter().all(|ok| **ok));
        assert_eq!(valid.len(), items.iter().filter(|ok| **ok).count());
        count.into_inner()
    }

    #[test]
    fn one_wrong_item_takes_a_check_per_level() {
        assert_eq!(checks(&[true; 64]), 1);
        for wrong in [0, 21, 63] {
            assert_eq!(checks(&Vec::from_iter((0..64).map(|i| i != wrong))), 1 + 6);
        }
    }

    #[test]
    fn no_pattern_takes_more_than_a_check_per_item() {
        for pattern in 0..1u32 << 7 {
            assert!(
                checks(&Vec::from_iter((0..7).map(|i| pattern >> i & 1 == 1))) <= 7,
                "{pattern:07b}"
            );
        }
    }
}
