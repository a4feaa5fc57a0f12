use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

#[track_caller]
pub(crate) fn expect_failure(command: &mut Command, code: i32, cause: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(code) && stderr.contains(cause) && output.stdout.is_empty(),
        "{}: {stderr}",
        output.status
    );
}

fn wonderboom(arguments: &str, datadir: &Path) -> Command {
    let mut command = Command::new(BINARY);
    command
        .args(arguments.split_whitespace())
        .arg("--datadir")
        .arg(datadir);
    command
}

#[test]
fn wrong_usage_exits_with_2_and_starts_nothing() {
    let dir = tempfile::tempdir().unwrap();
    for (flags, cause) in [
        ("--validators 0", "at least one validator"),
        ("--fanout 16", "a multiple of 16 from 32"),
        ("--fanout 100", "a multiple of 16 from 32"),
        ("--nodes 0", "--nodes"),
        ("--validators 3", "at least as many --validators"),
        ("--offline 30", "between 0 and 1"),
        ("--window 257", "--window"),
        ("--preset gnosis", "mainnet and minimal"),
        ("--slot-seconds 0", "--slot-seconds"),
        ("--representatives hidden", "public or secret"),
        ("--attack paper", "needs a --byzantine share"),
        (
            "--byzantine 0.3 --attack papper",
            "similar value exists: 'paper'",
        ),
        ("--byzantine 0.3 --nodes 1", "at least two --nodes"),
        ("--byzantine 1", "fewer honest validators"),
        (
            "--byzantine 0.3 --attack adaptive",
            "faulty validators are fixed",
        ),
        ("--byzantine 0.3 --attack crowd-region", "needs --regions"),
    ] {
        expect_failure(
            &mut wonderboom(&format!("devnet {flags}"), dir.path()),
            2,
            cause,
        );
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_busy_port_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port();
    let cause = |what: &str| format!("{what}: Address already in use");
    expect_failure(
        &mut wonderboom(&format!("devnet {SMALL} --http-port {port}"), dir.path()),
        1,
        &cause(&format!("port {port} on 127.0.0.1")),
    );

    let testnet = dir.path().join("testnet");
    assert!(
        Command::new(BINARY)
            .arg("genesis")
            .args(SMALL.split(' '))
            .arg("--testnet-dir")
            .arg(&testnet)
            .output()
            .unwrap()
            .status
            .success()
    );
    for process in ["bn", "gw"] {
        for (ports, what) in [
            (format!("--port {port} --http-port 0"), "peers"),
            (format!("--port 0 --http-port {port}"), "HTTP"),
        ] {
            let mut command = wonderboom(&format!("{process} {ports}"), &dir.path().join(process));
            expect_failure(
                command.arg("--testnet-dir").arg(&testnet),
                1,
                &cause(&format!("{what} on 127.0.0.1:{port}")),
            );
        }
    }
    assert_eq!(processes_using(dir.path()), [0; 0]);
}

#[test]
fn a_datadir_in_use_or_from_another_network_is_refused_and_left_whole() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let elsewhere = tempfile::tempdir().unwrap();
    let flags = format!("{SMALL} --nodes 1");
    let mut devnet = Devnet::start(dir.path(), &flags);
    expect_failure(
        &mut wonderboom(&format!("devnet {flags}"), dir.path()),
        1,
        "is in use by another process",
    );
    for role in ["beacon_node", "gateway", "validator_client"] {
        expect_failure(
            &mut devnet.command(0, role),
            1,
            "is in use by another process",
        );
    }
    devnet.until(10, Line::is_healthy);
    devnet.interrupt();

    let genesis = fs::read(dir.path().join("testnet/genesis.ssz")).unwrap();
    for (other, cause) in [
        (
            flags.replace("minimal", "mainnet"),
            "another network: its PRESET_BASE is minimal, not mainnet",
        ),
        (
            flags.replace("256", "128"),
            "another network: its MIN_GENESIS_ACTIVE_VALIDATOR_COUNT is 256, not 128",
        ),
        (
            format!("{flags} --window 8"),
            "another network: its WONDERBOOM_WINDOW is 64, not 8",
        ),
        (
            SMALL.into(),
            "another network: its number of operators is 1, not 4",
        ),
        (format!("{flags} --slots 1"), "past --slots"),
    ] {
        expect_failure(
            &mut wonderboom(&format!("devnet {other}"), dir.path()),
            1,
            cause,
        );
    }
    assert!(
        Command::new(BINARY)
            .args(["genesis", "--validators", "8", "--testnet-dir"])
            .arg(elsewhere.path())
            .output()
            .unwrap()
            .status
            .success()
    );
    let mut stray_node = wonderboom("bn", &dir.path().join("operator-0/beacon_node"));
    expect_failure(
        stray_node.arg("--testnet-dir").arg(elsewhere.path()),
        1,
        "is from another network",
    );
    assert_eq!(
        fs::read(dir.path().join("testnet/genesis.ssz")).unwrap(),
        genesis
    );

    // One process that cannot start takes the others down with it.
    fs::remove_file(
        dir.path()
            .join("operator-0/validator_client/slashing_protection.redb"),
    )
    .unwrap();
    expect_failure(
        &mut wonderboom(&format!("devnet {flags}"), dir.path()),
        1,
        "slashing_protection.redb is missing",
    );
    assert_eq!(processes_using(dir.path()), [0; 0]);
}
