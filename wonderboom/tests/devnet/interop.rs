//! The Beacon API, held to its definition and driven by another team's client.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{LazyLock, mpsc};
use std::thread;

use serde_json::json;
use types::Slot;

use crate::exchanges::Exchanges;
use crate::fork::hand_in;
use crate::harness::*;
use crate::signing::*;

const FORK_SLOT: u64 = 24;

/// A proxy to `target` that tells the path of each request.
fn recording_proxy(target: &str) -> (String, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = target.replace("http://", "");
    let (sender, paths) = mpsc::channel();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut from in listener.incoming().flatten() {
            let Ok(mut to) = TcpStream::connect(&target) else {
                return;
            };
            let sender = sender.clone();
            _ = from.set_nodelay(true);
            _ = to.set_nodelay(true);
            let mut answers = to.try_clone().unwrap();
            let mut back = from.try_clone().unwrap();
            thread::spawn(move || io::copy(&mut answers, &mut back));
            thread::spawn(move || {
                let mut buffer = [0; 1 << 16];
                while let Ok(read @ 1..) = from.read(&mut buffer) {
                    let text = String::from_utf8_lossy(&buffer[..read]);
                    if let Some(rest) = text.strip_prefix("GET ").or(text.strip_prefix("POST ")) {
                        _ = sender.send(rest.split(' ').next().unwrap().to_owned());
                    }
                    _ = to.write_all(&buffer[..read]);
                }
                to.shutdown(Shutdown::Both)
            });
        }
    });
    (url, paths)
}

/// The standard's routes that the node does not serve: those of Gloas, builders, light clients and
/// distributed validators.
const NOT_SERVED: &[&str] = &[
    "get /eth/v1/beacon/execution_payload_envelopes/{block_id}",
    "get /eth/v1/beacon/light_client/bootstrap/{block_root}",
    "get /eth/v1/beacon/light_client/finality_update",
    "get /eth/v1/beacon/light_client/optimistic_update",
    "get /eth/v1/beacon/light_client/updates",
    "get /eth/v1/beacon/pool/payload_attestations",
    "get /eth/v1/validator/execution_payload_bids/{slot}/{builder_index}",
    "get /eth/v1/validator/execution_payload_envelopes/{slot}/{beacon_block_root}",
    "get /eth/v1/validator/payload_attestation_data",
    "get /eth/v4/validator/blocks/{slot}",
    "post /eth/v1/beacon/execution_payload_bids",
    "post /eth/v1/beacon/execution_payload_envelopes",
    "post /eth/v1/beacon/pool/payload_attestations",
    "post /eth/v1/beacon/states/{state_id}/builders",
    "post /eth/v1/validator/beacon_committee_selections",
    "post /eth/v1/validator/duties/ptc/{epoch}",
    "post /eth/v1/validator/proposer_preferences",
    "post /eth/v1/validator/register_validator",
    "post /eth/v1/validator/sync_committee_selections",
    "post /eth/v2/beacon/blinded_blocks",
];

/// Served routes that answer with an event stream or with no body, so there is no JSON to check.
const WITHOUT_JSON: &[&str] = &[
    "get /eth/v1/events",
    "post /eth/v1/beacon/pool/bls_to_execution_changes",
    "post /eth/v1/beacon/pool/proposer_slashings",
    "post /eth/v1/beacon/pool/sync_committees",
    "post /eth/v1/validator/beacon_committee_subscriptions",
    "post /eth/v1/validator/contribution_and_proofs",
    "post /eth/v1/validator/prepare_beacon_proposer",
    "post /eth/v1/validator/sync_committee_subscriptions",
    "post /eth/v2/beacon/blocks",
    "post /eth/v2/beacon/pool/attester_slashings",
    "post /eth/v2/validator/aggregate_and_proofs",
];

/// The standard lists the two-letter codes of existing clients, and ours is not among them.
const OUTSIDE_THE_SCHEMA: &[&str] = &["get /eth/v2/node/version"];

struct Recording {
    standard: Exchanges,
    own: Exchanges,
}

/// One devnet serves both tests.
static RECORDING: LazyLock<Recording> = LazyLock::new(record_across_the_fork);

#[test]
#[ignore = "needs Lodestar: run `make interop`"]
fn interop_lodestar_drives_the_api_on_both_sides_of_the_fork() {
    let untried = RECORDING.own.check(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("../beacon_node_ext/beacon_node/openapi.yaml"),
    );
    assert_eq!(untried.trim(), "");
}

#[test]
#[ignore = "needs ethereum/beacon-APIs in API_SPECS: run `make interop`"]
fn interop_beacon_api_fits_the_standard_schema() {
    let untried = RECORDING
        .standard
        .check_standard("beacon/beacon-node-oapi.yaml");
    let expected = BTreeSet::from_iter([NOT_SERVED, WITHOUT_JSON, OUTSIDE_THE_SCHEMA].concat());
    assert_eq!(BTreeSet::from_iter(untried.lines()), expected);
}

fn record_across_the_fork() -> Recording {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 2 --fork-epoch 3",
    );
    let url = devnet.text(0, "beacon_api").to_owned();
    let testnet = devnet.testnet();
    let (proxy, paths) = recording_proxy(devnet.text(1, "beacon_api"));
    devnet.kill(1, "validator_client");
    let client = spawn(&mut devnet.command_with(1, "validator_client", "--beacon-nodes", &proxy));
    let lodestar = |arguments: &[&str]| {
        run(node_js("lodestar.js")
            .arg(&url)
            .args(arguments)
            .env("LODESTAR_PRESET", "minimal"))
    };

    devnet.until(10, |line| line.slot > 1 && line.participation == 1.0);
    lodestar(&["before"]);
    hand_in(
        &devnet,
        1,
        &[
            proposer_slashing(&testnet, 250, Slot(1)),
            attester_slashing(&testnet, 251),
        ],
    );
    let line = devnet.until(20, |line| line.slot > 16 && line.block_root.is_some());
    let mut standard = Exchanges::with(&url);
    try_validator_routes(&mut standard, &devnet);
    let paths: Vec<_> = paths.try_iter().collect();
    assert!(
        testnet.clock().now() < Slot(FORK_SLOT - 1),
        "the machine is too slow for this test"
    );
    assert!(
        paths.iter().all(|path| path.starts_with("/eth/")),
        "{paths:?}"
    );
    assert!(
        [
            "aggregate_and_proofs",
            "contribution_and_proofs",
            "/eth/v2/beacon/blocks"
        ]
        .iter()
        .all(|end| paths.iter().any(|path| path.ends_with(end)))
    );
    try_reading_routes(&mut standard, line.slot);
    try_errors(&mut standard);

    let after = devnet.until(30, |line| line.slot > FORK_SLOT + 3 && line.is_healthy());
    let own = try_own_routes(&url, after.slot - 1);
    lodestar(&["after", &line.slot.to_string()]);
    drop(client);
    devnet.interrupt();
    Recording { standard, own }
}

fn try_reading_routes(api: &mut Exchanges, slot: u64) {
    let plain = "v1/beacon/genesis v1/config/spec v1/config/deposit_contract v1/node/version v1/node/syncing v1/node/health \
        v1/node/identity v1/node/peer_count v1/beacon/headers v2/debug/beacon/heads v1/debug/fork_choice \
        v1/beacon/pool/voluntary_exits v1/beacon/pool/bls_to_execution_changes v1/beacon/pool/proposer_slashings \
        v2/beacon/pool/attester_slashings v1/beacon/headers/@ v1/beacon/blocks/@/root v2/beacon/blocks/@ \
        v2/beacon/blocks/@/attestations v1/beacon/blobs/@ v1/beacon/rewards/blocks/@ v2/debug/beacon/states/@ \
        v1/beacon/blinded_blocks/@ v1/debug/beacon/data_column_sidecars/@";
    let of_state = "root fork finality_checkpoints validators validators/3 validator_balances committees sync_committees randao \
        pending_deposits pending_partial_withdrawals pending_consolidations proposer_lookahead";
    let of_state = of_state
        .split_whitespace()
        .map(|part| format!("v1/beacon/states/@/{part}"));
    for path in plain.split_whitespace().map(String::from).chain(of_state) {
        api.get(&format!("/eth/{}", path.replace('@', &slot.to_string())));
    }
    api.post(
        "/eth/v1/beacon/states/head/validators",
        json!({"ids": ["1"], "statuses": ["active"]}),
    );
    for path in [
        "states/head/validator_balances",
        "states/head/validator_identities",
        "rewards/attestations/0",
    ] {
        api.post(&format!("/eth/v1/beacon/{path}"), json!(["1"]));
    }
    api.post(
        &format!("/eth/v1/beacon/rewards/sync_committee/{slot}"),
        json!([]),
    );
    let peers = api.get("/eth/v1/node/peers?state=connected");
    assert_eq!(
        api.get(&format!(
            "/eth/v1/node/peers/{}",
            peers[0]["peer_id"].as_str().unwrap()
        )),
        peers[0]
    );
    let schedule = api.get("/eth/v1/config/fork_schedule");
    assert_eq!(
        schedule[7],
        json!({"previous_version": "0x06000001", "current_version": "0x57000001", "epoch": "3"})
    );
}

fn try_validator_routes(api: &mut Exchanges, devnet: &Devnet) {
    let everyone = json!(Vec::from_iter((0..256).map(|index| index.to_string())));
    let now = devnet.now();
    assert_eq!(
        api.post("/eth/v1/validator/duties/attester/2", everyone.clone())
            .as_array()
            .unwrap()
            .len(),
        256
    );
    assert_eq!(
        api.post("/eth/v1/validator/duties/attester/3", everyone.clone()),
        json!([])
    );
    api.post("/eth/v1/validator/duties/sync/2", everyone);
    assert_eq!(
        api.post("/eth/v1/validator/liveness/1", json!(["1", "999"])),
        json!([{"index": "1", "is_live": true}, {"index": "999", "is_live": false}])
    );
    assert_eq!(
        api.get("/eth/v1/validator/duties/proposer/2"),
        api.get("/eth/v2/validator/duties/proposer/2")
    );
    api.get(&format!(
        "/eth/v1/validator/attestation_data?slot={now}&committee_index=0"
    ));

    let aggregate = api.get(&format!(
        "/eth/v2/beacon/pool/attestations?slot={}&committee_index=1",
        now - 1
    ))[0]
        .take();
    let data: types::AttestationData = serde_json::from_value(aggregate["data"].clone()).unwrap();
    let root = tree_hash::TreeHash::tree_hash_root(&data);
    let head = data.beacon_block_root;
    let slot = data.slot;
    assert_eq!(api.get(&format!("/eth/v2/validator/aggregate_attestation?attestation_data_root={root}&slot={slot}&committee_index=1")), aggregate);
    api.get(&format!("/eth/v1/validator/sync_committee_contribution?slot={slot}&subcommittee_index=2&beacon_block_root={head}"));

    let forged = json!({"committee_index": "0", "attester_index": "9999", "data": data, "signature": aggregate["signature"]});
    assert_eq!(
        api.send(
            "post",
            "/eth/v2/beacon/pool/attestations",
            Some(json!([forged])),
            400
        )["failures"][0]["index"],
        0
    );
    // The slot's own proposer may get its block in first.
    wait_for("a block to look at", || {
        let slot = devnet.now() + 1;
        let path = format!(
            "/eth/v3/validator/blocks/{slot}?skip_randao_verification&randao_reveal={}",
            bls::INFINITY_SIGNATURE
        );
        let (status, body) = answer(client().get(format!("{}{path}", api.url)));
        (status == 200).then(|| {
            api.recorded
                .push(json!({"method": "get", "path": path, "status": status, "body": body}))
        })
    });
}

fn try_errors(api: &mut Exchanges) {
    for (path, status) in [
        ("/eth/v1/beacon/states/latest/root", 400),
        ("/eth/v1/beacon/states/9999/committees", 404),
        (
            "/eth/v1/beacon/states/1/committees?epoch=18446744073709551615&slot=1",
            400,
        ),
        ("/eth/v1/beacon/states/1/sync_committees?epoch=99", 400),
        ("/eth/v1/beacon/states/1/randao?epoch=1", 400),
        ("/eth/v1/node/peers/nobody", 400),
        ("/eth/v1/validator/attestation_data", 400),
        (
            "/eth/v1/validator/attestation_data?slot=18446744073709551615",
            400,
        ),
    ] {
        assert_eq!(api.send("get", path, None, status)["code"], status);
    }
    api.send(
        "post",
        "/eth/v1/beacon/pool/voluntary_exits",
        Some(json!({})),
        400,
    );
    let url = format!("{}/eth/v2/beacon/blocks", api.url);
    for (request, status) in [
        (
            client()
                .get(format!("{url}/head"))
                .header("accept", "text/html"),
            406,
        ),
        (
            client()
                .post(&url)
                .header("content-type", "text/html")
                .body("<p>"),
            415,
        ),
        (client().delete(&url), 405),
    ] {
        assert_eq!(answer(request).1["code"], status);
    }
}

fn try_own_routes(url: &str, slot: u64) -> Exchanges {
    let mut api = Exchanges::with(url);
    let mut get = |path: String| api.get(&format!("/wonderboom/v1/{path}"));
    let shape = get(format!("trees/{slot}"));
    assert_eq!(
        Vec::from_iter(
            shape["levels"]
                .as_array()
                .unwrap()
                .iter()
                .map(|level| number(&level["committees"]))
        ),
        [8, 4, 2]
    );
    let holder = get(format!("trees/{slot}/committees/1/3"))["seats"][5].take();
    let own = get(format!("validators/{}/seats/{slot}", number(&holder)));
    assert!(
        own["seats"]
            .as_array()
            .unwrap()
            .contains(&json!({"level": "1", "committee": "3", "seat": "5"}))
    );
    let group = get(format!(
        "trees/{slot}/committees/0/{}",
        number(&own["leaf_group"])
    ));
    assert!(group["leaf_group"].as_array().unwrap().contains(&holder));
    assert_eq!(
        [
            get(format!("participation/{slot}")),
            get("participation/16".into())
        ]
        .map(|it| number(&it["expected_validators"])),
        [256, 32]
    );

    let now = number(&get("finality".into())["head"]["slot"]);
    for path in [
        format!("validator/vote_data/{}", now + 1),
        format!("slots/{slot}"),
        format!("trees/{slot}/reports"),
        format!("known_votes/{now}"),
        "validators/1/windows/3".into(),
    ] {
        get(path);
    }
    for path in [
        "tree_basis/3",
        "pubkeys/0",
        "openapi.yaml",
        "pool/vote_slashings",
        "pool/cross_fork_slashings",
    ] {
        get(path.into());
    }
    for (path, status) in [
        ("regions", 404),
        ("trees/1", 400),
        ("trees/9999", 404),
        ("validators/1/windows/0", 400),
    ] {
        api.send("get", &format!("/wonderboom/v1/{path}"), None, status);
    }
    for pool in ["vote_slashings", "cross_fork_slashings"] {
        api.send(
            "post",
            &format!("/wonderboom/v1/pool/{pool}"),
            Some(json!({})),
            400,
        );
    }
    api
}
