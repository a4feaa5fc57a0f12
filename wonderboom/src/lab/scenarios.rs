//! Running several censorship scenarios in parallel.

use std::sync::Mutex;
use std::thread;

use anyhow::{Result, anyhow};
use censorship::{Measurement, Scenario};
use tree::lab::Rule;

/// Each rule with its name in `--rule` and in the output.
pub(crate) const RULES: [(&str, Rule); 3] = [
    ("largest-only", Rule::LargestOnly),
    ("paper", Rule::Paper),
    ("full", Rule::Full),
];

/// Measures the scenarios, and returns the results in the same order. Each core runs one scenario
/// at a time, since a slot's work is too small to be worth sharing between threads.
pub(crate) fn measure_all(scenarios: &[Scenario]) -> Result<Vec<Measurement>> {
    let queue = Mutex::new(scenarios.iter().enumerate());
    let work = || -> Result<Vec<_>> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
        let mut done = Vec::new();
        while let Some((place, scenario)) = queue.lock().ok().and_then(|mut queue| queue.next()) {
            say!(
                "Running {} of {}: {}, for {} slots",
                place + 1,
                scenarios.len(),
                scenario.attack.name,
                scenario.slots
            );
            done.push((place, pool.install(|| censorship::measure(scenario))?));
        }
        Ok(done)
    };
    let mut done = thread::scope(|scope| {
        let workers: Vec<_> = (0..rayon::current_num_threads())
            .map(|_| scope.spawn(work))
            .collect();
        workers
            .into_iter()
            .map(|worker| worker.join().map_err(|_| anyhow!("a run failed"))?)
            .collect::<Result<Vec<_>>>()
    })?
    .concat();
    done.sort_by_key(|(place, _)| *place);
    Ok(done
        .into_iter()
        .map(|(_, measurement)| measurement)
        .collect())
}
