//! Processes that are killed, lose their beacon node, or have their clock set back.

use std::collections::HashMap;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;

#[test]
fn killed_at_random_moments_processes_rejoin() {
    kill_at_random(6);
}

pub(crate) fn kill_at_random(kills: usize) {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut rng = StdRng::seed_from_u64(7);
    let mut devnet = Devnet::start(dir.path(), SMALL);
    let mut restarted = HashMap::new();
    let mut waits = Vec::new();
    devnet.until(10, Line::is_whole);
    for role in ROLES.into_iter().cycle().take(kills) {
        let operator = rng.random_range(0..4);
        // The time of the kill is what is being varied.
        thread::sleep(Duration::from_millis(rng.random_range(0..1000)));
        let finalized =
            devnet.get(operator, "/wonderboom/v1/finality").unwrap()["finalized"].take();
        if restarted.remove(&(operator, role)).is_none() {
            devnet.kill(operator, role);
        }
        if rng.random_ratio(1, 3) {
            let _killed_while_starting = devnet.restart(operator, role);
            thread::sleep(Duration::from_millis(rng.random_range(0..100)));
        }
        restarted.insert((operator, role), devnet.restart(operator, role));
        let killed_in = devnet.now();

        let after = wait_for("the node", || {
            devnet.get(operator, "/wonderboom/v1/finality")
        });
        assert!(
            number(&after["finalized"]["slot"]) >= number(&finalized["slot"]),
            "{finalized} is lost: {after}"
        );
        let block = devnet.get(
            operator,
            &format!(
                "/eth/v1/beacon/headers/{}",
                finalized["root"].as_str().unwrap()
            ),
        );
        assert_eq!(block.unwrap()["canonical"], true);
        // A line counts the votes of the slot before its own.
        waits.push(
            devnet
                .until(12, |line| line.slot > killed_in + 1 && line.is_whole())
                .slot
                - 1
                - killed_in,
        );
    }
    assert!(waits.iter().all(|slots| *slots <= 6), "{waits:?}");
    println!(
        "{kills} kills; by the slots until all voted again and the lag was two: {:?}",
        tally(waits)
    );
    assert_eq!(devnet.slashed(0), [0; 0]);
    drop(restarted);
    devnet.interrupt();
}

fn tally(values: Vec<u64>) -> std::collections::BTreeMap<u64, usize> {
    values
        .iter()
        .map(|value| {
            (
                *value,
                values.iter().filter(|other| *other == value).count(),
            )
        })
        .collect()
}

/// Sets the wall clock back by seven seconds while the file `$CLOCK_FLAG` exists.
const CLOCK_SHIM: &str = r#"
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && access(getenv("CLOCK_FLAG"), F_OK) == 0) time->tv_sec -= 7;
    return result;
}"#;

#[test]
fn an_operator_outlives_its_beacon_node_and_a_clock_that_jumps_back() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let tools = tempfile::tempdir().unwrap();
    fs::write(tools.path().join("clock.c"), CLOCK_SHIM).unwrap();
    run(Command::new("cc")
        .args("-shared -fPIC -o clock.so clock.c".split(' '))
        .current_dir(&tools));
    let flag = tools.path().join("flag");
    let with_shim = |mut command: Command| {
        spawn(
            command
                .env("LD_PRELOAD", tools.path().join("clock.so"))
                .env("CLOCK_FLAG", &flag),
        )
    };
    let mut devnet = Devnet::start(dir.path(), SMALL);

    // The gateway and the validator client turn to their second node.
    let nodes = format!(
        "{},{}",
        devnet.text(3, "beacon_api"),
        devnet.text(2, "beacon_api")
    );
    let with_fallback = ["gateway", "validator_client"].map(|role| {
        devnet.kill(3, role);
        with_shim(devnet.command_with(3, role, "--beacon-nodes", &nodes))
    });
    devnet.recovers_within(12);
    devnet.kill(3, "beacon_node");
    devnet.recovers_within(6);
    devnet.until(12, |line| line.slot > 10 && line.is_whole());

    // Then the worst case: time goes back, the client restarts, and its node has forgotten the chain.
    fs::write(&flag, "").unwrap();
    let [_gateway, client] = with_fallback;
    drop(client);
    fs::remove_file(dir.path().join("operator-3/beacon_node/chain.redb")).unwrap();
    let restarted =
        ["beacon_node", "validator_client"].map(|role| with_shim(devnet.command(3, role)));
    wait_for("a vote after the refusals", || {
        let log = devnet.log(3, "validator_client");
        let (_, later) = log.rsplit_once("this one is not for a later slot")?;
        later.contains("Voted").then_some(())
    });
    fs::remove_file(&flag).unwrap();
    devnet.recovers_within(30);

    // The node offered its genesis as the source, which would have surrounded the earlier votes.
    let log = devnet.log(3, "validator_client");
    let logged = |field: &str| -> Vec<u64> {
        let votes = log.lines().filter(|line| line.contains("Voted, "));
        let values = votes.map(|line| line.split_once(field).unwrap().1.split(',').next().unwrap());
        values.map(|value| value.parse().unwrap()).collect()
    };
    let targets = logged("slot: ");
    let sources = logged("source: ");
    assert!(
        targets.len() > 5 && targets.is_sorted_by(|earlier, later| earlier < later),
        "{targets:?}"
    );
    assert!(sources.is_sorted(), "{sources:?}");
    assert_eq!(devnet.slashed(0), [0; 0]);
    drop((restarted, _gateway));
    devnet.interrupt();
}
