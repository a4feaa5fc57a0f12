//! A Fulu network of ours, tried with the libraries that Lodestar's beacon node is built from.

use std::path::Path;

use serde_json::{Value, json};
use types::Slot;

use crate::fork::hand_in;
use crate::harness::*;
use crate::signing::*;

/// No test runs until this fork.
const FULU: &str = "--validators 256 --fork-epoch 1000";

/// Runs a script against the first operator's beacon node, and returns the JSON that it prints.
fn lodestar(script: &str, preset: &str, devnet: &Devnet, arguments: &[&str]) -> Value {
    assert!(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/tools/lodestar/node_modules")
            .exists(),
        "Lodestar's libraries are not installed: run `make interop-tools`"
    );
    let output = run(node_js(&format!("lodestar/{script}"))
        .arg(devnet.dir.join("testnet"))
        .arg(devnet.text(0, "beacon_api"))
        .args(arguments)
        .env("LODESTAR_PRESET", preset));
    serde_json::from_str(&output).unwrap()
}

fn start_minimal(dir: &Path) -> Devnet {
    Devnet::start(
        dir,
        &format!("{FULU} --preset minimal --slot-seconds 1 --nodes 2"),
    )
}

/// One-second slots are the hardest case for the peer's rate limits, which the script enforces.
#[test]
#[ignore = "needs Lodestar: run `make interop`"]
fn interop_lodestar_libp2p_peer_syncs_hears_gossip_and_stays_connected() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = start_minimal(dir.path());
    let mut blocks = 0;
    while blocks < 10 {
        devnet.until(10, |line| line.block_root.is_some());
        blocks += 1;
    }

    let seen = lodestar("peer.js", "minimal", &devnet, &[]);
    assert_eq!(seen["multiplexer"], "/mplex/6.7.0");
    let agent = seen["agent"].as_str().unwrap().to_lowercase();
    assert!(agent.starts_with("wonderboom"), "{agent}");
    // The devnet's first line may be that of the genesis block.
    assert!(seen["downloaded"].as_u64().unwrap() >= blocks - 1, "{seen}");

    // From the first block that gossip brought, it brought every block of the chain.
    let gossiped = seen["gossiped"].as_array().unwrap();
    assert!(gossiped.len() >= 15, "{seen}");
    let slot_of = |block: Option<&Value>| block.unwrap()["slot"].as_u64().unwrap();
    let last = slot_of(gossiped.last());
    devnet.until(200, |line| line.slot > last);
    for slot in slot_of(gossiped.first())..=last {
        if let Some(block) = devnet.get(0, &format!("/eth/v1/beacon/blocks/{slot}/root")) {
            let block = json!({"slot": slot, "root": block["root"]});
            assert!(gossiped.contains(&block), "{block} is not in {seen}");
        }
    }
    devnet.interrupt();
}

#[test]
#[ignore = "needs Lodestar: run `make interop`"]
fn interop_lodestar_state_transition_accepts_our_fulu_chain() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = start_minimal(dir.path());
    let testnet = devnet.testnet();
    devnet.until(10, |line| line.slot > 1 && line.block_root.is_some());
    hand_in(
        &devnet,
        1,
        &[
            proposer_slashing(&testnet, 250, Slot(1)),
            attester_slashing(&testnet, 251),
        ],
    );
    let last = devnet.until(80, |line| {
        line.finalized_slot > 0 && line.block_root.is_some()
    });

    let replayed = lodestar("replay.js", "minimal", &devnet, &[&last.slot.to_string()]);
    let of_state = |part: &str| {
        devnet
            .get(0, &format!("/eth/v1/beacon/states/{}/{part}", last.slot))
            .unwrap()
    };
    let finalized_epoch = number(&of_state("finality_checkpoints")["finalized"]["epoch"]);
    assert_eq!(
        replayed,
        json!({
            "state_root": of_state("root")["root"],
            "finalized_epoch": finalized_epoch,
            "slashed": [250, 251],
        })
    );
    devnet.interrupt();
}

#[test]
#[ignore = "needs Lodestar: run `make interop`"]
fn interop_lodestar_config_reads_our_config_yaml_as_we_do() {
    let _turn = take_turn();
    for preset in ["minimal", "mainnet"] {
        let dir = tempfile::tempdir().unwrap();
        let devnet = Devnet::start(
            dir.path(),
            &format!("{FULU} --preset {preset} --slot-seconds 3 --nodes 1"),
        );
        let loaded = lodestar("config.js", preset, &devnet, &[]);
        // None of these is Lodestar's default on both presets.
        assert_eq!(loaded["PRESET_BASE"], preset);
        assert_eq!(loaded["SLOT_DURATION_MS"], "3000");
        assert_eq!(loaded["SECONDS_PER_SLOT"], "3");
        assert_eq!(loaded["FULU_FORK_EPOCH"], "0");
        devnet.interrupt();
    }
}
