//! Damaged databases, and a full disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use crate::bad_input::expect_failure;
use crate::harness::*;
use crate::namespaces::with_own_mounts;

fn expect_last_words(process: &mut Running, causes: [&str; 2]) {
    let status = wait_for("the process to stop", || process.0.try_wait().unwrap());
    let stderr = std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap();
    let last_words = stderr.lines().next_back().unwrap();
    assert!(
        status.code() == Some(1) && causes.iter().all(|cause| last_words.contains(cause)),
        "{stderr}"
    );
}

#[test]
fn a_damaged_database_and_a_failed_write_are_named_and_nothing_is_lost() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), SMALL);
    let kept = devnet.until(10, |line| line.slot > 3 && line.is_whole());
    let own = dir.path().join("operator-3");
    for secret in [
        "beacon_node/network.key",
        "gateway/network.key",
        "gateway/api-token.txt",
    ] {
        assert_eq!(
            fs::metadata(own.join(secret)).unwrap().permissions().mode() & 0o77,
            0
        );
        let text = fs::read_to_string(own.join(secret)).unwrap();
        assert!(ROLES.iter().all(|role| {
            !devnet
                .log(3, role)
                .contains(text.trim().trim_start_matches("0x"))
        }));
    }

    for (role, file) in [
        ("validator_client", "slashing_protection.redb"),
        ("beacon_node", "chain.redb"),
    ] {
        devnet.kill(3, role);
        let path = own.join(role).join(file);
        let whole = fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        flipped
            .iter_mut()
            .skip(4096 + 20)
            .step_by(4096)
            .for_each(|byte| *byte ^= 1);
        for (damaged, cause) in [
            (&flipped[..], "it is damaged"),
            (&whole[..whole.len() / 2 + 100], file),
            (b"not a database", file),
        ] {
            fs::write(&path, damaged).unwrap();
            expect_failure(&mut devnet.command(3, role), 1, cause);
            assert_eq!(
                fs::metadata(&path).unwrap().len(),
                damaged.len() as u64,
                "it is left for its owner to look at"
            );
        }
        fs::write(&path, whole).unwrap();
    }

    // A client that can no longer record a vote stops. The shell keeps the limit from killing it outright.
    let client = devnet.command(0, "validator_client");
    let mut shell = Command::new("sh");
    devnet.kill(0, "validator_client");
    shell
        .args(["-c", "trap '' XFSZ; exec \"$0\" \"$@\"", BINARY])
        .args(client.get_args());
    let mut client = Running(shell.stderr(Stdio::piped()).spawn().unwrap());
    let votes = || devnet.log(0, "validator_client").matches("Voted").count();
    let before = votes();
    wait_for("a vote", || (votes() > before).then_some(()));
    run(Command::new("prlimit").args([&format!("--pid={}", client.0.id()), "--fsize=0"]));
    expect_last_words(
        &mut client,
        ["cannot write the slashing protection", "File too large"],
    );
    let restarted = [
        devnet.restart(0, "validator_client"),
        devnet.restart(3, "beacon_node"),
        devnet.restart(3, "validator_client"),
    ];
    devnet.recovers_within(12);
    expect_block(&devnet, &kept);
    drop(restarted);
    devnet.interrupt();
}

/// The node whose files were at risk still has the block of this line.
fn expect_block(devnet: &Devnet, kept: &Line) {
    let path = format!("/eth/v1/beacon/blocks/{}/root", kept.slot);
    let root = devnet.get(3, &path).unwrap();
    assert_eq!(root["root"].as_str(), kept.block_root.as_deref());
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn as_root_a_full_disk_is_named_and_nothing_is_lost() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), SMALL);
    let kept = devnet.until(10, |line| line.slot > 3 && line.is_whole());
    let own = dir.path().join("operator-3");
    devnet.kill(3, "validator_client");
    devnet.kill(3, "beacon_node");

    with_own_mounts(|| {
        let small = dir.path().join("small");
        fs::create_dir(&small).unwrap();
        run(Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"])
            .arg(&small));
        run(Command::new("cp")
            .arg("-a")
            .args([own.join("beacon_node"), own.join("validator_client")])
            .arg(&small));
        let command = |devnet: &Devnet, role| {
            devnet.command_with(3, role, "--datadir", small.join(role).to_str().unwrap())
        };
        let client = spawn(&mut command(&devnet, "validator_client"));
        let mut node = Running(
            command(&devnet, "beacon_node")
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        devnet.recovers_within(12);

        assert!(fs::write(small.join("filler"), vec![1; 16 << 20]).is_err());
        expect_last_words(&mut node, ["chain database", "No space left"]);
        drop(client);
        let mut new = devnet.command_with(
            3,
            "validator_client",
            "--datadir",
            small.join("new").to_str().unwrap(),
        );
        expect_failure(new.arg("--init-slashing-protection"), 1, "No space left");

        fs::remove_file(small.join("filler")).unwrap();
        let _restarted =
            ["beacon_node", "validator_client"].map(|role| spawn(&mut command(&devnet, role)));
        devnet.recovers_within(12);
        expect_block(&devnet, &kept);
    });
    devnet.interrupt();
}
