use crate::harness::*;

#[test]
fn the_default_devnet_finalizes_in_two_slots_until_ctrl_c() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), "--slot-seconds 2");
    let ranges: Vec<_> = devnet
        .operators()
        .iter()
        .map(|operator| operator["validators"].to_string())
        .collect();
    assert_eq!(
        ranges,
        ["[0,4096]", "[4096,8192]", "[8192,12288]", "[12288,16384]"]
    );

    devnet.until(8, Line::is_healthy);
    for _ in 0..6 {
        let line = devnet.next_line().unwrap();
        // With everyone voting, the one bitmap lists no absentees: a cookie and a count.
        assert!(line.is_whole() && line.vote_bytes == 8, "{line:?}");
    }
    let processes = processes_using(dir.path());
    assert_eq!(processes.len(), 1 + 4 * 3);
    assert!(
        processes
            .into_iter()
            .map(|pid| memory_kib(pid.into(), "VmHWM"))
            .sum::<u64>()
            < 2 << 20
    );
    assert!(
        devnet
            .interrupt()
            .contains("depth 4: 128 > 16 > 2 committees")
    );
}

#[test]
fn two_devnets_at_once_finalize_with_30_percent_offline_and_not_with_40() {
    let _turn = take_turn();
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let launch = |dir: usize, offline| {
        // Their slots begin together, so each block has half the processor to meet the voting deadline with.
        let flags = format!(
            "--validators 256 --preset minimal --slot-seconds 2 --slots 36 --offline {offline}"
        );
        Devnet::launch(dirs[dir].path(), &flags)
    };
    let [(most, _), (too_few, _)] = [launch(0, "0.3"), launch(1, "40%")].map(Devnet::finish);

    assert!(most.iter().map(|line| line.slot).eq(1..=36));
    // An offline validator does not propose either. Two blocks in a row always restore the lag of two.
    let pairs: Vec<_> = most[3..]
        .windows(2)
        .filter(|pair| pair.iter().all(|line| line.block_root.is_some()))
        .collect();
    assert!(
        !pairs.is_empty() && most.iter().any(|line| line.block_root.is_none()),
        "{most:#?}"
    );
    assert!(
        pairs
            .iter()
            .all(|pair| pair[1].is_healthy() && pair[1].participation == 180.0 / 256.0),
        "{most:#?}"
    );

    assert!(
        too_few
            .iter()
            .any(|line| line.slot > 24 && line.participation == 154.0 / 256.0),
        "{too_few:#?}"
    );
    assert!(
        too_few
            .iter()
            .all(|line| (line.justified_slot, line.finalized_slot) == (0, 0)),
        "{too_few:#?}"
    );
}

#[test]
fn killed_processes_restart_from_their_argv_and_catch_up() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), SMALL);
    let before = devnet.until(10, |line| line.slot > 3 && line.is_healthy());
    ROLES.iter().for_each(|role| devnet.kill(3, role));

    // Too many blocks to fetch one by one, and finality goes on with three quarters of the stake.
    let missed = devnet.until(60, |line| line.slot > before.slot + 12 && line.is_healthy());
    assert_eq!(missed.participation, 0.75);
    let restarted = ROLES.map(|role| devnet.restart(3, role));
    devnet.until(30, Line::is_whole);
    for line in [before, missed] {
        let root = devnet
            .get(3, &format!("/eth/v1/beacon/blocks/{}/root", line.slot))
            .unwrap();
        assert_eq!(root["root"].as_str(), line.block_root.as_deref());
    }
    assert!(
        devnet
            .log(3, "beacon_node")
            .contains("Fetched missed blocks")
    );
    drop(restarted);
    assert!(
        devnet
            .interrupt()
            .contains("the gateway of operator 3 has stopped")
    );
}

#[test]
fn a_devnet_resumes_from_its_datadir_even_after_sigkill() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let flags = format!("{SMALL} --nodes 2 --window 8 --window-mode fixed");
    let mut first = Devnet::start(dir.path(), &flags);
    let old = first.until(10, |line| line.slot > 3 && line.is_healthy());
    first.launcher.0.kill().unwrap();
    wait_for("the children to follow the launcher", || {
        processes_using(dir.path()).is_empty().then_some(())
    });

    // The gateways have new addresses, so they need new records.
    let mut second = Devnet::start(dir.path(), &flags);
    second.until(40, |line| {
        line.finalized_slot > old.slot + 2 && line.is_whole()
    });
    let root = second
        .get(1, &format!("/eth/v1/beacon/blocks/{}/root", old.slot))
        .unwrap();
    assert_eq!(root["root"].as_str(), old.block_root.as_deref());
    second.interrupt();
}
