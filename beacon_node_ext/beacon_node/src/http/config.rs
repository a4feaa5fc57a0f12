//! What the node is, and which network it is on.

use api::Genesis;
use api::server::{ApiResult, data};
use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use types::*;

use super::Shared;

pub(super) async fn genesis<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let state = &node.view().head_state;
    data(Genesis {
        genesis_time: state.genesis_time,
        genesis_validators_root: state.genesis_validators_root,
        genesis_fork_version: state.config().genesis_fork_version,
    })
}

pub(super) async fn spec<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let config = node.view().head_state.config().clone();
    let numbers = constants::VALUES.iter().chain(P::VALUES).map(|(key, value)| (*key, value.to_string()));
    let domains =
        DomainType::VALUES.iter().map(|(key, domain)| (*key, Version::new(domain.to_bytes()).to_string()));
    let others = [
        // Tools older than `SLOT_DURATION_MS` look for this.
        ("SECONDS_PER_SLOT", (config.slot_duration_ms / 1000).to_string()),
        ("BLS_WITHDRAWAL_PREFIX", format!("{:#04x}", constants::BLS_WITHDRAWAL_PREFIX)),
        ("ETH1_ADDRESS_WITHDRAWAL_PREFIX", format!("{:#04x}", constants::ETH1_ADDRESS_WITHDRAWAL_PREFIX)),
        ("COMPOUNDING_WITHDRAWAL_PREFIX", format!("{:#04x}", constants::COMPOUNDING_WITHDRAWAL_PREFIX)),
    ];
    let values = numbers
        .chain(domains)
        .chain(others)
        .map(|(key, value)| (key.to_owned(), value))
        .chain(config.values());
    let mut spec: Map<String, Value> = values.map(|(key, value)| (key, value.into())).collect();
    let entry = |blobs: &BlobParameters| json!({"EPOCH": blobs.epoch, "MAX_BLOBS_PER_BLOCK": blobs.max_blobs_per_block.to_string()});
    spec.insert("BLOB_SCHEDULE".into(), config.blob_schedule.iter().map(entry).collect());
    data(spec)
}

pub(super) async fn version() -> ApiResult {
    data(json!({"version": concat!("Wonderboom/v", env!("CARGO_PKG_VERSION"))}))
}

pub(super) async fn health<P: Preset>(State(node): Shared<P>) -> StatusCode {
    if node.is_syncing() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK }
}

pub(super) async fn syncing<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let head_slot = node.view().head().slot;
    data(json!({
        "head_slot": head_slot,
        "sync_distance": node.clock.now().saturating_sub(head_slot.0),
        "is_syncing": node.is_syncing(),
        "is_optimistic": false,
        "el_offline": false,
    }))
}
