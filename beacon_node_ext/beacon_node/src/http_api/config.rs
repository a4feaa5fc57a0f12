//! The network's genesis and configuration.

use api::Genesis;
use api::server::{ApiResult, data};
use axum::extract::State;
use serde_json::{Map, Value, json};
use types::{BlobParameters, Epoch, Fork, Preset, Slot, Version};

use super::Shared;

/// `GET /eth/v1/beacon/genesis`
pub(super) async fn genesis<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let state = &node.view().head_state;
    data(Genesis {
        genesis_time: state.genesis_time,
        genesis_validators_root: state.genesis_validators_root,
        genesis_fork_version: state.config().genesis_fork_version,
    })
}

/// `GET /eth/v1/config/spec`
pub(super) async fn spec<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let config = &node.testnet.config;
    let mut spec: Map<String, Value> = config
        .spec_values()
        .into_iter()
        .map(|(key, value)| (key, value.into()))
        .collect();
    let entry = |blobs: &BlobParameters| {
        json!({
            "EPOCH": blobs.epoch,
            "MAX_BLOBS_PER_BLOCK": blobs.max_blobs_per_block.to_string(),
        })
    };
    spec.insert(
        "BLOB_SCHEDULE".into(),
        config.blob_schedule.iter().map(entry).collect(),
    );
    data(spec)
}

/// `GET /eth/v1/config/fork_schedule`
///
/// Every fork that is scheduled, from the first.
pub(super) async fn fork_schedule<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let config = &node.testnet.config;
    let fork_epoch =
        environment::wonderboom_fork_slot(config).map_or(Epoch::FAR_FUTURE, Slot::epoch::<P>);
    let forks = [
        (config.genesis_fork_version, Epoch(0)),
        (config.altair_fork_version, config.altair_fork_epoch),
        (config.bellatrix_fork_version, config.bellatrix_fork_epoch),
        (config.capella_fork_version, config.capella_fork_epoch),
        (config.deneb_fork_version, config.deneb_fork_epoch),
        (config.electra_fork_version, config.electra_fork_epoch),
        (config.fulu_fork_version, config.fulu_fork_epoch),
        (config.wonderboom_fork_version, fork_epoch),
    ];
    let link = |previous: &mut Version, (current_version, epoch)| {
        Some(Fork {
            previous_version: std::mem::replace(previous, current_version),
            current_version,
            epoch,
        })
    };
    let linked = forks.into_iter().scan(config.genesis_fork_version, link);
    data(
        linked
            .filter(|fork| fork.epoch != Epoch::FAR_FUTURE)
            .collect::<Vec<_>>(),
    )
}

/// `GET /eth/v1/config/deposit_contract`
pub(super) async fn deposit_contract<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let config = &node.testnet.config;
    data(json!({
        "chain_id": config.deposit_chain_id.to_string(),
        "address": config.deposit_contract_address,
    }))
}
