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

/// Calls `target` with `count` mutations of the seeds. It says whether it got past the input's
/// syntax, and such inputs are mutated further.
///
/// # Panics
///
/// If `target` does, after printing the input. Also if it refuses a seed, or treats all mutations alike.
pub fn fuzz(count: u64, seeds: &[Vec<u8>], mut target: impl FnMut(&[u8]) -> bool) {
    assert!(
        !seeds.is_empty() && seeds.iter().all(|seed| target(seed)),
        "the seeds must be valid"
    );
    let mut rng = StdRng::seed_from_u64(setting("FUZZ_SEED", 0));
    let count = count * setting("FUZZ_SCALE", 1);
    let mut corpus = Vec::<Vec<u8>>::new();
    let mut taken = 0;
    for _ in 0..count {
        let source = if corpus.is_empty() || rng.random() {
            seeds
        } else {
            &corpus
        };
        let mut input = source.choose(&mut rng).cloned().unwrap_or_default();
        (0..rng.random_range(1..=3)).for_each(|_| mutate(&mut input, &mut rng));
        let outcome = catch_unwind(AssertUnwindSafe(|| target(&input)));
        if outcome.unwrap_or_else(|panic| {
            eprintln!(
                "the input was {}",
                input
                    .iter()
                    .map(|byte| format!("{byte:02x}"))
                    .collect::<String>()
            );
            resume_unwind(panic)
        }) {
            taken += 1;
            corpus.push(input);
            if corpus.len() > MAX_CORPUS {
                corpus.swap_remove(rng.random_range(0..MAX_CORPUS));
            }
        }
    }
    println!("{count} inputs, of which {taken} were well-formed");
    assert!(0 < taken && taken < count);
}

fn mutate(input: &mut Vec<u8>, rng: &mut StdRng) {
    let at = rng.random_range(0..=input.len());
    let end = input.len().min(at + (1 << rng.random_range(0..4)));
    let old = input.get(at..end).unwrap_or_default().to_vec();
    let (end, new) = match rng.random_range(0..16) {
        0 => (input.len(), Vec::new()),
        1 => (end, Vec::new()),
        2 => (at, old),
        3 => (
            at,
            input
                .iter()
                .skip(rng.random_range(0..=input.len()))
                .take(rng.random_range(1..256))
                .copied()
                .collect(),
        ),
        4 => (end, b"18446744073709551615".into()),
        5..=7 => (end, old.iter().map(|_| 0xff).collect()),
        8 | 9 => (end, old.iter().map(|_| 0).collect()),
        10 | 11 => (end, old.iter().map(|_| rng.random()).collect()),
        12 | 13 => (
            end.min(at + 1),
            old.iter()
                .take(1)
                .map(|byte| byte.wrapping_add_signed(rng.random_range(-4..=4)))
                .collect(),
        ),
        _ => (
            end.min(at + 1),
            old.iter()
                .take(1)
                .map(|byte| byte ^ (1 << rng.random_range(0..8)))
                .collect(),
        ),
    };
    input.splice(at..end, new);
}
