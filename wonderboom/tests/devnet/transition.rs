use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

fn transition(dir: &Path, arguments: &str) -> (Option<i32>, String) {
    let output = Command::new(BINARY)
        .arg("transition")
        .args(arguments.split(' '))
        .current_dir(dir)
        .output()
        .unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_devnets_blocks_replay_from_files_and_a_bad_one_writes_nothing() {
    let _turn = take_turn();
    let temporary = tempfile::tempdir().unwrap();
    let dir = temporary.path();
    let mut devnet = Devnet::start(dir, &format!("{SMALL} --nodes 1"));
    let last = devnet
        .until(10, |line| line.slot > 2 && line.is_healthy())
        .slot;
    let pre = devnet.ssz(&format!("/eth/v2/debug/beacon/states/{}", last - 2));
    let first = devnet.ssz(&format!("/eth/v2/beacon/blocks/{}", last - 1));
    let second = devnet.ssz(&format!("/eth/v2/beacon/blocks/{last}"));
    let post = devnet.ssz(&format!("/eth/v2/debug/beacon/states/{last}"));
    devnet.interrupt();

    // A signed block starts with an offset and then its signature.
    let unsigned = [&second[..4], &first[4..100], &second[100..]].concat();
    // The slot follows them.
    let distant = [&first[..107], &[1], &first[108..]].concat();
    let compressed = snap::raw::Encoder::new().compress_vec(&second).unwrap();
    for (name, bytes) in [
        ("pre.ssz", &pre),
        ("1.ssz", &first),
        ("2.ssz_snappy", &compressed),
        ("unsigned.ssz", &unsigned),
        ("distant.ssz", &distant),
        ("plain.ssz_snappy", &second),
    ] {
        fs::write(dir.join(name), bytes).unwrap();
    }
    for (arguments, code, cause) in [
        (
            "--testnet-dir testnet 1.ssz unsigned.ssz",
            1,
            "breaks the rule InvalidSignature: the signature of the block",
        ),
        (
            "--testnet-dir testnet 2.ssz_snappy",
            1,
            "breaks the rule WrongParent",
        ),
        (
            "--testnet-dir testnet 1.ssz 1.ssz",
            1,
            "breaks the rule SlotNotAhead",
        ),
        (
            "--testnet-dir testnet plain.ssz_snappy",
            1,
            "plain.ssz_snappy is not valid Snappy",
        ),
        (
            "--testnet-dir testnet pre.ssz",
            1,
            "pre.ssz is not a signed block",
        ),
        (
            "--testnet-dir testnet distant.ssz",
            1,
            "more than 65536 slots after",
        ),
        (
            "--testnet-dir testnet absent.ssz",
            1,
            "cannot read absent.ssz",
        ),
        // The preset's own slots last six seconds, and the devnet's one.
        (
            "--preset minimal 1.ssz",
            1,
            "breaks the rule WrongPayloadTimestamp",
        ),
        (
            "--preset mainnet",
            1,
            "pre.ssz is not a state of the mainnet preset",
        ),
        (
            "--preset mainnet --testnet-dir testnet",
            2,
            "config.yaml in --testnet-dir says minimal",
        ),
    ] {
        let (status, stderr) = transition(dir, &format!("--pre pre.ssz --out out.ssz {arguments}"));
        assert!(
            status == Some(code) && stderr.contains(cause) && !dir.join("out.ssz").exists(),
            "{arguments}: {stderr}"
        );
    }
    assert_eq!(
        transition(
            dir,
            "--preset minimal --testnet-dir testnet --pre pre.ssz --out out.ssz 1.ssz 2.ssz_snappy"
        )
        .0,
        Some(0)
    );
    assert!(fs::read(dir.join("out.ssz")).unwrap() == post);
}
