use std::sync::Arc;

use serde_json::{Value, json};
use tree::TreeBasis;
use types::{Region, Slot};

use crate::harness::*;

/// The sum of one of a gateway's counts over all slots.
fn tally(devnet: &Devnet, operator: usize, name: &str) -> u64 {
    let count = |line: &str| {
        line.split(", ").find_map(|field| {
            field
                .strip_prefix(name)?
                .strip_prefix(": ")?
                .parse::<u64>()
                .ok()
        })
    };
    devnet
        .log(operator, "gateway")
        .lines()
        .filter_map(count)
        .sum()
}

#[test]
fn under_attack_the_chain_finalizes_and_no_honest_validator_loses_a_window() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        &format!("{SMALL} --window 16 --byzantine 0.3 --attack combined"),
    );
    assert_eq!(
        [
            &devnet.operators()[3]["validators"],
            &devnet.operators()[3]["attack"]
        ],
        [&json!([180, 256]), &json!("combined")]
    );
    // Epoch 3 is settled at slot 40. Its windows begin after the ones that are covered without a vote.
    let last = devnet.until(80, |line| line.finalized_slot > 40).slot;
    for epoch in [2, 3] {
        let url = format!(
            "{}/eth/v1/beacon/rewards/attestations/{epoch}",
            devnet.text(0, "beacon_api")
        );
        let answer: Value = client()
            .post(url)
            .json(&json!([]))
            .send()
            .unwrap()
            .json()
            .unwrap();
        let honest = &answer["data"]["total_rewards"].as_array().unwrap()[..180];
        assert!(
            honest
                .iter()
                .all(|entry| entry["head"] == honest[179]["head"] && number(&entry["target"]) > 0),
            "{honest:?}"
        );
    }
    for validator in [0, 59, 179] {
        let windows = devnet
            .get(
                0,
                &format!("/wonderboom/v1/validators/{validator}/windows/3"),
            )
            .unwrap();
        assert_eq!(windows["lost_windows"], json!([]));
    }

    // Without an attack, a block has one aggregate, and none is for a block that does not exist.
    // How soon the attack causes either depends on who proposes, and on whose messages are late.
    let mut has_many = false;
    let mut has_junk = false;
    for slot in 2.. {
        assert!(slot < last + 100, "many: {has_many}, junk: {has_junk}");
        if slot > last {
            devnet.next_line().unwrap();
        }
        let Some(block) = devnet.get(0, &format!("/eth/v2/beacon/blocks/{slot}")) else {
            continue;
        };
        let aggregates = block["message"]["body"]["vote_aggregates"]
            .as_array()
            .unwrap();
        has_many |= aggregates.len() > 8;
        has_junk |= aggregates.iter().any(|aggregate| {
            let root = aggregate["data"]["target"]["root"].as_str().unwrap();
            root.starts_with("0xf0f0f0")
        });
        if has_many && has_junk {
            println!("slot {slot} has completed both signs of the attack");
            break;
        }
    }
    devnet.interrupt();
}

#[test]
fn secret_representatives_and_regional_groups_finalize_in_two_slots() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let flags = "--validators 128 --preset minimal --slot-seconds 2 --nodes 2 --representatives secret --regions";
    let mut devnet = Devnet::start(dir.path(), flags);
    // The regions are registered in epoch 0, and shape the trees from slot 16 on.
    devnet.until(30, |line| line.slot > 18 && line.is_whole());
    let slot = number(&devnet.get(0, "/wonderboom/v1/finality").unwrap()["head"]["slot"]);
    let basis =
        TreeBasis::from_bytes(&devnet.ssz(&format!("/wonderboom/v1/tree_basis/{}", slot / 8)))
            .unwrap();
    let tree = tree::get_tree(Arc::new(basis), Slot(slot));
    assert!(tree.basis().is_secret());
    for (group, (operator, region)) in
        tree.shape()
            .get_committees(0)
            .zip([(0, "1.1"), (0, "1.1"), (1, "1.2"), (1, "1.2")])
    {
        let members = tree
            .shuffling()
            .skip(tree.shape().get_span(group).start)
            .take(32);
        assert!(
            members
                .chain(tree.candidates(group).iter().copied())
                .all(|validator| validator.0 / 64 == operator)
        );
        assert_eq!(Ok(tree.region(group)), region.parse::<Region>());
    }
    for operator in 0..2 {
        assert!(tally(&devnet, operator, "heard") > 0 && tally(&devnet, operator, "refused") == 0);
        assert!(
            devnet
                .log(operator, "validator_client")
                .contains("The region has been registered")
        );
    }
    devnet.interrupt();
}
