use serde_json::{Value, json};

use crate::harness::*;

const VALIDATORS: usize = 256;
const SLOTS_PER_EPOCH: u64 = 8;

fn signed(value: &Value) -> i64 {
    value.as_str().unwrap().parse().unwrap()
}

fn post(devnet: &Devnet, path: &str, ids: &[&str]) -> Result<Value, u16> {
    let response = client()
        .post(format!(
            "{}/eth/v1/beacon/rewards/{path}",
            devnet.text(0, "beacon_api")
        ))
        .json(ids)
        .send()
        .unwrap();
    if response.status() == 200 {
        Ok(response.json::<Value>().unwrap()["data"].take())
    } else {
        Err(response.status().as_u16())
    }
}

fn balances(devnet: &Devnet, slot: u64) -> Vec<i64> {
    let balances = devnet
        .get(
            0,
            &format!("/eth/v1/beacon/states/{slot}/validator_balances"),
        )
        .unwrap();
    balances
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| signed(&entry["balance"]))
        .collect()
}

/// What the rewards routes say that each validator gained on the way into `slot`, and in its block.
fn reported_changes(devnet: &Devnet, slot: u64) -> Vec<i64> {
    let mut changes = vec![0; VALIDATORS];
    let mut add = |entries: &Value, fields: &[&str]| {
        for entry in entries.as_array().unwrap() {
            changes[number(&entry["validator_index"]) as usize] += fields
                .iter()
                .map(|field| signed(&entry[field]))
                .sum::<i64>();
        }
    };
    // A fixed window of 16 slots spans two epochs, which are settled together an epoch after it ends.
    if slot == 3 * SLOTS_PER_EPOCH {
        for epoch in 0..2 {
            add(
                &post(devnet, &format!("attestations/{epoch}"), &[]).unwrap()["total_rewards"],
                &["source", "target", "head", "inactivity"],
            );
        }
    }
    if let Some(block) = devnet.get(0, &format!("/eth/v1/beacon/rewards/blocks/{slot}")) {
        add(
            &post(devnet, &format!("sync_committee/{slot}"), &[]).unwrap(),
            &["reward"],
        );
        changes[number(&block["proposer_index"]) as usize] += signed(&block["total"]);
        assert_eq!(
            signed(&block["total"]),
            signed(&block["attestations"]) + signed(&block["sync_aggregate"])
        );
    }
    changes
}

#[test]
fn the_rewards_routes_account_for_every_gwei() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        &format!("{SMALL} --nodes 1 --offline 1/8 --window 16 --window-mode fixed"),
    );
    devnet.until(40, |line| line.finalized_slot > 3 * SLOTS_PER_EPOCH);
    let windows = |validator: usize, epoch: u64| {
        devnet
            .get(
                0,
                &format!("/wonderboom/v1/validators/{validator}/windows/{epoch}"),
            )
            .unwrap()
    };
    // Epoch 3 is open only for a few more slots.
    let unsettled = post(&devnet, "attestations/3", &[]);
    let open = windows(255, 3);
    for slot in 1..=3 * SLOTS_PER_EPOCH {
        let actual: Vec<_> = balances(&devnet, slot)
            .iter()
            .zip(balances(&devnet, slot - 1))
            .map(|(after, before)| after - before)
            .collect();
        assert_eq!(reported_changes(&devnet, slot), actual, "slot {slot}");
    }

    // isqrt(256 * 32e9) = 2862167, so the base reward is 32 * (64e9 // 2862167) = 715520. 224 validators vote.
    let reward = |weight: i64| (715_520 * weight * 224 / (64 * 256)).to_string();
    let penalty = |weight: i64| (-715_520 * weight / 64).to_string();
    let rewards = post(&devnet, "attestations/1", &["0", "255"]).unwrap();
    let online = json!({"validator_index": "0", "source": reward(14), "target": reward(26), "head": reward(14), "inactivity": "0"});
    let offline = json!({"validator_index": "255", "source": penalty(14), "target": penalty(26), "head": "0", "inactivity": "0"});
    assert_eq!(rewards["total_rewards"], json!([online, offline]));
    let ideal = &rewards["ideal_rewards"][31];
    assert_eq!(
        (&ideal["effective_balance"], &ideal["target"]),
        (&json!("32000000000"), &online["target"])
    );
    assert_eq!(
        [unsettled, post(&devnet, "attestations/1", &["256"])],
        [Err(404), Err(400)]
    );

    let slots = |voted: bool| {
        Value::from_iter((8..16).map(
            |slot| json!({"slot": slot.to_string(), "included": voted, "matching": voted, "covered": voted}),
        ))
    };
    let voter = windows(0, 1);
    let absentee = windows(255, 1);
    assert_eq!(
        [&voter["slots"], &voter["lost_windows"], &voter["settled"]],
        [&slots(true), &json!([]), &json!(true)]
    );
    assert_eq!(
        [&absentee["slots"], &absentee["lost_windows"]],
        [
            &slots(false),
            &json!([{"first_slot": "0", "last_slot": "15"}])
        ]
    );
    assert_eq!(
        [
            &open["settled"],
            &open["slots"][0]["covered"],
            &open["lost_windows"]
        ],
        [&json!(false), &Value::Null, &json!([])]
    );
    devnet.interrupt();
}
