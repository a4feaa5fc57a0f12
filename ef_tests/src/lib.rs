//! Runs test vectors in the official layout, `PRESET/FORK/RUNNER/HANDLER/SUITE/CASE`.
//!
//! Nothing is passed over in silence. A case is run or is out of scope for a stated reason;
//! otherwise it fails. It also fails if one of its files was never read.

mod case;
mod handlers;
mod report;
mod scope;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
pub use handlers::bls::run_bls_sets;
use rayon::prelude::*;
pub use report::Report;

use crate::case::Case;
use crate::report::Outcome;

/// Runs every case under `root`, the folder that holds the presets.
pub fn run(root: &Path) -> Result<Report> {
    let mut suites = vec![root.to_path_buf()];
    let mut report = Report::default();
    for _level in ["preset", "fork", "runner", "handler", "suite"] {
        let mut deeper = Vec::new();
        for folder in &suites {
            deeper.extend(entries_or_report(folder, &mut report)?);
        }
        suites = deeper;
    }
    for suite in suites {
        let names: Vec<_> = suite
            .strip_prefix(root)?
            .iter()
            .map(|name| name.to_string_lossy())
            .collect();
        let [preset, fork, runner, handler, _] = names.as_slice() else {
            continue;
        };
        let run_case = |folder: &PathBuf| match scope::reason_to_skip(
            preset,
            fork,
            runner,
            handler,
            &folder.file_name().unwrap_or_default().to_string_lossy(),
        ) {
            Some(reason) => Outcome::OutOfScope(reason),
            None => {
                let case = Case::new(folder, fork, handler);
                Outcome::of(
                    folder,
                    handlers::run(preset, runner, &case).and_then(|()| case.check_all_read()),
                )
            }
        };
        let outcomes: Vec<_> = entries_or_report(&suite, &mut report)?
            .par_iter()
            .map(run_case)
            .collect();
        report.add(format!("{preset}/{fork}/{runner}"), outcomes);
    }
    Ok(report)
}

fn entries_or_report(folder: &Path, report: &mut Report) -> Result<Vec<PathBuf>> {
    let found = entries(folder)?;
    if found.is_empty() {
        report.add(
            "empty folders".into(),
            [Outcome::of(
                folder,
                Err(anyhow::anyhow!("it holds no cases")),
            )],
        );
    }
    Ok(found)
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing =
        fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    let mut paths = listing
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}
