#![cfg(test)]

use wonderboom_simulator::{Engine, Options, World, simulate};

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

#[test]
fn the_tuned_engine_includes_every_valid_vote_with_less_work() {
    // 128, 16 and 2 committees: the top ones are large enough for their keys to be summed by class.
    let world = World::new(16_384, 1).unwrap();
    for present in [10_922, 16_220, 16_384] {
        let [tuned, paper] = [Engine::Tuned, Engine::Paper]
            .map(|engine| simulate(&world, &options(engine, present, 128), None, |_| {}).unwrap());
        assert_eq!(
            (tuned.included, tuned.depth, tuned.roles.len()),
            (present, 4, 5)
        );
        assert!((tuned.total_ms - tuned.compute_ms - 400.0).abs() < 1e-6);
        // Two aggregates in the block, 128 votes, and two lanes from 16 seats of 8 + 8 + 2 committees.
        // The leaf seat's own report has one lane.
        assert_eq!(paper.pairing_checks, 2 + 128 + 2 * 16 * 18 - 1);
        assert!(
            paper.included > present * 99 / 100 && tuned.pairing_checks < paper.pairing_checks / 2
        );
    }
}

#[test]
fn odd_sizes_and_sparse_votes_work_in_every_engine() {
    for (validators, present) in [(1, 1), (33, 2), (100, 50)] {
        let world = World::new(validators, 2).unwrap();
        for engine in [Engine::Tuned, Engine::Paper, Engine::Ethereum] {
            let included = simulate(&world, &options(engine, present, 32), None, |_| {})
                .unwrap()
                .included;
            assert!(
                (1..=present).contains(&included),
                "{engine:?} with {validators}"
            );
        }
    }
}
