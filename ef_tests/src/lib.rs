//! Runs test vectors in the official layout, `PRESET/FORK/RUNNER/HANDLER/SUITE/CASE`.
//!
//! A case fails unless it is run, or is listed as out of scope with a reason. It also fails if one
//! of its files was never read. The official formats are described in
//! <https://github.com/ethereum/consensus-specs/tree/master/tests/formats>, and Wonderboom's in
//! this crate's README.

mod case;
mod handlers;
mod report;
mod scope;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
pub use handlers::bls::run_bls_sets;
use rayon::prelude::*;
pub use report::Report;

use crate::case::Case;
use crate::report::CaseResult;

/// Runs every case under `root`, the folder that holds the presets.
///
/// A failed case is recorded in the report. An error means that a folder could not be listed.
pub fn run(root: &Path) -> Result<Report> {
    let mut report = Report::default();
    for suite in find_suites(root, &mut report)? {
        let names: Vec<_> = suite
            .strip_prefix(root)?
            .iter()
            .map(|name| name.to_string_lossy())
            .collect();
        let [preset, fork, runner, handler, _] = names.as_slice() else {
            continue;
        };
        let run_case = |folder: &PathBuf| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            if let Some(reason) = scope::reason_to_skip(preset, fork, runner, handler, &name) {
                return CaseResult::OutOfScope(reason);
            }
            let case = Case::new(folder, fork, handler);
            let result = handlers::run(preset, runner, &case).and_then(|()| case.check_all_read());
            CaseResult::of(folder, result)
        };
        let cases = entries_or_report(&suite, &mut report)?;
        let outcomes: Vec<_> = cases.par_iter().map(run_case).collect();
        if outcomes
            .iter()
            .any(|outcome| matches!(outcome, CaseResult::Passed))
        {
            report.add_handler(format!("{runner}/{handler}"));
        }
        report.add(format!("{preset}/{fork}/{runner}"), outcomes);
    }
    Ok(report)
}

/// The folders `PRESET/FORK/RUNNER/HANDLER/SUITE` under `root`.
fn find_suites(root: &Path, report: &mut Report) -> Result<Vec<PathBuf>> {
    let mut folders = vec![root.to_path_buf()];
    for _level in ["preset", "fork", "runner", "handler", "suite"] {
        let mut children = Vec::new();
        for folder in &folders {
            children.extend(entries_or_report(folder, report)?);
        }
        folders = children;
    }
    Ok(folders)
}

/// Lists a folder, and records a failure if it is empty.
fn entries_or_report(folder: &Path, report: &mut Report) -> Result<Vec<PathBuf>> {
    let found = entries(folder)?;
    if found.is_empty() {
        let failure = CaseResult::of(folder, Err(anyhow!("it holds no cases")));
        report.add("empty folders".into(), [failure]);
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
