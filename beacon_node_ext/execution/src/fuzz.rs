//! What the fuzzers check of an execution client's answers. A check says whether its input was taken.
#![allow(clippy::unwrap_used)]

use alloy_primitives::Bytes;
use alloy_rpc_types_engine::{self as engine, ForkchoiceUpdated};
use serde_json::{Value, json};
use ssz::{Decode, Encode};
use types::*;

use crate::engine::{Block, Envelope};
use crate::rpc::read_answer;
use crate::wire::{payload_from_wire, payload_to_wire, requests_to_wire};
use crate::{PayloadAttributes, PayloadStatus, build_payload};

fn answer(result: Value) -> Vec<u8> {
    json!({"jsonrpc": "2.0", "id": 1, "result": result})
        .to_string()
        .into()
}

pub fn payload_seeds() -> Vec<Vec<u8>> {
    let withdrawal = Withdrawal {
        index: 1,
        validator_index: ValidatorIndex(2),
        address: Address::ZERO,
        amount: 3,
    };
    let payload = ExecutionPayload::<Minimal> {
        transactions: vec![vec![2, 0xc0].try_into().unwrap()].try_into().unwrap(),
        withdrawals: vec![withdrawal].try_into().unwrap(),
        ..ExecutionPayload::default()
    };
    // A deposit, a withdrawal and a consolidation, each after its type.
    let requests =
        [(0, 192), (1, 76), (2, 116)].map(|(kind, len)| Bytes::from(vec![kind; 1 + len]));
    let envelope = |requests: &[Bytes]| {
        answer(json!({
            "executionPayload": payload_to_wire(&payload),
            "blockValue": "0x1",
            "blobsBundle": {"commitments": []},
            "executionRequests": requests,
        }))
    };
    vec![envelope(&[]), envelope(&requests)]
}

/// A payload that is taken fits in a block, and goes back to the client as it came.
pub fn check_payload(bytes: &[u8]) -> bool {
    let Ok(envelope) = read_answer::<Envelope>("getPayload", bytes) else {
        return false;
    };
    let lists: Vec<_> = envelope
        .execution_requests
        .iter()
        .filter(|list| list.len() > 1)
        .cloned()
        .collect();
    let Ok(built) = envelope.open::<Minimal>() else {
        return false;
    };
    assert_eq!(requests_to_wire(&built.requests), lists);
    assert_eq!(
        payload_from_wire(payload_to_wire(&built.payload)).unwrap(),
        built.payload
    );
    assert_eq!(
        ExecutionPayload::from_ssz_bytes(&built.payload.as_ssz_bytes()).unwrap(),
        built.payload
    );
    true
}

pub fn genesis_seeds() -> Vec<Vec<u8>> {
    vec![answer(json!({
        "hash": Root::ZERO,
        "miner": Address::ZERO,
        "stateRoot": Root::ZERO,
        "receiptsRoot": Root::ZERO,
        "logsBloom": LogsBloom::ZERO,
        "mixHash": Root::ZERO,
        "gasLimit": "0x1c9c380",
        "timestamp": "0x0",
        "extraData": "0x00",
        "baseFeePerGas": "0x3b9aca00",
    }))]
}

/// The embedded execution layer can be asked to build on any header that ends up in a genesis state.
pub fn check_genesis(bytes: &[u8]) -> bool {
    let Ok(header) = read_answer::<Block>("getBlock", bytes).and_then(Block::header::<Minimal>)
    else {
        return false;
    };
    let attributes = PayloadAttributes::<Minimal> {
        timestamp: 1,
        prev_randao: Root::ZERO,
        fee_recipient: Address::ZERO,
        withdrawals: Default::default(),
        parent_beacon_block_root: Root::ZERO,
    };
    assert_eq!(
        build_payload(&header, attributes).parent_hash,
        header.block_hash
    );
    true
}

pub fn status_seeds() -> Vec<Vec<u8>> {
    let invalid =
        json!({"status": "INVALID", "latestValidHash": Root::ZERO, "validationError": "bad"});
    let building = json!({"payloadStatus": {"status": "VALID"}, "payloadId": "0x0000000000000001"});
    vec![
        answer(invalid),
        answer(json!({"status": "SYNCING"})),
        answer(building),
    ]
}

/// Only a client that says so, and gives no error, makes a payload valid.
pub fn check_status(bytes: &[u8]) -> bool {
    let alone = read_answer::<engine::PayloadStatus>("newPayload", bytes);
    let updated =
        || read_answer::<ForkchoiceUpdated>("forkchoiceUpdated", bytes).map(|it| it.payload_status);
    let Ok(status) = alone.or_else(|_| updated()) else {
        return false;
    };
    if let (PayloadStatus::Valid, Ok(Value::Object(answer))) =
        (status.into(), serde_json::from_slice(bytes))
    {
        assert!(answer.get("error").is_none_or(Value::is_null));
        assert!(
            answer
                .get("result")
                .unwrap()
                .to_string()
                .contains("\"VALID\"")
        );
    }
    true
}
