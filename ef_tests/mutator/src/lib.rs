//! Seeded mutation fuzzing, on stable Rust and within `cargo test`.
//!
//! `FUZZ_SCALE` multiplies the number of inputs, and `FUZZ_SEED` picks other ones.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const MAX_CORPUS: usize = 256;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .ok()
        .and_then(|text| text.parse().ok())
        .unwrap_or(default)
}

/// Calls `target` with `count` mutations of the seeds. `target` returns whether the input was
/// well-formed, and well-formed inputs are mutated further.
///
/// # Panics
///
/// If `target` panics, after printing the input. Also if it refuses a seed, or if it accepts all
/// mutations or none.
pub fn fuzz(count: u64, seeds: &[Vec<u8>], mut target: impl FnMut(&[u8]) -> bool) {
    assert!(
        !seeds.is_empty() && seeds.iter().all(|seed| target(seed)),
        "the seeds must be valid"
    );
    let mut rng = StdRng::seed_from_u64(setting("FUZZ_SEED", 0));
    let count = count * setting("FUZZ_SCALE", 1);
    let mut corpus = Vec::<Vec<u8>>::new();
    let mut well_formed = 0;
    for _ in 0..count {
        let source = if corpus.is_empty() || rng.random() {
            seeds
        } else {
            &corpus
        };
        let mut input = source.choose(&mut rng).cloned().unwrap_or_default();
        for _ in 0..rng.random_range(1..=3) {
            mutate(&mut input, &mut rng);
        }
        let is_well_formed = match catch_unwind(AssertUnwindSafe(|| target(&input))) {
            Ok(is_well_formed) => is_well_formed,
            Err(panic) => {
                let hex: String = input.iter().map(|byte| format!("{byte:02x}")).collect();
                eprintln!("the input was {hex}");
                resume_unwind(panic)
            }
        };
        if is_well_formed {
            well_formed += 1;
            corpus.push(input);
            if corpus.len() > MAX_CORPUS {
                corpus.swap_remove(rng.random_range(0..MAX_CORPUS));
            }
        }
    }
    println!("{count} inputs, of which {well_formed} were well-formed");
    assert!(0 < well_formed && well_formed < count);
}

/// Makes one random change, most often to a span of up to eight bytes.
fn mutate(input: &mut Vec<u8>, rng: &mut StdRng) {
    let start = rng.random_range(0..=input.len());
    let end = input.len().min(start + (1 << rng.random_range(0..4)));
    let span = input.get_mut(start..end).unwrap_or_default();
    match rng.random_range(0..16) {
        0 => input.truncate(start),
        1 => {
            input.drain(start..end);
        }
        2 => {
            let repeated = span.to_vec();
            input.splice(start..start, repeated);
        }
        3 => {
            let from = rng.random_range(0..=input.len());
            let length = rng.random_range(1..256);
            let copied: Vec<_> = input.iter().skip(from).take(length).copied().collect();
            input.splice(start..start, copied);
        }
        4 => {
            input.splice(start..end, u64::MAX.to_string().into_bytes());
        }
        5..=7 => span.fill(0xff),
        8 | 9 => span.fill(0),
        10 | 11 => span.fill_with(|| rng.random()),
        12 | 13 => {
            if let Some(byte) = span.first_mut() {
                *byte = byte.wrapping_add_signed(rng.random_range(-4..=4));
            }
        }
        _ => {
            if let Some(byte) = span.first_mut() {
                *byte ^= 1 << rng.random_range(0..8);
            }
        }
    }
}
