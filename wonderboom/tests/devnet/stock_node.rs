//! The validator client, behind a proxy that is as strict as other clients' beacon nodes.

use std::fs;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use environment::{SlotClock, Testnet};
use serde_json::{Value, json};
use types::Address;

use crate::harness::*;

/// Passes requests on to the node at `port`, but refuses those about validators before genesis.
/// Returns its address, and the fee recipients that have been registered.
async fn start_proxy(port: u16, genesis_time: u64) -> (String, Arc<Mutex<Vec<Value>>>) {
    let registered = Arc::new(Mutex::new(Vec::new()));
    let shared = registered.clone();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let handle = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
        let is_early = SlotClock::unix_ms() < genesis_time * 1000;
        // The event stream is optional, and is not passed on.
        if (is_early && uri.path().contains("validator")) || uri.path().ends_with("events") {
            return StatusCode::BAD_REQUEST.into_response();
        }
        if uri.path().ends_with("prepare_beacon_proposer") {
            let entries: Vec<Value> = serde_json::from_slice(&body).unwrap();
            shared.lock().unwrap().extend(entries);
        }
        let request = client.request(method, format!("http://127.0.0.1:{port}{uri}"));
        let Ok(response) = request.headers(headers).body(body).send().await else {
            return StatusCode::BAD_GATEWAY.into_response();
        };
        let status = response.status();
        let headers = response.headers().clone();
        (status, headers, response.bytes().await.unwrap_or_default()).into_response()
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async { axum::serve(listener, axum::Router::new().fallback(handle)).await });
    (address, registered)
}

#[test]
fn the_validator_client_attests_in_slot_0_and_registers_no_zero_address() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let command = |arguments: &str| wonderboom_in(dir.path(), arguments);
    run(&mut command(
        "genesis --testnet-dir net --validators 64 --preset minimal --slot-seconds 2 --fork-epoch 9 --genesis-delay 4 --fork-version-suffix 0x005757",
    ));
    let testnet = Testnet::open(&dir.path().join("net")).unwrap();
    let [port, no_gateway] = free_ports();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (proxy, registered) = runtime.block_on(start_proxy(port, testnet.genesis_time));
    let recipient = Address::repeat_byte(0x77);
    let _node = spawn(&mut command(&format!(
        "bn --testnet-dir net --datadir bn --listen-address 127.0.57.1 --port 0 --http-port {port} --suggested-fee-recipient {recipient}"
    )));
    fs::write(dir.path().join("token"), "ab".repeat(32)).unwrap();
    let _client = spawn(&mut command(&format!(
        "vc --testnet-dir net --datadir vc --devnet-keys 0..64 --init-slashing-protection --beacon-nodes {proxy} \
         --gateway 127.0.0.1:{no_gateway} --gateway-token-file token"
    )));
    let block = wait_for("the first block", || {
        fetch(&format!("http://127.0.0.1:{port}/eth/v2/beacon/blocks/1"))
    });
    let body = &block["message"]["body"];
    assert_eq!(body["attestations"][0]["data"]["slot"], "0");
    assert_eq!(body["execution_payload"]["fee_recipient"], json!(recipient));
    assert_eq!(*registered.lock().unwrap(), Vec::<Value>::new());
}
