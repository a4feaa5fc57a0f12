//! Counts per suite, and the failures.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

/// The result of one case.
pub(crate) enum CaseResult {
    Passed,
    Failed(String),
    OutOfScope(&'static str),
}

impl CaseResult {
    pub(crate) fn of(case: &Path, result: anyhow::Result<()>) -> Self {
        match result {
            Ok(()) => Self::Passed,
            Err(error) => Self::Failed(format!("{}: {error:#}", case.display())),
        }
    }
}

#[derive(Default)]
struct Counts {
    passed: usize,
    failed: usize,
    out_of_scope: BTreeMap<&'static str, usize>,
}

/// The results of a run. It displays as a table of counts, followed by the failures.
#[derive(Default)]
pub struct Report {
    handlers: BTreeSet<String>,
    suites: BTreeMap<String, Counts>,
    failures: Vec<String>,
}

impl Report {
    pub(crate) fn add(&mut self, suite: String, outcomes: impl IntoIterator<Item = CaseResult>) {
        let counts = self.suites.entry(suite).or_default();
        for outcome in outcomes {
            match outcome {
                CaseResult::Passed => counts.passed += 1,
                CaseResult::OutOfScope(reason) => {
                    *counts.out_of_scope.entry(reason).or_default() += 1
                }
                CaseResult::Failed(why) => {
                    counts.failed += 1;
                    self.failures.push(why);
                }
            }
        }
    }

    pub(crate) fn add_handler(&mut self, handler: String) {
        self.handlers.insert(handler);
    }

    /// The handlers, such as `sanity/blocks`, in which at least one case passed.
    pub fn handlers(&self) -> &BTreeSet<String> {
        &self.handlers
    }

    /// The number of cases that passed in a suite such as `minimal/fulu/sanity`.
    pub fn passed(&self, suite: &str) -> usize {
        self.suites.get(suite).map_or(0, |counts| counts.passed)
    }

    /// One line for each failed case, with its path and the cause.
    pub fn failures(&self) -> &[String] {
        &self.failures
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (suite, counts) in &self.suites {
            let Counts {
                passed,
                failed,
                out_of_scope,
            } = counts;
            writeln!(f, "{suite:<42} {passed:>5} passed {failed:>4} failed")?;
            for (reason, count) in out_of_scope {
                writeln!(f, "{:<42} {count:>5} out of scope: {reason}", "")?;
            }
        }
        self.failures
            .iter()
            .try_for_each(|failure| writeln!(f, "FAILED {failure}"))
    }
}
