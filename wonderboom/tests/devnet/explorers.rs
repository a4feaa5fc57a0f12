//! What explorers and exporters ask of the Beacon API: the past, and every event.

use std::fs;

use environment::Testnet;
use serde_json::{Value, json};
use ssz::{Decode, Encode};
use types::{BeaconState, Minimal, Root};

use crate::harness::*;
use crate::proposals::*;

/// Every topic of the standard that a Fulu chain without blobs has no event for, in this node.
const SILENT_TOPICS: &str = "light_client_finality_update,light_client_optimistic_update,\
    data_column_sidecar,execution_payload,execution_payload_gossip,execution_payload_available,\
    execution_payload_bid,payload_attestation_message,fast_confirmation,proposer_preferences";

/// The whole answers of the routes that take an epoch. All of them must succeed.
fn ask_about(url: &str, epoch: u64) -> Vec<Value> {
    let everyone = Vec::from_iter((0..256).map(|index| index.to_string()));
    let get = |path: &str| client().get(format!("{url}/eth/{path}{epoch}"));
    let post = |path: &str| {
        let url = format!("{url}/eth/v1/validator/duties/{path}{epoch}");
        client().post(url).json(&everyone)
    };
    let requests = [
        get("v1/validator/duties/proposer/"),
        get("v2/validator/duties/proposer/"),
        post("attester/"),
        post("sync/"),
        get("v1/beacon/states/head/committees?epoch="),
        get("v1/beacon/states/head/sync_committees?epoch="),
    ];
    let answers = requests.map(|request| {
        let (status, mut body) = answer(request);
        assert_eq!(status, 200, "epoch {epoch}: {body}");
        body.as_object_mut().unwrap().remove("finalized");
        body
    });
    answers.into()
}

#[test]
fn past_epochs_get_the_answers_of_their_time_and_events_match_the_blocks() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let flags = format!("{SMALL} --nodes 1 --fork-epoch 1 --offline 1/16");
    let mut devnet = Devnet::start(dir.path(), &flags);
    let url = devnet.text(0, "beacon_api").to_owned();
    let heads = events(&url, &format!("head_v2,{SILENT_TOPICS}"));
    let attributes = events(&url, "payload_attributes");
    let mut at_the_time = Vec::new();
    for epoch in 0..2 {
        devnet.until(20, |line| {
            line.slot > 8 * epoch && line.block_root.is_some()
        });
        at_the_time.push(ask_about(&url, epoch));
    }
    let basis = devnet.ssz("/wonderboom/v1/tree_basis/1");
    let liveness = |devnet: &Devnet, epoch: u64| {
        let everyone = Vec::from_iter((0..256).map(|index| index.to_string()));
        let path = format!("/eth/v1/validator/liveness/{epoch}");
        let (status, body) = devnet.post(0, &path, &everyone);
        assert_eq!(status, 200, "{body}");
        let validators = body["data"].as_array().unwrap();
        validators.iter().filter(|it| it["is_live"] == true).count()
    };
    devnet.until(20, |line| line.slot > 10 && line.block_root.is_some());
    let live_in_the_first = liveness(&devnet, 0);
    devnet.until(20, |line| line.slot >= 24);

    for (epoch, answers) in (0..).zip(at_the_time) {
        assert_eq!(ask_about(&url, epoch), answers);
    }
    assert_eq!(devnet.ssz("/wonderboom/v1/tree_basis/1"), basis);
    assert_eq!(liveness(&devnet, 0), live_in_the_first);
    assert_eq!(liveness(&devnet, 1), 256 - 256 / 16);
    check_every_slot(&devnet);
    let is_early = |slot: &Value| number(slot) < 20;
    check_heads(
        &devnet,
        heads.take_while(|it| is_early(&it["data"]["slot"])),
    );
    check_attributes(
        &devnet,
        attributes.take_while(|it| is_early(&it["data"]["proposal_slot"])),
    );
    devnet.interrupt();
}

fn check_every_slot(devnet: &Devnet) {
    let get = |path: String| devnet.get(0, &path).expect(&path);
    for slot in 0..22 {
        get(format!("/wonderboom/v1/slots/{slot}"));
        get(format!("/wonderboom/v1/participation/{slot}"));
        let Some(block) = devnet.get(0, &format!("/eth/v2/beacon/blocks/{slot}")) else {
            continue;
        };
        get(format!("/eth/v1/beacon/rewards/blocks/{slot}"));
        let path = format!("/eth/v1/beacon/rewards/sync_committee/{slot}");
        assert_eq!(devnet.post(0, &path, &json!([])).0, 200);
        for route in ["beacon/blob_sidecars", "debug/beacon/data_column_sidecars"] {
            assert_eq!(get(format!("/eth/v1/{route}/{slot}")), json!([]));
        }
        let path = format!("/eth/v1/beacon/blinded_blocks/{slot}");
        assert_eq!(devnet.ssz(&path)[100..108], u64::to_le_bytes(slot));
        let blinded = get(path);
        assert_eq!(
            blinded["message"]["body"]["execution_payload_header"]["block_hash"],
            block["message"]["body"]["execution_payload"]["block_hash"]
        );
    }
}

fn check_heads(devnet: &Devnet, events: impl Iterator<Item = Value>) {
    let last_before = |epoch: u64| {
        let path = |slot| format!("/eth/v1/beacon/blocks/{slot}/root");
        let mut slots = (0..(8 * epoch).max(1)).rev();
        slots.find_map(|slot| devnet.get(0, &path(slot))).unwrap()["root"].take()
    };
    let events = Vec::from_iter(events);
    assert!(events.len() > 10);
    for event in events {
        let head = &event["data"];
        let slot = number(&head["slot"]);
        let header = devnet
            .get(0, &format!("/eth/v1/beacon/headers/{slot}"))
            .unwrap();
        assert_eq!(
            event["version"],
            if slot < 8 { "fulu" } else { "wonderboom" }
        );
        assert_eq!(head["block"], header["root"]);
        assert_eq!(head["state"], header["header"]["message"]["state_root"]);
        assert_eq!(
            head["current_epoch_dependent_root"],
            last_before((slot / 8).saturating_sub(1))
        );
        assert_eq!(head["next_epoch_dependent_root"], last_before(slot / 8));
    }
}

fn check_attributes(devnet: &Devnet, events: impl Iterator<Item = Value>) {
    let mut checked = 0;
    for event in events {
        let event = &event["data"];
        let path = format!("/eth/v2/beacon/blocks/{}", number(&event["proposal_slot"]));
        // A late block can change the parent after the event.
        let Some(block) = devnet
            .get(0, &path)
            .map(|mut block| block["message"].take())
            .filter(|block| block["parent_root"] == event["parent_block_root"])
        else {
            continue;
        };
        let payload = &block["body"]["execution_payload"];
        assert_eq!(event["proposer_index"], block["proposer_index"]);
        assert_eq!(event["parent_block_hash"], payload["parent_hash"]);
        assert_eq!(
            number(&event["parent_block_number"]) + 1,
            number(&payload["block_number"])
        );
        let expected = json!({
            "timestamp": payload["timestamp"],
            "prev_randao": payload["prev_randao"],
            "suggested_fee_recipient": payload["fee_recipient"],
            "withdrawals": payload["withdrawals"],
            "parent_beacon_block_root": block["parent_root"],
        });
        assert_eq!(event["payload_attributes"], expected);
        checked += 1;
    }
    assert!(checked > 8);
}

/// The chain is 75 epochs old: more than a state's sync committees, block roots and mixes span.
#[test]
fn epochs_that_the_head_state_has_forgotten_are_answered_from_their_own_states() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let genesis = format!("genesis --testnet-dir net {SMALL} --fork-epoch 1000 --genesis-delay 0");
    run(&mut wonderboom_in(dir.path(), &genesis));
    let file = dir.path().join("net/genesis.ssz");
    let mut state = BeaconState::<Minimal>::from_ssz_bytes(&fs::read(&file).unwrap()).unwrap();
    state.genesis_time -= 600;
    fs::write(&file, state.as_ssz_bytes()).unwrap();
    let testnet = Testnet::open(&dir.path().join("net")).unwrap();
    let [port] = free_ports();
    let url = format!("http://127.0.0.1:{port}");
    let _node = spawn(&mut wonderboom_in(
        dir.path(),
        &format!(
            "bn --testnet-dir net --datadir bn --port 0 --http-port {port} \
             --http-allow-origin https://page.test"
        ),
    ));
    let block = produce(&url, &testnet);
    assert_eq!(publish(&url, &testnet, &block, "").0, 200);

    let get = |path: String| fetch(&format!("{url}/eth/v1/beacon/states/{path}")).expect(&path);
    for epoch in [0, 9, 17] {
        let own = 8 * epoch;
        for route in ["committees", "sync_committees", "randao"] {
            assert_eq!(
                get(format!("head/{route}?epoch={epoch}")),
                get(format!("{own}/{route}"))
            );
        }
        let [proposers, _, _, sync_duties, ..] = &ask_about(&url, epoch)[..] else {
            panic!("an answer is missing");
        };
        let lookahead = get(format!("{own}/proposer_lookahead"));
        for slot in 0..8 {
            assert_eq!(proposers["data"][slot]["validator_index"], lookahead[slot]);
        }
        let members = get(format!("{own}/sync_committees"))["validators"].take();
        let mut seats = 0;
        for duty in sync_duties["data"].as_array().unwrap() {
            for seat in duty["validator_sync_committee_indices"].as_array().unwrap() {
                assert_eq!(members[number(seat) as usize], duty["validator_index"]);
                seats += 1;
            }
        }
        assert_eq!(seats, 32);
    }

    let empty = get(format!("{}/root", block.slot.0 - 3));
    let root: Root = serde_json::from_value(empty["root"].clone()).unwrap();
    assert_eq!(get(format!("{root}/root")), empty);

    let from_a_page = client()
        .get(format!("{url}/eth/v2/node/version"))
        .header("origin", "https://page.test");
    assert_eq!(
        from_a_page.send().unwrap().headers()["access-control-allow-origin"],
        "https://page.test"
    );
}
