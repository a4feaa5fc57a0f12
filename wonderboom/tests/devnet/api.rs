use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use ssz::Decode;
use tree_hash::TreeHash;
use types::{BeaconState, Minimal, SignedBeaconBlock};

use crate::harness::*;

#[test]
fn the_beacon_api_tells_one_story() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 2"));
    let url = devnet.text(0, "beacon_api").to_owned();
    let events = client()
        .get(format!(
            "{url}/eth/v1/events?topics=head,block&topics=finalized_checkpoint"
        ))
        .send()
        .unwrap();
    let line = devnet.until(20, |line| line.slot > 3 && line.is_healthy());
    devnet.until(20, |later| later.finalized_slot > line.slot.max(8));

    check_network(&devnet);
    check_blocks(&devnet, &line);
    check_validators(&devnet, &line);
    check_errors(&url);

    let mut stream = BufReader::new(events).lines().map(Result::unwrap);
    let mut next = |topic: &str| -> Value {
        stream
            .find(|text| *text == format!("event: {topic}"))
            .unwrap();
        serde_json::from_str(stream.next().unwrap().strip_prefix("data: ").unwrap()).unwrap()
    };
    for topic in ["block", "head"] {
        let event = next(topic);
        assert_eq!(
            devnet
                .get(
                    1,
                    &format!("/eth/v1/beacon/blocks/{}/root", number(&event["slot"]))
                )
                .unwrap()["root"],
            event["block"]
        );
    }
    let finalized = next("finalized_checkpoint");
    assert_eq!(finalized["epoch"], "1");
    assert_eq!(
        finalized["block"],
        devnet.get(1, "/eth/v1/beacon/blocks/8/root").unwrap()["root"]
    );
    devnet.interrupt();
}

#[test]
fn what_is_unreasonable_is_refused_and_the_node_goes_on_answering() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 1 --fork-epoch 100"));
    devnet.until(10, |line| line.block_root.is_some());
    let url = devnet.text(0, "beacon_api").to_owned();

    let (status, answer) = devnet.post(0, "/eth/v1/validator/liveness/0", &vec!["1"; 256 + 65_537]);
    assert_eq!(
        (status, &answer["message"]),
        (400, &json!("the list has 65793 items, and may have 65792"))
    );
    let signature = types::SignatureBytes::ZERO;
    let message = json!({"slot": "1", "beacon_block_root": types::Root::ZERO, "validator_index": "0", "signature": signature});
    let (status, answer) = devnet.post(
        0,
        "/eth/v1/beacon/pool/sync_committees",
        &vec![message; 4097],
    );
    assert_eq!(
        (status, &answer["message"]),
        (400, &json!("the list has 4097 items, and may have 4096"))
    );
    assert_eq!(answer["failures"], json!([]));
    let (status, answer) = devnet.post(0, "/eth/v2/beacon/pool/attestations", &"no list");
    assert_eq!((status, &answer["failures"]), (400, &json!([])));

    let data = types::AttestationData {
        index: 1,
        ..Default::default()
    };
    let invalid = json!({"committee_index": "0", "attester_index": "0", "data": data, "signature": signature});
    let (status, answer) = devnet.post(0, "/eth/v2/beacon/pool/attestations", &vec![invalid; 1500]);
    let failures = answer["failures"].as_array().unwrap();
    let unchecked = failures
        .iter()
        .filter(|it| it["message"].as_str().unwrap().contains("not checked"));
    assert_eq!(
        (status, failures.len(), unchecked.count()),
        (400, 1500, 1500 - 1024)
    );

    let address = url.trim_start_matches("http://");
    let subscribe = || {
        let mut stream = TcpStream::connect(address).unwrap();
        stream
            .write_all(b"GET /eth/v1/events?topics=chain_reorg HTTP/1.1\r\n\r\n")
            .unwrap();
        let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
        assert!(line.contains("200") || line.contains("503"), "{line}");
        line.contains("200").then_some(stream)
    };
    let subscribers = Vec::from_iter(std::iter::from_fn(subscribe).take(200));
    assert!(
        (120..=128).contains(&subscribers.len()),
        "the validator client subscribes too"
    );
    let _idle = Vec::from_iter((0..512).map(|_| TcpStream::connect(address).unwrap()));
    assert!(
        devnet
            .get(0, "/eth/v1/beacon/states/head/validators/7")
            .is_some()
    );
    let now = devnet.now();
    devnet.until(40, |line| line.slot > now && line.block_root.is_some());
    devnet.interrupt();
}

fn check_network(devnet: &Devnet) {
    let get = |path| devnet.get(0, path).unwrap();
    assert_eq!(
        number(&get("/eth/v1/beacon/genesis")["genesis_time"]),
        devnet.manifest["genesis_time"]
    );
    let spec = get("/eth/v1/config/spec");
    let values = [
        "PRESET_BASE",
        "SLOTS_PER_EPOCH",
        "SECONDS_PER_SLOT",
        "WONDERBOOM_FORK_EPOCH",
        "DOMAIN_VOTE",
    ]
    .map(|key| spec[key].clone());
    assert_eq!(values, ["minimal", "8", "1", "0", "0x57000000"]);

    // The `finalized` id is the slot checkpoint, unless a block arrives between the two requests.
    wait_for("two answers from one slot", || {
        let finality = get("/wonderboom/v1/finality");
        let header = get("/eth/v1/beacon/headers/finalized");
        let lag = number(&finality["head"]["slot"]) - number(&finality["finalized"]["slot"]);
        (lag == 2 && finality["finalized"]["root"] == header["root"]).then_some(())
    });
}

fn check_blocks(devnet: &Devnet, line: &Line) {
    let url = devnet.text(0, "beacon_api");
    let root = line.block_root.as_deref().unwrap();
    let ssz = |path: &str| devnet.ssz(path);
    let block = SignedBeaconBlock::<Minimal>::from_ssz_bytes(&ssz(&format!(
        "/eth/v2/beacon/blocks/{}",
        line.slot
    )))
    .unwrap();
    assert_eq!(block.message.tree_hash_root().to_string(), root);
    for id in [line.slot.to_string(), block.message.state_root.to_string()] {
        let state = BeaconState::<Minimal>::from_ssz_bytes(&ssz(&format!(
            "/eth/v2/debug/beacon/states/{id}"
        )))
        .unwrap();
        assert_eq!(state.tree_hash_root(), block.message.state_root);
    }

    let response = client()
        .get(format!("{url}/eth/v2/beacon/blocks/{root}"))
        .send()
        .unwrap();
    assert_eq!(response.headers()["eth-consensus-version"], "wonderboom");
    let body: Value = response.json().unwrap();
    assert_eq!(
        (&body["version"], &body["finalized"]),
        (&json!("wonderboom"), &json!(true))
    );
    let aggregate = &body["data"]["message"]["body"]["vote_aggregates"][0];
    assert_eq!(
        (&aggregate["encoding"], &aggregate["participants"]),
        (&json!("1"), &json!("0x3a30000000000000"))
    );
    assert_eq!(number(&aggregate["data"]["target"]["slot"]), line.slot - 1);

    for query in [
        format!("slot={}", line.slot),
        format!("parent_root={}", block.message.parent_root),
    ] {
        let headers = devnet
            .get(0, &format!("/eth/v1/beacon/headers?{query}"))
            .unwrap();
        assert_eq!(
            headers,
            json!([devnet
                .get(0, &format!("/eth/v1/beacon/headers/{root}"))
                .unwrap()])
        );
        assert_eq!(
            (&headers[0]["root"], &headers[0]["canonical"]),
            (&json!(root), &json!(true))
        );
    }
}

fn check_validators(devnet: &Devnet, line: &Line) {
    let get = |path: String| {
        devnet
            .get(0, &format!("/eth/v1/beacon/states/{path}"))
            .unwrap()
    };
    let key = bls::SecretKey::interop(5).public_key().to_bytes();
    let fifth = get(format!("genesis/validators/{key}"));
    assert_eq!(
        [&fifth["index"], &fifth["balance"], &fifth["status"]],
        ["5", "32000000000", "active_ongoing"]
    );
    assert_eq!(get("genesis/validators?id=5,9999".into()), json!([fifth]));
    assert_eq!(
        get("head/validators?status=active".into())
            .as_array()
            .unwrap()
            .len(),
        256
    );
    assert_eq!(
        get("head/validators?status=exited,pending_queued".into()),
        json!([])
    );

    let balances = get(format!("{}/validator_balances?id=7&id=200", line.slot));
    let url = format!(
        "{}/eth/v1/beacon/states/{}/validator_balances",
        devnet.text(1, "beacon_api"),
        line.slot
    );
    assert_eq!(
        client()
            .post(url)
            .json(&["7", "200"])
            .send()
            .unwrap()
            .json::<Value>()
            .unwrap()["data"],
        balances
    );
    assert_eq!(balances[1]["index"], "200");
}

fn check_errors(url: &str) {
    for (path, code) in [
        ("/eth/v2/beacon/blocks/latest", 400),
        ("/eth/v2/beacon/blocks/18446744073709551615", 404),
        ("/eth/v1/beacon/states/18446744073709551615/root", 404),
        ("/eth/v1/beacon/states/head/validators/256", 404),
        ("/eth/v1/beacon/states/head/validators?status=idle", 400),
        (
            "/eth/v1/validator/duties/proposer/18446744073709551615",
            400,
        ),
        ("/eth/v1/events?topics=weather", 400),
        ("/nowhere", 404),
    ] {
        let response = client().get(format!("{url}{path}")).send().unwrap();
        assert_eq!(response.status(), code, "{path}");
        assert_eq!(response.json::<Value>().unwrap()["code"], code, "{path}");
    }
}
