//! A running Fulu chain that forks.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};
use types::Slot;

use crate::harness::*;
use crate::signing::*;

const FORK_SLOT: u64 = 32;

/// Posts them to one node, and sees them come by gossip to another, and then into a block.
pub(crate) fn hand_in(devnet: &Devnet, to: usize, operations: &[Operation]) {
    let other = 1 - to.min(1);
    let topics = Vec::from_iter(operations.iter().map(|it| it.event)).join(",");
    let events = client()
        .get(format!(
            "{}/eth/v1/events?topics={topics}",
            devnet.text(other, "beacon_api")
        ))
        .send()
        .unwrap();
    let mut events = BufReader::new(events).lines().map(Result::unwrap);
    for Operation {
        route, event, body, ..
    } in operations
    {
        assert_eq!(devnet.post(to, route, body), (200, Value::Null), "{route}");
        events
            .find(|line| *line == format!("event: {event}"))
            .unwrap();
    }
    for Operation {
        route,
        validator,
        is_applied,
        ..
    } in operations
    {
        wait_for(route, || {
            let entry = devnet.get(
                other,
                &format!("/eth/v1/beacon/states/head/validators/{validator}"),
            )?;
            is_applied(&serde_json::from_value(entry["validator"].clone()).unwrap()).then_some(())
        });
        assert_eq!(devnet.get(other, route), Some(json!([])));
    }
}

fn metric(devnet: &Devnet, role: &str, name: &str) -> f64 {
    let text = client()
        .get(devnet.operators()[0]["metrics"][role].as_str().unwrap())
        .send()
        .unwrap()
        .text()
        .unwrap();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value
        .unwrap_or_else(|| panic!("there is no {name} in {text}"))
        .parse()
        .unwrap()
}

#[test]
fn the_pipelines_swap_without_a_missed_slot() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 3 --fork-epoch 4 --metrics",
    );
    let testnet = devnet.testnet();
    let mut lines = vec![devnet.next_line().unwrap()];
    hand_in(&devnet, 0, &[exit(&testnet, 10), bls_change(&testnet, 11)]);
    lines.extend((1..49).map(|_| devnet.next_line().unwrap()));

    for line in &lines {
        let slot = line.slot;
        let lag = line.slot - line.finalized_slot;
        assert!(
            line.block_root.is_some() && (slot == 1 || line.participation == 1.0),
            "{line:?}"
        );
        assert!(
            if slot < FORK_SLOT + 2 {
                lag >= slot.min(16)
            } else {
                lag == 2
            },
            "{line:?}"
        );
        let block = devnet
            .get(2, &format!("/eth/v2/beacon/blocks/{slot}"))
            .unwrap();
        let body = &block["message"]["body"];
        assert_eq!(body.get("vote_aggregates").is_some(), slot >= FORK_SLOT);
        assert!(
            slot == 1 || body["sync_aggregate"]["sync_committee_bits"] == "0xffffffff",
            "slot {slot}: {body}"
        );
    }
    assert_eq!(
        lines[FORK_SLOT as usize - 1].finalized_slot,
        16,
        "Fulu has finalized by itself"
    );
    check_rewards(&devnet);

    assert!(metric(&devnet, "beacon_node", "beacon_head_slot") >= 49.0);
    assert_eq!(
        [
            "beacon_reorgs_total",
            "wonderboom_finality_lag_slots",
            "libp2p_peers"
        ]
        .map(|name| metric(&devnet, "beacon_node", name)),
        [0.0, 2.0, 5.0]
    );
    for level in 0..3 {
        assert!(
            metric(
                &devnet,
                "gateway",
                &format!("wonderboom_tree_messages_total{{level=\"{level}\",outcome=\"heard\"}}")
            ) > 0.0
        );
        assert!(
            metric(
                &devnet,
                "gateway",
                &format!("wonderboom_tree_sent_slot_ratio_count{{level=\"{level}\"}}")
            ) > 0.0
        );
    }
    assert!(
        metric(
            &devnet,
            "validator_client",
            r#"wonderboom_validator_tasks_total{task="attest",outcome="done"}"#
        ) >= 31.0
    );

    let slot = Slot(FORK_SLOT);
    let slashings = [
        proposer_slashing(&testnet, 22, slot),
        attester_slashing(&testnet, 23),
        vote_slashing(&testnet, 24, slot),
        cross_fork_slashing(&testnet, 25, slot),
    ];
    hand_in(&devnet, 0, &[exit(&testnet, 20), bls_change(&testnet, 21)]);
    hand_in(&devnet, 0, &slashings);

    // Without its gateway, a beacon node publishes nothing, and says so.
    devnet.kill(2, "gateway");
    let Operation { route, body, .. } = exit(&testnet, 30);
    let (status, error) = devnet.post(2, route, &body);
    assert!(
        status == 503
            && error["message"]
                .as_str()
                .unwrap()
                .contains("the gateway did not publish it"),
        "{error}"
    );
    assert_eq!(devnet.get(0, route), Some(json!([])));
    devnet.interrupt();
}

/// Each epoch's end pays one epoch, the one before it, and in full: Fulu's last, then Wonderboom's first.
fn check_rewards(devnet: &Devnet) {
    let signed = |value: &Value| value.as_str().unwrap().parse::<i64>().unwrap();
    let balance = |validator: u64, slot: u64| {
        signed(
            &devnet
                .get(
                    0,
                    &format!("/eth/v1/beacon/states/{slot}/validators/{validator}"),
                )
                .unwrap()["balance"],
        )
    };
    // isqrt(256 * 32e9) = 2862167, so the base reward is 715520. From epoch 5 on, one validator has left.
    let full: i64 = [14, 26, 14]
        .map(|weight| 715_520 * weight / 64)
        .iter()
        .sum();
    for epoch in 1..5 {
        let slot = 8 * (epoch + 2);
        let in_sync = devnet
            .get(0, &format!("/eth/v1/beacon/states/{slot}/sync_committees"))
            .unwrap()["validators"]
            .take();
        let proposer = number(
            &devnet
                .get(0, &format!("/eth/v1/beacon/rewards/blocks/{slot}"))
                .unwrap()["proposer_index"],
        );
        let plain = (100..)
            .find(|index| {
                *index != proposer
                    && !in_sync
                        .as_array()
                        .unwrap()
                        .contains(&json!(index.to_string()))
            })
            .unwrap();
        let stated = devnet
            .post(
                0,
                &format!("/eth/v1/beacon/rewards/attestations/{epoch}"),
                &[plain.to_string()],
            )
            .1;
        let stated: i64 = ["source", "target", "head"]
            .map(|flag| signed(&stated["data"]["total_rewards"][0][flag]))
            .iter()
            .sum();
        assert_eq!(
            balance(plain, slot) - balance(plain, slot - 1),
            stated,
            "epoch {epoch}"
        );
        assert!(
            if epoch < 4 {
                stated == full
            } else {
                (full..full + full / 100).contains(&stated)
            },
            "epoch {epoch}: {stated}"
        );
    }
}
