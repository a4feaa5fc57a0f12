//! Batch verification.
//!
//! Each signature and its key are multiplied by a private 64-bit coefficient before they are
//! summed, so wrong signatures cannot be made to cancel. Sets that share a message share a pairing.

use std::num::NonZeroU64;

use rayon::prelude::*;

use crate::bisection::find_valid;
use crate::curve::{self, PairingProduct, g1, g2};
use crate::{KeySum, Message, Signature};

/// Below this many sets, a second thread saves less than its extra pairing costs.
const MIN_SETS_PER_TASK: usize = 8;

/// An unverified signature, with the key and the message to verify it against.
#[derive(Debug, Clone, Copy)]
pub struct SignatureSet<'a> {
    pub key: KeySum,
    pub message: &'a Message,
    pub signature: Signature,
}

/// A signature set with its random coefficient.
struct Term<'a> {
    index: usize,
    key: g1::Affine,
    hash: &'a g2::Affine,
    signature: &'a g2::Affine,
    coefficient: [u8; 8],
}

impl<'a> Term<'a> {
    /// `None` for an identity key or signature, which is never valid.
    fn new((index, set): (usize, &'a SignatureSet<'_>)) -> Option<Self> {
        let key = g1::to_affine(&set.key.0);
        (!g1::is_identity(&key) && !g2::is_identity(&set.signature.0)).then(|| Self {
            index,
            key,
            hash: &set.message.affine,
            signature: &set.signature.0,
            coefficient: rand::random::<NonZeroU64>().get().to_le_bytes(),
        })
    }
}

fn pairing_product(terms: &[Term<'_>]) -> PairingProduct {
    let mut hashes: Vec<&g2::Affine> = Vec::new();
    for term in terms {
        if !hashes.contains(&term.hash) {
            hashes.push(term.hash);
        }
    }
    let pair = |hash| {
        let keys = terms
            .iter()
            .filter(|term| term.hash == hash)
            .map(|term| (&term.key, &term.coefficient));
        (g1::to_affine(&g1::combine(keys)), hash)
    };
    let pairs: Vec<_> = hashes.into_iter().map(pair).collect();
    let signature = g2::combine(terms.iter().map(|term| (term.signature, &term.coefficient)));
    curve::pairing_product(&pairs, &g2::to_affine(&signature))
}

/// Returns, for each set, whether it is valid. A batch of valid sets costs one pairing check per
/// thread. Invalid sets are found by bisection, which costs at most one check per set.
pub fn verify_each(sets: &[SignatureSet<'_>]) -> Vec<bool> {
    let sets_per_task = sets
        .len()
        .div_ceil(rayon::current_num_threads())
        .max(MIN_SETS_PER_TASK);
    let verify_task = |sets: &[SignatureSet<'_>]| {
        let terms: Vec<_> = sets.iter().enumerate().filter_map(Term::new).collect();
        let mut results = vec![false; sets.len()];
        for term in find_valid(&terms, |terms| Some(pairing_product(terms))) {
            if let Some(is_valid) = results.get_mut(term.index) {
                *is_valid = true;
            }
        }
        results
    };
    sets.par_chunks(sets_per_task)
        .flat_map_iter(verify_task)
        .collect()
}
