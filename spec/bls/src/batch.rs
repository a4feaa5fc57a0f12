//! Batch verification.
//!
//! Each signature and its key are multiplied by a private 64-bit coefficient before they are
//! summed, so wrong signatures cannot be made to cancel. Sets that share a message share a pairing.

use std::num::NonZeroU64;

use rayon::prelude::*;

use crate::curve::{self, g1, g2};
use crate::{KeySum, Message, Signature};

/// Below this many sets, a second thread saves less than its extra pairing costs.
const MIN_SETS_PER_TASK: usize = 32;

/// The claim that the holders of `key` signed `message`.
#[derive(Debug, Clone, Copy)]
pub struct SignatureSet<'a> {
    pub key: KeySum,
    pub message: &'a Message,
    pub signature: Signature,
}

struct Term<'a> {
    position: usize,
    key: g1::Affine,
    hash: &'a g2::Affine,
    signature: &'a g2::Affine,
    coefficient: [u8; 8],
}

impl<'a> Term<'a> {
    /// `None` for an identity key or signature, which is never valid.
    fn new((position, set): (usize, &'a SignatureSet<'_>)) -> Option<Self> {
        let key = g1::to_affine(&set.key.0);
        (!g1::is_identity(&key) && !g2::is_identity(&set.signature.0)).then(|| Self {
            position,
            key,
            hash: &set.message.affine,
            signature: &set.signature.0,
            coefficient: rand::random::<NonZeroU64>().get().to_le_bytes(),
        })
    }
}

fn check(terms: &[Term<'_>]) -> bool {
    if let [term] = terms {
        return curve::pairing_check(&[(term.key, term.hash)], term.signature);
    }
    let mut hashes: Vec<&g2::Affine> = Vec::new();
    for term in terms {
        if !hashes.contains(&term.hash) {
            hashes.push(term.hash);
        }
    }
    let pair = |hash| {
        let keys = terms.iter().filter(|term| term.hash == hash).map(|term| (&term.key, &term.coefficient));
        (g1::to_affine(&g1::combine(keys)), hash)
    };
    let pairs: Vec<_> = hashes.into_iter().map(pair).collect();
    let signature = g2::combine(terms.iter().map(|term| (term.signature, &term.coefficient)));
    curve::pairing_check(&pairs, &g2::to_affine(&signature))
}

/// Whether every set is valid, by one check.
pub fn verify_all(sets: &[SignatureSet<'_>]) -> bool {
    sets.iter().enumerate().map(Term::new).collect::<Option<Vec<_>>>().is_some_and(|terms| check(&terms))
}

/// Tells which sets are valid. One check per thread decides an honest batch; a hostile one costs
/// at most one check per set, plus a logarithmic number.
pub fn verify_each(sets: &[SignatureSet<'_>]) -> Vec<bool> {
    let sets_per_task = sets.len().div_ceil(rayon::current_num_threads()).max(MIN_SETS_PER_TASK);
    let verify_task = |sets: &[SignatureSet<'_>]| {
        let terms: Vec<_> = sets.iter().enumerate().filter_map(Term::new).collect();
        let mut verdicts = vec![false; sets.len()];
        for term in find_valid(&terms, check) {
            if let Some(verdict) = verdicts.get_mut(term.position) {
                *verdict = true;
            }
        }
        verdicts
    };
    sets.par_chunks(sets_per_task).flat_map_iter(verify_task).collect()
}

/// Bisection on credit. A group check is a bet: it costs one credit and, if it passes, wins one
/// for each item that it cleared. Without credit, items are checked one by one. Plain bisection
/// would need two checks per item when all are wrong.
fn find_valid<T>(items: &[T], mut check: impl FnMut(&[T]) -> bool) -> Vec<&T> {
    let mut credit = items.len().checked_ilog2().unwrap_or(0) as usize + 1;
    let mut valid = Vec::with_capacity(items.len());
    let mut pending = vec![items];
    while let Some(group) = pending.pop() {
        if group.len() <= 1 || credit == 0 {
            valid.extend(group.iter().filter(|item| check(std::slice::from_ref(item))));
        } else if check(group) {
            credit += group.len() - 1;
            valid.extend(group);
        } else {
            credit -= 1;
            let (left, right) = group.split_at(group.len() / 2);
            pending.extend([right, left]);
        }
    }
    valid
}

#[cfg(test)]
mod tests {
    use super::find_valid;

    fn checks(items: &[bool]) -> usize {
        let mut count = 0;
        let valid = find_valid(items, |group| {
            count += 1;
            group.iter().all(|ok| *ok)
        });
        assert!(valid.iter().all(|ok| **ok));
        assert_eq!(valid.len(), items.iter().filter(|ok| **ok).count());
        count
    }

    #[test]
    fn an_honest_batch_takes_one_check() {
        assert_eq!(checks(&[true; 256]), 1);
    }

    #[test]
    fn one_wrong_item_takes_two_checks_per_level() {
        for wrong in 0..256 {
            let items: Vec<_> = (0..256).map(|i| i != wrong).collect();
            assert!(checks(&items) <= 1 + 2 * 8, "wrong item at {wrong}");
        }
    }

    #[test]
    fn no_pattern_takes_much_more_than_a_check_per_item() {
        for pattern in 0..1u32 << 16 {
            let items: Vec<_> = (0..16).map(|i| pattern >> i & 1 == 1).collect();
            assert!(checks(&items) <= 16 + 5, "{pattern:016b}");
        }
        assert_eq!(checks(&[false; 256]), 256 + 9);
    }
}
