//! An external execution client that misbehaves on demand.

use std::collections::HashMap;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use environment::SlotClock;
use execution::{Engine, EngineError, Execution, ForkchoiceState, PayloadAttributes};
use serde_json::{Value, json};
use types::{Address, ExecutionPayloadHeader, Minimal, Root};

use crate::harness::*;

/// Longer than any time-out.
const STALL: Duration = Duration::from_secs(60);

pub(crate) fn quantity(value: &Value) -> u128 {
    u128::from_str_radix(&value.as_str().unwrap()[2..], 16).unwrap()
}

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Valid,
    Syncing,
    Invalid,
    Silent,
}

/// What happens when the payload with some timestamp is asked for.
#[derive(Clone, Copy, PartialEq)]
enum Mishap {
    /// The build is lost, as in a restart.
    Forgotten,
    /// The first answer is another build's payload.
    Confused,
    /// The first request gets no answer.
    StallsOnce,
    /// Every answer takes this long.
    Slow(Duration),
}

/// It offers Osaka's `getPayload` on a Prague chain, as real clients do.
struct Mock {
    mood: Mood,
    payload: Value,
    mishaps: HashMap<u64, Mishap>,
    /// When each timestamp's payload was first started, in Unix milliseconds.
    started: HashMap<u64, u64>,
}

impl Mock {
    /// Applies the current build's mishap, and returns how long the answer takes.
    fn suffer_mishap(&mut self) -> Duration {
        if self.payload.is_null() {
            return Duration::ZERO;
        }
        let timestamp = quantity(&self.payload["timestamp"]) as u64;
        match self.mishaps.remove(&timestamp) {
            Some(Mishap::Forgotten) => self.payload = Value::Null,
            Some(Mishap::Confused) => self.payload["timestamp"] = "0x0".into(),
            Some(Mishap::StallsOnce) => return STALL,
            Some(Mishap::Slow(delay)) => {
                self.mishaps.insert(timestamp, Mishap::Slow(delay));
                return delay;
            }
            None => {}
        }
        Duration::ZERO
    }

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
                    let timestamp = quantity(&params[1]["timestamp"]) as u64;
                    self.started
                        .entry(timestamp)
                        .or_insert_with(SlotClock::unix_ms);
                }
                json!({"payloadStatus": status, "payloadId": "0x0000000000000001"})
            }
            "engine_getPayloadV4" if self.payload.is_null() => return Err(-38001),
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
        mishaps: HashMap::new(),
        started: HashMap::new(),
    }));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    let shared = mock.clone();
    let handle = async move |axum::Json(request): axum::Json<Value>| {
        if shared.lock().unwrap().mood == Mood::Silent {
            std::future::pending().await
        }
        let method = request["method"].as_str().unwrap();
        let delay = match method {
            "engine_getPayloadV4" => shared.lock().unwrap().suffer_mishap(),
            _ => Duration::ZERO,
        };
        let outcome = shared.lock().unwrap().answer(method, &request["params"]);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        axum::Json(match outcome {
            Ok(result) => json!({"result": result}),
            Err(code) => json!({"error": {"code": code, "message": "the mock refuses"}}),
        })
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

/// A devnet in which each operator has a mock.
fn start_devnet(
    dir: &std::path::Path,
    runtime: &tokio::runtime::Runtime,
    nodes: usize,
) -> (Devnet, Vec<Arc<Mutex<Mock>>>) {
    let (urls, mocks): (Vec<_>, Vec<_>) =
        (0..nodes).map(|_| runtime.block_on(start_mock())).unzip();
    fs::write(dir.join("jwt.hex"), "ab".repeat(32)).unwrap();
    let flags = format!(
        "{SMALL} --nodes {nodes} --execution-endpoint {} --execution-jwt {}",
        urls.join(","),
        dir.join("jwt.hex").display()
    );
    (Devnet::start(&dir.join("devnet"), &flags), mocks)
}

#[tokio::test]
async fn a_payload_is_asked_for_again_and_a_slow_one_leaves_the_client_online() {
    let build = async |mishap| {
        let (url, mock) = start_mock().await;
        mock.lock().unwrap().mishaps.insert(7, mishap);
        let engine = Engine::new(::api::parse_url(&url).unwrap(), &[0; 32], None).unwrap();
        let forkchoice = ForkchoiceState::default();
        let attributes = PayloadAttributes::<Minimal> {
            timestamp: 7,
            prev_randao: Root::ZERO,
            fee_recipient: Address::ZERO,
            withdrawals: Default::default(),
            parent_beacon_block_root: Root::ZERO,
        };
        engine
            .prepare_payload(forkchoice, &attributes)
            .await
            .unwrap();
        let execution = Execution::Engine(Box::new(engine));
        let parent = ExecutionPayloadHeader::default();
        let built = execution.build(&parent, forkchoice, attributes).await;
        assert!(execution.engine().unwrap().is_online());
        built.map(|built| built.payload.timestamp)
    };
    let (forgotten, confused, stalled, slow, never) = tokio::join!(
        build(Mishap::Forgotten),
        build(Mishap::Confused),
        build(Mishap::StallsOnce),
        build(Mishap::Slow(Duration::from_millis(2500))),
        build(Mishap::Slow(STALL)),
    );
    assert_eq!(
        [forgotten, confused, stalled, slow].map(Result::unwrap),
        [7; 4]
    );
    assert!(matches!(never, Err(EngineError::Timeout(_))));
}

#[test]
fn a_forgotten_payload_costs_nothing_and_a_stalled_one_only_its_block() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (mut devnet, mocks) = start_devnet(dir.path(), &runtime, 1);
    devnet.until(10, Line::is_whole);
    // Slots last a second.
    let genesis_time = devnet.testnet().genesis_time;
    let forgotten = devnet.now() + 2;
    let stalled = forgotten + 2;
    mocks[0].lock().unwrap().mishaps.extend([
        (genesis_time + forgotten, Mishap::Forgotten),
        (genesis_time + stalled, Mishap::Slow(STALL)),
    ]);
    for slot in forgotten..stalled + 3 {
        let line = devnet.until(10, |line| line.slot == slot);
        assert_eq!(line.block_root.is_none(), slot == stalled, "{line:?}");
        assert!(slot == stalled || line.participation == 1.0, "{line:?}");
    }
    {
        let mock = mocks[0].lock().unwrap();
        let timestamp = genesis_time + forgotten;
        assert!(!mock.mishaps.contains_key(&timestamp));
        // Though the validator client names no fee recipient, the build began before the slot.
        assert!(mock.started[&timestamp] < timestamp * 1000);
    }
    devnet.interrupt();
}

#[test]
fn a_node_does_not_vote_while_its_client_is_syncing_disagrees_or_is_silent() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (mut devnet, mocks) = start_devnet(dir.path(), &runtime, 4);
    devnet.until(10, Line::is_whole);

    let mut restarted = None;
    for mood in [Mood::Syncing, Mood::Silent, Mood::Invalid] {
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
                );
                // The client forgets its verdict, and the node does not.
                mocks[3].lock().unwrap().mood = Mood::Syncing;
                let forgot_in = devnet.now();
                devnet.until(30, |line| line.slot > forgot_in + 3);
                assert!(fetch(&header).is_none());
                // It takes a restart, and a valid verdict.
                devnet.kill(3, "beacon_node");
                restarted = Some(devnet.restart(3, "beacon_node"));
            }
            _ => {
                wait_for("the time-out", || {
                    (status()["el_offline"] == true).then_some(())
                });
                assert!(fetch(&header).is_none());
            }
        }
        mocks[3].lock().unwrap().mood = Mood::Valid;
        let changed_in = devnet.now();
        devnet.until(60, |line| line.slot > changed_in + 1 && line.is_whole());
    }
    drop(restarted);
    devnet.interrupt();
}
