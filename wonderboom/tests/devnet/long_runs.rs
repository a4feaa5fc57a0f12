//! The tests of `make long-runs`. Those named `scale_` are also what `make scale` runs.

use std::collections::BTreeSet;
use std::fs;

use types::{Minimal, Slot};

use crate::harness::*;
use crate::hosts::Sites;
use crate::wire::*;

#[test]
#[ignore = "takes a quarter of an hour"]
fn two_hundred_kills() {
    crate::crashes::kill_at_random(201);
}

#[test]
#[ignore = "takes six minutes"]
fn partitions_of_three_epochs() {
    crate::hosts::partition(20, 24);
}

#[test]
#[ignore = "takes three minutes, and runs 132 processes"]
fn scale_sixty_four_gateways() {
    const SITES: u8 = 64;
    // Two cores cannot carry the gossip of a beacon node for each.
    const NODES: u8 = 4;
    const SLOTS: usize = 4;
    let _turn = take_turn();
    let sites = Sites::start(
        Wire::new(SITES, 0.0),
        (SITES, NODES),
        &[0, 1, 2, 3],
        512,
        "--slot-seconds 20 --genesis-delay 40",
    );
    sites.slots_to_finalize(NODES, 8);
    sites.wire.conditions().flows.clear();
    for (slot, finalized) in (0..SLOTS).map(|_| sites.next_slot(NODES)) {
        assert!(
            finalized.iter().all(|it| it.0 + 2 == slot),
            "slot {slot}: {finalized:?}"
        );
        println!(
            "slot {}: {} of 512 votes",
            slot - 1,
            sites.get(0, &format!("/wonderboom/v1/participation/{}", slot - 1))["included_validators"]
        );
    }
    let flows = sites.wire.conditions().flows.clone();
    let report = |what: &str, measure: &dyn Fn(u8) -> usize| {
        let mut values = Vec::from_iter((0..SITES).map(measure));
        values.sort();
        println!(
            "{what}: least {}, median {}, most {}",
            values[0],
            values[values.len() / 2],
            values[values.len() - 1]
        );
    };
    let links = |site| {
        sites.gateway_status(site)["links"]
            .as_array()
            .unwrap()
            .clone()
    };
    let bytes = |test: &dyn Fn(Ip, Ip) -> bool| {
        flows
            .iter()
            .filter(|((from, to), _)| test(*from, *to))
            .map(|it| it.1)
            .sum::<usize>()
            / SLOTS
    };
    report("connections", &|site| links(site).len());
    report("gateways that sent to it", &|site| {
        BTreeSet::from_iter(
            links(site)
                .iter()
                .filter(|it| number(&it["tree_messages_received"]) > 0)
                .map(|it| it["peer_id"].to_string()),
        )
        .len()
    });
    report("bytes sent in a slot", &|site| {
        bytes(&|from, _| from == public(site, GATEWAY))
    });
    report("bytes received in a slot", &|site| {
        bytes(&|_, to| to == public(site, GATEWAY))
    });
}

#[test]
#[ignore = "takes 84 minutes"]
fn five_thousand_slots() {
    let (last, states) = stays_flat(5000, "");
    assert!(
        last.finalized_slot > 4990 && states == 1 + 5000 / 256,
        "{last:?}, {states} states"
    );
}

#[test]
#[ignore = "takes nine minutes"]
fn five_hundred_slots_without_finality() {
    let (last, states) = stays_flat(550, "--offline 0.4");
    assert_eq!((last.finalized_slot, states), (0, 1));
}

/// Prints each process's costs for ten stretches of the run. Returns the last line, and the number of states on disk.
fn stays_flat(slots: u64, flags: &str) -> (Line, usize) {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 2 {flags}"));
    let database = dir.path().join("operator-0/beacon_node/chain.redb");
    let stretch = slots / 10;
    let disk_kib = || std::os::unix::fs::MetadataExt::blocks(&fs::metadata(&database).unwrap()) / 2;
    let mut samples = vec![[(0, 0); 3]];
    let mut last = None;
    println!("slot; KiB and CPU ms a slot of the {ROLES:?}; KiB on disk; lines with a lag of two");
    for end in (1..=10).map(|tenth| tenth * stretch) {
        let lines = Vec::from_iter((0..stretch).map(|_| devnet.next_line().unwrap()));
        let before = samples[samples.len() - 1];
        let now = ROLES.map(|role| {
            (
                memory_kib(devnet.pid(0, role), "VmRSS"),
                cpu_ms(devnet.pid(0, role)),
            )
        });
        let costs = [0, 1, 2].map(|role| (now[role].0, (now[role].1 - before[role].1) / stretch));
        let disk = disk_kib();
        println!(
            "{end}; {costs:?}; {disk}; {}",
            lines.iter().filter(|line| line.is_healthy()).count()
        );
        samples.push(now);
        last = lines.last().cloned();
    }
    devnet.interrupt();
    for role in 0..3 {
        let at = |tenth: usize| samples[tenth][role];
        assert!(at(10).0 < at(3).0 + at(3).0 / 10, "{samples:?}");
        assert!(at(10).1 - at(7).1 < 2 * (at(4).1 - at(1).1), "{samples:?}");
    }
    assert!(disk_kib() < 256 + 3 * slots);
    let store = store::Store::<Minimal>::open(&database).unwrap();
    let earlier = |slot: &Slot| {
        Some(
            store
                .latest_snapshot(Slot(slot.0.checked_sub(1)?))
                .unwrap()?
                .slot,
        )
    };
    (
        last.unwrap(),
        std::iter::successors(Some(Slot(u64::MAX)), earlier).count() - 1,
    )
}

fn cpu_ms(pid: u64) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    // User and system time, in hundredths of a second.
    stat.rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<u64>().unwrap() * 10)
        .sum()
}

/// The README's devnet, as it is when no flag is given.
#[test]
#[ignore = "takes eight minutes"]
fn all_stalling_attacks_on_the_default_devnet() {
    crate::stalls::withstand_all::<types::Mainnet>("", 16_384, 34);
}
