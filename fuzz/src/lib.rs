//! What each fuzz target checks, and the valid inputs that it starts from. See docs/testing.md.
//!
//! A target is a list of parsers, and an input's first byte picks one. A parser that is private to
//! its crate has its check there, in a module `fuzz` that only tests and `--cfg fuzzing` compile.
// A panic is how a target reports a finding.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod bitmaps;
pub mod containers;
pub mod files;
#[cfg(fuzzing)]
pub mod http;
pub mod interchange;
pub mod settings;
pub mod states;
pub mod transition;
pub mod tree;
mod vectors;
pub mod wire;

use std::fs;
use std::path::{Path, PathBuf};

/// One parser under test, with its seed inputs and the properties that it must keep.
pub struct Parser {
    /// Names its seed files.
    pub name: &'static str,
    /// Valid inputs, which `check` must accept.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Panics if a property is broken. Otherwise returns whether the parser accepted the input.
    pub check: fn(&[u8]) -> bool,
}

/// The body of a fuzz target's program.
#[macro_export]
macro_rules! program {
    ($target:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::prepare(stringify!($target), $crate::$target::PARSERS),
            |input: &[u8]| $crate::run($crate::$target::PARSERS, input)
        );
    };
}

/// Writes the seeds where `cargo fuzz` keeps the target's corpus.
pub fn prepare(target: &str, parsers: &[Parser]) {
    // Work on other threads would make the coverage of an input vary from run to run.
    rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .use_current_thread()
        .build_global()
        .unwrap();
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("corpus")
        .join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (choice, parser) in (0..).zip(parsers) {
        for (number, seed) in (parser.seeds)().into_iter().enumerate() {
            let file = corpus.join(format!("seed-{}-{number}", parser.name));
            fs::write(&file, [&[choice], seed.as_slice()].concat()).unwrap();
            assert!(
                (parser.check)(&seed),
                "the seed {} is refused",
                file.display()
            );
        }
    }
}

/// Gives the input, without its first byte, to the parser that this byte selects.
pub fn run(parsers: &[Parser], input: &[u8]) {
    if let Some((choice, input)) = input.split_first() {
        (parsers[usize::from(*choice) % parsers.len()].check)(input);
    }
}

/// Runs `job` in a folder that is deleted afterwards.
fn in_folder<T>(job: impl FnOnce(PathBuf) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    job(folder.path().into())
}

fn texts<const N: usize>(texts: [&str; N]) -> Vec<Vec<u8>> {
    texts.map(Vec::from).into()
}
