//! Bisection: finding the valid signatures in a batch that is invalid as a whole.

use crate::curve::PairingProduct;

/// Returns the items of every sub-batch whose pairing product is one. `product_of` returns `None`
/// for a sub-batch that has no meaningful product.
///
/// Only left halves are computed, since a right half's product is the whole's divided by the
/// left's. So `n` items take one pairing check if all are valid, and never more than `n`.
pub(crate) fn find_valid<T: Sync>(
    items: &[T],
    product_of: impl Fn(&[T]) -> Option<PairingProduct> + Sync,
) -> Vec<&T> {
    if items.is_empty() {
        Vec::new()
    } else {
        bisect(items, product_of(items), &product_of)
    }
}

fn bisect<'a, T: Sync>(
    items: &'a [T],
    whole: Option<PairingProduct>,
    product_of: &(impl Fn(&[T]) -> Option<PairingProduct> + Sync),
) -> Vec<&'a T> {
    if whole.is_some_and(|whole| whole.is_one()) {
        return items.iter().collect();
    }
    if items.len() <= 1 {
        return Vec::new();
    }
    let (left, right) = items.split_at(items.len() / 2);
    let of_left = product_of(left);
    let of_right = whole
        .zip(of_left)
        .map(|(whole, left)| whole.divided_by(left))
        .or_else(|| product_of(right));
    let (left, right) = rayon::join(
        || bisect(left, of_left, product_of),
        || bisect(right, of_right, product_of),
    );
    [left, right].concat()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::find_valid;
    use crate::curve::{g1, g2, pairing_product};
    use crate::{KeySum, Message, SecretKey};

    /// Each invalid item is a missing signature by one key.
    fn checks(items: &[bool]) -> usize {
        let key = SecretKey::interop(0).public_key();
        let message = Message::new(b"vote");
        let count = AtomicUsize::new(0);
        let valid = find_valid(items, |group| {
            count.fetch_add(1, Relaxed);
            let missing = KeySum::of(&vec![key; group.iter().filter(|ok| !**ok).count()]);
            Some(pairing_product(
                &[(g1::to_affine(&missing.0), &message.affine)],
                &g2::Affine::default(),
            ))
        });
        assert!(valid.iter().all(|ok| **ok));
        assert_eq!(valid.len(), items.iter().filter(|ok| **ok).count());
        count.into_inner()
    }

    #[test]
    fn one_invalid_item_takes_a_check_per_level() {
        assert_eq!(checks(&[true; 64]), 1);
        for invalid in [0, 21, 63] {
            assert_eq!(
                checks(&Vec::from_iter((0..64).map(|i| i != invalid))),
                1 + 6
            );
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
