//! Real execution clients, on the example genesis: EthereumJS on Prague, and ethrex on Osaka.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tree_hash::TreeHash;
use types::{Address, DepositData, Root, U256};

use crate::bad_input::expect_failure;
use crate::engine::quantity;
use crate::harness::*;

const RECIPIENT: Address = Address::repeat_byte(0x77);
/// The account that the example genesis funds.
const SENDER: &str = "0x8b75db8a458f25a728dcbc237c10e89cea11d176";
// The addresses are from EIPs 4788, 2935, 7002 and 7251, and from mainnet's configuration.
const BEACON_ROOTS: &str = "0x000F3df6D732807Ef1319fB7B8bB8522d0Beac02";
const BLOCK_HASHES: &str = "0x0000F90827F1C53a10cb7A02335B175320002935";
const WITHDRAWAL_REQUESTS: &str = "0x00000961Ef480Eb55e80D19ad83579A64c007002";
const CONSOLIDATION_REQUESTS: &str = "0x0000BBdDc7CE488642fb579F8B00f3a590007251";
const DEPOSITS: &str = "0x00000000219ab540356cBB839Cbe05303d7705Fa";

/// The result of a JSON-RPC call, if there is one yet.
fn call(port: u16, method: &str, params: Value) -> Option<Value> {
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let response = client()
        .post(format!("http://127.0.0.1:{port}"))
        .json(&request)
        .send()
        .ok()?;
    Some(response.json::<Value>().ok()?["result"].take()).filter(|result| !result.is_null())
}

fn hex(bytes: &[u8]) -> String {
    let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("0x{digits}")
}

fn word(number: u128) -> [u8; 32] {
    U256::from(number).to_be_bytes()
}

fn check_transfer(rpc: u16) {
    let call = |method, params| call(rpc, method, params);
    let transfer = run(node_js("transfer.js").arg(RECIPIENT.to_string()));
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
        quantity(&call("eth_getBalance", json!([RECIPIENT, "finalized"])).unwrap()),
        10u128.pow(18)
    );
}

/// The ABI encoding of a call to the deposit contract's `deposit`.
fn deposit_call(deposit: &DepositData) -> Vec<u8> {
    let parts: [&[u8]; 12] = [
        &[0x22, 0x89, 0x51, 0x18],
        &word(0x80),
        &word(0xe0),
        &word(0x120),
        &deposit.tree_hash_root().0,
        &word(48),
        deposit.pubkey.as_slice(),
        &[0; 16],
        &word(32),
        deposit.withdrawal_credentials.as_slice(),
        &word(96),
        deposit.signature.as_slice(),
    ];
    parts.concat()
}

/// Makes a request of each kind, and finds it in a beacon block. The sender's nonce must be 1.
fn check_system_contracts(devnet: &Devnet, rpc: u16) {
    let [first, second] =
        [0, 1].map(|index| bls::SecretKey::interop(index).public_key().to_bytes());
    let deposit = DepositData {
        pubkey: first,
        withdrawal_credentials: Root::repeat_byte(1),
        amount: 1_000_000_000,
        signature: bls::INFINITY_SIGNATURE,
    };
    let requests = [
        (
            "deposits",
            DEPOSITS,
            deposit_call(&deposit),
            json!({"pubkey": first, "withdrawal_credentials": deposit.withdrawal_credentials,
                "amount": "1000000000", "signature": deposit.signature, "index": "0"}),
        ),
        (
            "withdrawals",
            WITHDRAWAL_REQUESTS,
            [first.as_slice(), &5u64.to_be_bytes()].concat(),
            json!({"source_address": SENDER, "validator_pubkey": first, "amount": "5"}),
        ),
        (
            "consolidations",
            CONSOLIDATION_REQUESTS,
            [first.as_slice(), second.as_slice()].concat(),
            json!({"source_address": SENDER, "source_pubkey": first, "target_pubkey": second}),
        ),
    ];
    let testnet = devnet.testnet();
    for (nonce, (kind, contract, input, expected)) in (1..).zip(requests) {
        let signed =
            run(node_js("transfer.js").args([contract, &format!("{nonce}"), &hex(&input)]));
        let hash = call(rpc, "eth_sendRawTransaction", json!([signed.trim()])).unwrap();
        let receipt = wait_for(kind, || {
            call(rpc, "eth_getTransactionReceipt", json!([hash]))
        });
        let payload = call(
            rpc,
            "eth_getBlockByHash",
            json!([receipt["blockHash"], false]),
        )
        .unwrap();
        let timestamp = quantity(&payload["timestamp"]);
        let slot =
            (timestamp as u64 - testnet.genesis_time) * 1000 / testnet.config.slot_duration_ms;
        let block = wait_for("its beacon block", || {
            devnet.get(0, &format!("/eth/v2/beacon/blocks/{slot}"))
        });
        assert_eq!(
            block["message"]["body"]["execution_requests"][kind],
            json!([expected])
        );

        let read = |contract: &str, key: u128| {
            call(rpc, "eth_call", json!([{"from": SENDER, "to": contract, "data": hex(&word(key))}, receipt["blockNumber"]])).unwrap()
        };
        assert_eq!(
            read(BEACON_ROOTS, timestamp),
            block["message"]["parent_root"]
        );
        assert_eq!(
            read(BLOCK_HASHES, quantity(&payload["number"]) - 1),
            payload["parentHash"]
        );
    }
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
    let call = |method, params| call(rpc, method, params);
    let first_client = start_client("first");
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

    check_transfer(rpc);
    check_system_contracts(&devnet, rpc);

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
        quantity(&call("eth_getBalance", json!([RECIPIENT, "latest"])).unwrap()),
        10u128.pow(18)
    );
    devnet.interrupt();
}

#[test]
#[ignore = "needs a program in ETHREX: see docs/execution.md"]
fn interop_ethrex_on_osaka_follows_the_fork_and_leaves_blobs_out() {
    let program = std::env::var_os("ETHREX").expect("ETHREX does not name a program");
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let [rpc, engine] = free_ports();
    let mut genesis: Value = serde_json::from_str(include_str!("../tools/genesis.json")).unwrap();
    genesis["config"]["osakaTime"] = 0.into();
    fs::write(dir.path().join("genesis.json"), genesis.to_string()).unwrap();
    fs::write(dir.path().join("jwt.hex"), "ab".repeat(32)).unwrap();
    let _client = spawn(
        Command::new(program)
            .args([
                "genesis.json",
                "jwt.hex",
                &rpc.to_string(),
                &engine.to_string(),
            ])
            .current_dir(dir.path()),
    );
    wait_for("ethrex", || {
        call(rpc, "eth_chainId", json!([]))
            .zip(std::net::TcpStream::connect(("127.0.0.1", engine)).ok())
    });
    let flags = format!(
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 1 --fork-epoch 1 --execution-endpoint 127.0.0.1:{engine} --execution-jwt {}",
        dir.path().join("jwt.hex").display()
    );
    let mut devnet = Devnet::start(&dir.path().join("devnet"), &flags);
    devnet.until(20, |line| line.slot > 10 && line.is_healthy());
    check_transfer(rpc);
    check_system_contracts(&devnet, rpc);

    // The pool takes a blob transaction, and proposals go on without it.
    let signed = run(node_js("blob-transfer.js").args([&RECIPIENT.to_string(), "4"]));
    let hash = call(rpc, "eth_sendRawTransaction", json!([signed.trim()])).unwrap();
    let sent_in = devnet.now();
    devnet.until(40, |line| line.slot > sent_in + 3 && line.is_healthy());
    assert_eq!(call(rpc, "eth_getTransactionReceipt", json!([hash])), None);
    devnet.interrupt();
}
