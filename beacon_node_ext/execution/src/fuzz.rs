//! Fuzz targets for an execution client's responses. Each check returns whether its input was
//! accepted.
#![allow(clippy::unwrap_used)]

use alloy_primitives::Bytes;
use alloy_rpc_types_engine::{self as engine, ForkchoiceUpdated};
use serde_json::{Value, json};
use ssz::{Decode, Encode};
use types::{Address, ExecutionPayload, LogsBloom, Minimal, Root, ValidatorIndex, Withdrawal};

use crate::engine::{Block, GetPayloadResponse};
use crate::rpc::parse_response;
use crate::wire::{payload_from_wire, payload_to_wire, requests_to_wire};
use crate::{PayloadAttributes, PayloadStatus, build_payload};

fn answer(result: Value) -> Vec<u8> {
    json!({"jsonrpc": "2.0", "id": 1, "result": result})
        .to_string()
        .into()
}

/// Valid inputs for [`check_payload`].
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
    let response = |requests: &[Bytes]| {
        answer(json!({
            "executionPayload": payload_to_wire(&payload),
            "blockValue": "0x1",
            "blobsBundle": {"commitments": []},
            "executionRequests": requests,
        }))
    };
    vec![response(&[]), response(&requests)]
}

/// Checks that an accepted payload fits in a block, and converts back to what the client sent.
pub fn check_payload(bytes: &[u8]) -> bool {
    let Ok(response) = parse_response::<GetPayloadResponse>("getPayload", bytes) else {
        return false;
    };
    let lists: Vec<_> = response
        .execution_requests
        .iter()
        .filter(|list| list.len() > 1)
        .cloned()
        .collect();
    let Ok(built) = response.into_payload::<Minimal>() else {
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

/// Valid inputs for [`check_genesis`].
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

/// Checks that the embedded execution layer can build on any accepted genesis header.
pub fn check_genesis(bytes: &[u8]) -> bool {
    let Ok(header) = parse_response::<Block>("getBlock", bytes).and_then(Block::header::<Minimal>)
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

/// Valid inputs for [`check_status`].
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

/// Checks that a payload is valid only if the client says `VALID` and gives no error.
pub fn check_status(bytes: &[u8]) -> bool {
    let alone = parse_response::<engine::PayloadStatus>("newPayload", bytes);
    let updated = || {
        parse_response::<ForkchoiceUpdated>("forkchoiceUpdated", bytes).map(|it| it.payload_status)
    };
    let Ok(status) = alone.or_else(|_| updated()) else {
        return false;
    };
    if PayloadStatus::from(status) == PayloadStatus::Valid
        && let Ok(Value::Object(answer)) = serde_json::from_slice(bytes)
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
