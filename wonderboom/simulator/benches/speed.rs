//! The tuned engine against the paper's, at 2^20 validators and fanout 256 on two threads.

use anyhow::{Result, ensure};
use wonderboom_simulator::{Engine, Options, ValidatorSet, simulate};

const VALIDATORS: usize = 1 << 20;

fn main() -> Result<()> {
    let validator_set = ValidatorSet::new(VALIDATORS, 0)?;
    let mut all_met = true;
    for (name, present, target) in [
        ("2/3", VALIDATORS * 2 / 3, 6.0),
        ("99%", VALIDATORS * 99 / 100, 12.0),
    ] {
        let compute_ms = |engine| -> Result<f64> {
            let options = Options {
                engine,
                present,
                fanout: 256,
                threads: 2,
                latency_ms: 100,
                seed: 0,
                runs: 5,
            };
            let times = simulate(&validator_set, &options, None, |_| {})?;
            let roles: Vec<_> = times
                .roles
                .iter()
                .map(|role| format!("{:.0}", role.compute_ms))
                .collect();
            println!(
                "{name} {engine:?}: {:.0} ms ({}), {} pairing checks, {} key additions, {} included, {:.0} ms before the slot",
                times.compute_ms,
                roles.join(" + "),
                times.pairing_checks,
                times.key_additions,
                times.included,
                times.prepare_ms
            );
            Ok(times.compute_ms)
        };
        let ratio = compute_ms(Engine::Paper)? / compute_ms(Engine::Tuned)?;
        println!("{name} participation: {ratio:.1} times faster; the target is {target}\n");
        all_met &= ratio >= target;
    }
    ensure!(all_met, "a target was missed");
    Ok(())
}
