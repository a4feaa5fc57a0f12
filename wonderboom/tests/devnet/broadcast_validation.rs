//! Which posted blocks leave the node, and what their caller is told.

use tree_hash::TreeHash;
use types::{BeaconBlock, KzgCommitment, Minimal, Root};

use crate::harness::*;
use crate::proposals::*;

type Block = BeaconBlock<Minimal>;

#[test]
fn a_posted_block_is_broadcast_only_if_it_passes_the_requested_validation() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 2 --fork-epoch 100"));
    devnet.until(10, |line| line.slot > 1 && line.participation == 1.0);
    for operator in 0..2 {
        devnet.kill(operator, "validator_client");
    }
    let testnet = devnet.testnet();
    let url = devnet.text(0, "beacon_api");
    let at_the_peer = events(devnet.text(1, "beacon_api"), "block_gossip");
    let post = |block: &Block, level: &str| {
        let query = format!("broadcast_validation={level}");
        publish(url, &testnet, block, &query).0
    };
    let post_next = |level: &str, change: fn(&mut Block)| {
        let mut block = produce(url, &testnet);
        change(&mut block);
        (post(&block, level), block)
    };
    let false_root = |block: &mut Block| block.state_root = Root::ZERO;

    let (status, first) = post_next("consensus_and_equivocation", |_| ());
    assert_eq!(status, 200);
    assert_eq!(post(&first, "gossip"), 200, "a known block");
    assert_eq!(post(&first, "thorough"), 400);
    assert_eq!(post_next("consensus", false_root).0, 400);
    assert_eq!(post_next("consensus_and_equivocation", false_root).0, 400);
    let with_a_blob = |block: &mut Block| {
        block.body.blob_kzg_commitments = vec![KzgCommitment::ZERO].try_into().unwrap();
    };
    assert_eq!(post_next("gossip", with_a_blob).0, 400);
    let of_the_other_fork = |block: &mut Block| block.body.wonderboom = Some(Default::default());
    assert_eq!(post_next("gossip", of_the_other_fork).0, 400);

    // The orphan is not processed, so its twin passes gossip validation and the state transition.
    let twin = produce(url, &testnet);
    let orphan = Block {
        parent_root: Root::repeat_byte(1),
        ..twin.clone()
    };
    assert_eq!(post(&orphan, "gossip"), 400);
    assert_eq!(post(&twin, "consensus_and_equivocation"), 400);

    let (status, second) = post_next("consensus", |_| ());
    assert_eq!(status, 200);
    let mut invalid = produce(url, &testnet);
    false_root(&mut invalid);
    assert_eq!(publish(url, &testnet, &invalid, "").0, 202);

    let head = devnet.get(0, "/eth/v1/beacon/blocks/head/root").unwrap();
    assert_eq!(head["root"], second.tree_hash_root().to_string());
    let arrived = at_the_peer
        .filter(|event| number(&event["slot"]) >= first.slot.0)
        .map(|event| event["block"].as_str().unwrap().to_owned());
    assert_eq!(
        Vec::from_iter(arrived.take(3)),
        [&first, &second, &invalid].map(|block| block.tree_hash_root().to_string())
    );
    devnet.interrupt();
}
