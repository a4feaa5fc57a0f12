//! The three processes started by hand, from the files that operators already have.

use std::fs;
use std::path::Path;

use bls::SecretKey;
use serde_json::{Value, json};

use crate::bad_input::expect_failure;
use crate::exchanges::Exchanges;
use crate::harness::*;

/// In the shape of ethpandaops' generator: comments, keys of other forks, and the slot's length in seconds.
const CONFIG: &str = "# Extends the minimal preset\r\nPRESET_BASE: 'minimal'\r\nCONFIG_NAME: testnet # for Prysm\r\n\
    FULU_FORK_VERSION: 0x06000001\r\nFULU_FORK_EPOCH: 0\r\nGLOAS_FORK_EPOCH: 18446744073709551615\r\nSECONDS_PER_SLOT: 1\r\n\
    SHARD_COMMITTEE_PERIOD: \"0\"\r\nMESSAGE_DOMAIN_VALID_SNAPPY: 0x01000000\r\nBLOB_SCHEDULE: []\r\nWONDERBOOM_FORK_EPOCH: 0\r\n";

fn pubkey(index: u64) -> String {
    SecretKey::interop(index)
        .public_key()
        .to_bytes()
        .to_string()
}

#[test]
fn a_network_starts_from_a_generators_directory_keystores_and_one_enr() {
    start_by_hand_and_manage_keys();
}

#[test]
#[ignore = "needs ethereum/keymanager-APIs in API_SPECS: run `make interop`"]
fn interop_keymanager_api_fits_the_standard_schema() {
    let untried = start_by_hand_and_manage_keys().check_standard("keymanager/keymanager-oapi.yaml");
    let not_served = [
        "post /eth/v1/remotekeys",
        "delete /eth/v1/remotekeys",
        "get /eth/v1/validator/{pubkey}/feerecipient",
        "post /eth/v1/validator/{pubkey}/feerecipient",
        "delete /eth/v1/validator/{pubkey}/feerecipient",
        "get /eth/v1/validator/{pubkey}/gas_limit",
        "post /eth/v1/validator/{pubkey}/gas_limit",
        "delete /eth/v1/validator/{pubkey}/gas_limit",
        "get /eth/v1/validator/{pubkey}/graffiti",
        "post /eth/v1/validator/{pubkey}/graffiti",
        "delete /eth/v1/validator/{pubkey}/graffiti",
    ];
    assert_eq!(Vec::from_iter(untried.lines()), not_served);
}

/// Returns the requests that were made to the Keymanager API.
fn start_by_hand_and_manage_keys() -> Exchanges {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let [first_api, second_api, gateway_api, keymanager] = free_ports();
    let dir = dir.path();
    let command = |arguments: &str| wonderboom_in(dir, arguments);
    // The genesis state is a Fulu one, as a generator's is.
    run(&mut command(
        "genesis --testnet-dir net --keys-dir keys --validators 64 --preset minimal --fork-epoch 9 --genesis-delay 3",
    ));
    let client_flags = format!(
        "vc --testnet-dir net --validators-dir keys/validators --beacon-nodes 127.0.0.1:{second_api} --gateway 127.0.0.1:{gateway_api} \
         --gateway-token-file gw/api-token.txt --graffiti hello --http --http-port {keymanager}"
    );
    fs::write(dir.join("net/config.yaml"), CONFIG).unwrap();
    expect_failure(
        &mut command(&format!(
            "{client_flags} --datadir refused --init-slashing-protection"
        )),
        1,
        "holds devnet key",
    );
    expect_failure(
        &mut command(
            "vc --testnet-dir net --datadir refused --devnet-keys 0..4 --gateway-token-file none",
        ),
        1,
        "devnet keys are public",
    );
    fs::write(
        dir.join("net/config.yaml"),
        format!("\u{feff}{CONFIG}WONDERBOOM_DEVNET: TRUE\r\n"),
    )
    .unwrap();

    let start = |role: &str, datadir: &str, flags: String| {
        spawn(&mut command(&format!(
            "{role} --testnet-dir net --datadir {datadir} --port 0 {flags}"
        )))
    };
    let data = |port: u16, path: &str| fetch(&format!("http://127.0.0.1:{port}{path}"));
    let _first = start(
        "bn",
        "first",
        format!("--listen-address 127.0.57.1 --http-port {first_api}"),
    );
    let enr = wait_for("an ENR", || {
        Some(
            data(first_api, "/eth/v1/node/identity")?["enr"]
                .as_str()?
                .to_owned(),
        )
        .filter(|enr| !enr.is_empty())
    });
    fs::write(dir.join("net/bootstrap_nodes.txt"), format!("{enr}\r\n")).unwrap();
    let _second = start(
        "bn",
        "second",
        format!("--listen-address 127.0.57.2 --http-port {second_api}"),
    );
    let _gateway = start(
        "gw",
        "gw",
        format!(
            "--listen-address 127.0.57.3 --http-port {gateway_api} --beacon-nodes 127.0.0.1:{second_api}"
        ),
    );
    let client = spawn(&mut command(&format!(
        "{client_flags} --datadir vc --init-slashing-protection"
    )));

    // Nobody told the gateway where the second node listens for peers.
    wait_for("discovery", || {
        data(second_api, "/eth/v1/node/peers")?
            .to_string()
            .contains("/ip4/127.0.57.3/")
            .then_some(())
    });
    let voters = |count: u64| {
        let since = number(&data(first_api, "/wonderboom/v1/finality").unwrap()["head"]["slot"]);
        wait_for(&format!("{count} votes"), || {
            let slot = number(&data(first_api, "/wonderboom/v1/finality")?["justified"]["slot"]);
            (slot > since
                && number(
                    &data(first_api, &format!("/wonderboom/v1/participation/{slot}"))?["included_validators"],
                ) == count)
                .then_some(())
        })
    };
    voters(64);
    assert!(
        data(first_api, "/eth/v2/beacon/blocks/head").unwrap()["message"]["body"]["graffiti"]
            .as_str()
            .unwrap()
            .starts_with("0x68656c6c6f00")
    );

    let mut api = Exchanges::with(&format!("http://127.0.0.1:{keymanager}"));
    assert_eq!(
        answer(crate::harness::client().get(format!("{}/eth/v1/keystores", api.url))).0,
        401
    );
    api.token = "guess".into();
    api.send("get", "/eth/v1/keystores", None, 403);
    api.token = fs::read_to_string(dir.join("vc/api-token.txt"))
        .unwrap()
        .trim()
        .into();
    let delete = |api: &mut Exchanges, keys: &[String]| {
        api.send(
            "delete",
            "/eth/v1/keystores",
            Some(json!({"pubkeys": keys})),
            200,
        )
    };
    let deleted = delete(&mut api, &[pubkey(1), pubkey(2), pubkey(2), pubkey(99)]);
    assert_eq!(
        statuses(&deleted),
        ["deleted", "deleted", "not_active", "not_found"]
    );
    voters(62);

    let read = |file: String| fs::read_to_string(dir.join("keys").join(file)).unwrap();
    let keystores =
        [1, 2, 3].map(|index| read(format!("validators/{}/voting-keystore.json", pubkey(index))));
    let passwords = [1, 1, 3].map(|index| read(format!("secrets/{}", pubkey(index))));
    let request = json!({"keystores": keystores, "passwords": passwords, "slashing_protection": deleted["slashing_protection"]});
    assert_eq!(
        statuses(&api.send("post", "/eth/v1/keystores", Some(request), 200)),
        ["imported", "error", "duplicate"]
    );
    voters(63);
    assert_eq!(
        api.send(
            "post",
            &format!("/eth/v1/validator/{}/voluntary_exit?epoch=7", pubkey(1)),
            None,
            200
        )["data"]["message"],
        json!({"epoch": "7", "validator_index": "1"})
    );

    drop(client);
    move_history(dir);
    let _client = spawn(&mut command(&format!("{client_flags} --datadir vc")));
    voters(63);
    assert_eq!(
        api.send("get", "/eth/v1/keystores", None, 200)["data"]
            .as_array()
            .unwrap()
            .len(),
        63
    );
    assert_eq!(api.get("/eth/v1/remotekeys"), json!([]));
    let log = fs::read_to_string(dir.join("vc/validator_client.log")).unwrap();
    assert!(!log.contains(&passwords[0]) && !log.contains(&api.token));
    api
}

fn statuses(answer: &Value) -> Vec<&str> {
    answer["data"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["status"].as_str().unwrap())
        .collect()
}

fn move_history(dir: &Path) {
    let tool = |arguments: &str| {
        wonderboom_in(
            dir,
            &format!("slashing-protection {arguments} --testnet-dir net"),
        )
    };
    run(&mut tool("export history.json --datadir vc"));
    let history = fs::read_to_string(dir.join("history.json")).unwrap();
    assert_eq!(history.matches("signed_votes").count(), 64);

    fs::write(dir.join("cut.json"), &history[..200]).unwrap();
    expect_failure(
        &mut tool("import cut.json --datadir moved"),
        1,
        "cut.json: it is not an EIP-3076 interchange",
    );
    expect_failure(
        &mut tool("export again.json --datadir moved"),
        1,
        "is missing",
    );
    fs::write(
        dir.join("saved.json"),
        Vec::from_iter(
            format!("\u{feff}{history}")
                .replace('\n', "\r\n")
                .encode_utf16()
                .flat_map(u16::to_be_bytes),
        ),
    )
    .unwrap();
    run(&mut tool("import saved.json --datadir moved"));
    run(&mut tool("export again.json --datadir moved"));
    assert_eq!(fs::read_to_string(dir.join("again.json")).unwrap(), history);
}
