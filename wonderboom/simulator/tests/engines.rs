//! The engines' results and work, against figures worked out from the tree's shape.
#![cfg(test)]

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use wonderboom_simulator::{Engine, Links, Options, SlotTimes, ValidatorSet, simulate};

/// The tuned engine's work is counted for the whole process, so the tests run one at a time.
fn exclusive() -> MutexGuard<'static, ()> {
    static LOCK: Mutex<()> = Mutex::new(());
    LOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

fn options(engine: Engine, present: usize, fanout: u64) -> Options {
    Options {
        engine,
        present,
        fanout,
        threads: 2,
        latency_ms: 100,
        seed: 7,
        runs: 1,
    }
}

fn run(validators: &ValidatorSet, engine: Engine, present: usize, fanout: u64) -> SlotTimes {
    simulate(validators, &options(engine, present, fanout), None, |_| {}).unwrap()
}

/// Runs both engines on 16,384 validators, which make 128, 16 and 2 committees. The top ones are
/// large enough for the tuned engine to share key sums between aggregates.
fn compare_engines(present: usize) {
    let _exclusive = exclusive();
    let validators = ValidatorSet::new(16_384, 1).unwrap();
    let tuned = run(&validators, Engine::Tuned, present, 128);
    let paper = run(&validators, Engine::Paper, present, 128);
    assert_eq!(tuned.included, present);
    assert!(paper.included > present * 99 / 100, "{paper:?}");
    assert_eq!(tuned.depth, 4);
    assert_eq!(tuned.roles.len(), 5);
    // Two aggregates in the block, 128 votes, and two lanes from 16 seats of 8 + 8 + 2 committees.
    // The leaf seat's own report has one lane.
    assert_eq!(paper.pairing_checks, 2 + 128 + 2 * 16 * 18 - 1);
    assert!(tuned.pairing_checks < paper.pairing_checks / 2, "{tuned:?}");
}

#[test]
fn the_tuned_engine_includes_every_valid_vote_with_less_work() {
    compare_engines(10_922);
}

#[test]
#[ignore = "slow: thousands of BLS signatures"]
fn slow_the_tuned_engine_does_so_at_high_participation_too() {
    compare_engines(16_220);
    compare_engines(16_384);
}

#[test]
fn odd_sizes_and_sparse_votes_work_in_every_engine() {
    let _exclusive = exclusive();
    // A generated lane misses one vote of each leaf group that has two or more. The paper's engine
    // packs only two lanes, so it can lose that many. The first group's votes come one by one, but
    // the paper's engine may choose another seat's lanes for it.
    for (count, present, fewest_in_paper) in [(1, 1, 1), (33, 2, 1), (100, 50, 46)] {
        let validators = ValidatorSet::new(count, 2).unwrap();
        let included = |engine| run(&validators, engine, present, 32).included;
        assert_eq!(included(Engine::Tuned), present, "of {count}");
        // With fewer than 2048 validators, each is a committee of its own, and no vote is missed.
        assert_eq!(included(Engine::Ethereum), present, "of {count}");
        let paper = included(Engine::Paper);
        assert!(
            (fewest_in_paper..=present).contains(&paper),
            "{paper} of {count}"
        );
    }
}

/// Links that delay each level's messages, and record the level and their number.
#[derive(Default)]
struct SlowLinks(Mutex<Vec<(usize, usize)>>);

impl Links for SlowLinks {
    fn carry(&self, level: usize, messages: &[Vec<u8>]) -> anyhow::Result<Vec<Vec<u8>>> {
        thread::sleep(Duration::from_millis(50));
        self.0.lock().unwrap().push((level, messages.len()));
        Ok(messages.to_vec())
    }
}

#[test]
fn the_times_agree_with_a_clock_outside_the_simulator() {
    const HOUR_MS: u64 = 3_600_000;
    let _exclusive = exclusive();
    let validators = ValidatorSet::new(128, 3).unwrap();
    let options = Options {
        latency_ms: HOUR_MS,
        ..options(Engine::Tuned, 128, 32)
    };
    let links = SlowLinks::default();

    let start = Instant::now();
    let times = simulate(&validators, &options, Some(&links), |_| {}).unwrap();
    let elapsed_ms = start.elapsed().as_secs_f64() * 1000.0;

    // There are 4 leaf groups of 32 under 2 committees, so a vote makes three hops. Each role
    // above the leaves receives from 16 seats of two committees.
    assert_eq!(*links.0.lock().unwrap(), [(0, 32), (1, 32), (2, 32)]);
    assert!(times.transfer_ms >= 150.0, "{times:?}");
    // Every role verifies a signature, and no machine computes a pairing in 50 microseconds.
    assert!(
        times.roles.iter().all(|role| role.compute_ms > 0.05),
        "{times:?}"
    );
    // Latency is added and not waited for. The rest of the total is time that really passed.
    let really_spent_ms = times.total_ms - (3 * HOUR_MS) as f64;
    assert!(really_spent_ms > 150.0 + 4.0 * 0.05, "{times:?}");
    assert!(
        really_spent_ms + times.prepare_ms < elapsed_ms,
        "{times:?} in {elapsed_ms} ms"
    );
}
