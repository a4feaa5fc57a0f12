//! External execution clients: a real one, and a mock that misbehaves on demand.

use std::fs;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use types::{Address, Root};

use crate::bad_input::expect_failure;
use crate::harness::*;

fn quantity(value: &Value) -> u128 {
    u128::from_str_radix(&value.as_str().unwrap()[2..], 16).unwrap()
}

#[test]
#[ignore = "needs EthereumJS: run `make interop`"]
fn interop_a_transfer_on_ethereumjs_is_final_two_slots_after_its_block() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let [rpc, engine, p2p] = free_ports();
    let secret = dir.path().join("jwt.hex");
    fs::write(&secret, "ab".repeat(32)).unwrap();
    let start_client = |data: &str| {
        let flags = format!(
            "--gethGenesis genesis.json --discDns=false --discV4=false --maxPeers 0 --extIP 127.0.0.1 --sync none --port {p2p} \
             --rpc --rpcAddr 127.0.0.1 --rpcPort {rpc} --rpcEngine --rpcEngineAddr 127.0.0.1 --rpcEnginePort {engine} --saveReceipts --isSingleNode"
        );
        let mut command = node_js("node_modules/@ethereumjs/client/dist/esm/bin/cli.js");
        spawn(
            command
                .args(flags.split_whitespace())
                .arg("--jwtSecret")
                .arg(&secret)
                .arg("--dataDir")
                .arg(dir.path().join(data)),
        )
    };
    let call = |method: &str, params: Value| {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let response = client()
            .post(format!("http://127.0.0.1:{rpc}"))
            .json(&request)
            .send()
            .ok()?;
        Some(response.json::<Value>().ok()?["result"].take()).filter(|result| !result.is_null())
    };
    let first_client = start_client("first");
    let recipient = Address::repeat_byte(0x77).to_string();
    let transfer = run(node_js("transfer.js").arg(&recipient));
    wait_for("EthereumJS", || {
        call("eth_chainId", json!([])).zip(std::net::TcpStream::connect(("127.0.0.1", engine)).ok())
    });

    // The same secret as Windows would save it, and then another.
    let flags = |file: &str| {
        format!(
            "--validators 256 --preset minimal --slot-seconds 2 --execution-endpoint 127.0.0.1:{engine} --execution-jwt {}",
            dir.path().join(file).display()
        )
    };
    fs::write(
        dir.path().join("saved.hex"),
        Vec::from_iter(
            format!("\u{feff}0x{}\r\n", "AB".repeat(32))
                .encode_utf16()
                .flat_map(u16::to_le_bytes),
        ),
    )
    .unwrap();
    fs::write(dir.path().join("wrong.hex"), "cd".repeat(32)).unwrap();
    expect_failure(
        &mut wonderboom_in(
            dir.path(),
            &format!("genesis --testnet-dir net {}", flags("wrong.hex")),
        ),
        1,
        "refuses the JWT",
    );
    expect_failure(
        &mut wonderboom_in(dir.path(), &format!("devnet {}", flags("saved.hex"))),
        2,
        "needs an execution client of its own",
    );
    let mut devnet = Devnet::start(
        &dir.path().join("devnet"),
        &format!("{} --nodes 1", flags("saved.hex")),
    );
    devnet.until(10, |line| line.slot > 2 && line.is_healthy());

    let hash = call("eth_sendRawTransaction", json!([transfer.trim()])).unwrap();
    let receipt = wait_for("the transfer's block", || {
        call("eth_getTransactionReceipt", json!([hash]))
    });
    let [finalized, latest] = wait_for("the transfer to be final", || {
        let blocks = ["finalized", "latest"]
            .map(|tag| call("eth_getBlockByNumber", json!([tag, false])).unwrap());
        (quantity(&blocks[0]["number"]) >= quantity(&receipt["blockNumber"])).then_some(blocks)
    });
    assert_eq!(
        (&finalized["hash"], &finalized["transactions"]),
        (&receipt["blockHash"], &json!([hash]))
    );
    assert_eq!(
        quantity(&latest["timestamp"]) - quantity(&finalized["timestamp"]),
        2 * 2
    );
    assert_eq!(
        quantity(&call("eth_getBalance", json!([recipient, "finalized"])).unwrap()),
        10u128.pow(18)
    );

    // A client that comes back empty, and has no peers, is given the chain again.
    drop(first_client);
    wait_for("the node to notice", || {
        (devnet.get(0, "/eth/v1/node/syncing")?["el_offline"] == true).then_some(())
    });
    let _second_client = start_client("second");
    let stopped_at = devnet.now();
    devnet.until(60, |line| {
        line.finalized_slot > stopped_at && line.is_healthy()
    });
    assert_eq!(
        quantity(&call("eth_getBalance", json!([recipient, "latest"])).unwrap()),
        10u128.pow(18)
    );
    devnet.interrupt();
}

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Valid,
    Syncing,
    Invalid,
    Silent,
}

/// It offers Osaka's `getPayload` on a Prague chain, as real clients do.
struct Mock {
    mood: Mood,
    payload: Value,
}

impl Mock {
    fn answer(&mut self, method: &str, params: &Value) -> Result<Value, i64> {
        let name = match self.mood {
            Mood::Syncing => "SYNCING",
            Mood::Invalid if method == "engine_newPayloadV4" => "INVALID",
            _ => "VALID",
        };
        let status =
            json!({"status": name, "latestValidHash": null, "validationError": "the mock says so"});
        Ok(match method {
            "engine_exchangeCapabilities" => params[0].clone(),
            "eth_chainId" => json!("0x57"),
            "eth_getBlockByNumber" => {
                let mut block = empty_payload(&json!(Root::ZERO), &json!({"timestamp": "0x0"}));
                (block["hash"], block["miner"], block["mixHash"]) = (
                    json!(Root::repeat_byte(1)),
                    json!(Address::ZERO),
                    json!(Root::ZERO),
                );
                block
            }
            "engine_newPayloadV4" => status,
            "engine_forkchoiceUpdatedV3" => {
                if !params[1].is_null() {
                    self.payload = empty_payload(&params[0]["headBlockHash"], &params[1]);
                }
                json!({"payloadStatus": status, "payloadId": "0x0000000000000001"})
            }
            "engine_getPayloadV4" => {
                json!({"executionPayload": self.payload, "blockValue": "0x0", "blobsBundle": {"commitments": []}, "executionRequests": []})
            }
            _ => return Err(-38005),
        })
    }
}

fn empty_payload(parent: &Value, attributes: &Value) -> Value {
    let hash = Root::from(types::U256::from(quantity(&attributes["timestamp"])));
    json!({
        "parentHash": parent, "blockHash": hash, "timestamp": attributes["timestamp"], "prevRandao": attributes["prevRandao"],
        "feeRecipient": attributes["suggestedFeeRecipient"], "withdrawals": attributes["withdrawals"], "transactions": [],
        "stateRoot": Root::ZERO, "receiptsRoot": Root::ZERO, "logsBloom": types::LogsBloom::ZERO, "extraData": "0x",
        "blockNumber": "0x1", "gasLimit": "0x1", "gasUsed": "0x0", "baseFeePerGas": "0x7", "blobGasUsed": "0x0", "excessBlobGas": "0x0",
    })
}

async fn start_mock() -> (String, Arc<Mutex<Mock>>) {
    let mock = Arc::new(Mutex::new(Mock {
        mood: Mood::Valid,
        payload: Value::Null,
    }));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    let shared = mock.clone();
    let handle = async move |axum::Json(request): axum::Json<Value>| {
        if shared.lock().unwrap().mood == Mood::Silent {
            std::future::pending().await
        }
        axum::Json(
            match shared
                .lock()
                .unwrap()
                .answer(request["method"].as_str().unwrap(), &request["params"])
            {
                Ok(result) => json!({"result": result}),
                Err(code) => json!({"error": {"code": code, "message": "unsupported fork"}}),
            },
        )
    };
    tokio::spawn(async {
        axum::serve(
            listener,
            axum::Router::new().route("/", axum::routing::post(handle)),
        )
        .await
    });
    (url, mock)
}

#[test]
fn a_node_does_not_vote_while_its_client_is_syncing_disagrees_or_is_silent() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (urls, mocks): (Vec<_>, Vec<_>) = (0..4).map(|_| runtime.block_on(start_mock())).unzip();
    fs::write(dir.path().join("jwt.hex"), "ab".repeat(32)).unwrap();
    let flags = format!(
        "{SMALL} --execution-endpoint {} --execution-jwt {}",
        urls.join(","),
        dir.path().join("jwt.hex").display()
    );
    let mut devnet = Devnet::start(&dir.path().join("devnet"), &flags);
    devnet.until(10, Line::is_whole);

    let mut restarted = None;
    for mood in [Mood::Syncing, Mood::Invalid, Mood::Silent] {
        mocks[3].lock().unwrap().mood = mood;
        let changed_in = devnet.now();
        // The others go on, and a quarter of the stake does not vote for their blocks.
        let line = devnet.until(30, |line| {
            line.slot > changed_in + 3 && line.is_healthy() && line.participation == 0.75
        });
        let header = format!(
            "{}/eth/v1/beacon/headers/{}",
            devnet.text(3, "beacon_api"),
            line.block_root.unwrap()
        );
        let status = || devnet.get(3, "/eth/v1/node/syncing").unwrap();
        match mood {
            Mood::Syncing => {
                wait_for("an optimistic import", || {
                    (answer(client().get(&header)).1["execution_optimistic"] == true).then_some(())
                });
                let next = devnet.now() + 1;
                let (code, error) = answer(client().get(format!(
                    "{}/wonderboom/v1/validator/vote_data/{next}",
                    devnet.text(3, "beacon_api")
                )));
                assert!(code == 503 && status()["is_optimistic"] == true, "{error}");
            }
            Mood::Invalid => {
                assert!(
                    fetch(&header).is_none()
                        && devnet.log(3, "beacon_node").contains("the mock says so")
                )
            }
            _ => {
                wait_for("the time-out", || {
                    (status()["el_offline"] == true).then_some(())
                });
                assert!(fetch(&header).is_none());
            }
        }
        mocks[3].lock().unwrap().mood = Mood::Valid;
        if matches!(mood, Mood::Invalid) {
            // A running node does not ask again about a payload that was called invalid.
            devnet.kill(3, "beacon_node");
            restarted = Some(devnet.restart(3, "beacon_node"));
        }
        let changed_in = devnet.now();
        devnet.until(60, |line| line.slot > changed_in + 1 && line.is_whole());
    }
    drop(restarted);
    devnet.interrupt();
}
