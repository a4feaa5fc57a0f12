//! Counts per suite, and the failures.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

pub(crate) enum Outcome {
    Passed,
    Failed(String),
    OutOfScope(&'static str),
}

impl Outcome {
    pub(crate) fn of(case: &Path, result: anyhow::Result<()>) -> Self {
        result.map_or_else(
            |error| Self::Failed(format!("{}: {error:#}", case.display())),
            |()| Self::Passed,
        )
    }
}

#[derive(Default)]
struct Counts {
    passed: usize,
    failed: usize,
    out_of_scope: BTreeMap<&'static str, usize>,
}

#[derive(Default)]
pub struct Report {
    suites: BTreeMap<String, Counts>,
    failures: Vec<String>,
}

impl Report {
    pub(crate) fn add(&mut self, suite: String, outcomes: impl IntoIterator<Item = Outcome>) {
        let counts = self.suites.entry(suite).or_default();
        for outcome in outcomes {
            match outcome {
                Outcome::Passed => counts.passed += 1,
                Outcome::OutOfScope(reason) => *counts.out_of_scope.entry(reason).or_default() += 1,
                Outcome::Failed(why) => {
                    counts.failed += 1;
                    self.failures.push(why);
                }
            }
        }
    }

    /// The cases that passed in a suite such as `minimal/fulu/sanity`.
    pub fn passed(&self, suite: &str) -> usize {
        self.suites.get(suite).map_or(0, |counts| counts.passed)
    }

    pub fn failures(&self) -> &[String] {
        &self.failures
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (
            suite,
            Counts {
                passed,
                failed,
                out_of_scope,
            },
        ) in &self.suites
        {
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
