//! Blocks, their headers, and the tree that they form.

use api::server::{ApiResult, data};
use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use types::{Checkpoint, Preset, Root, SignedBeaconBlockHeader, Slot, SlotCheckpoint};

use super::Shared;
use super::blinded_block::SignedBlindedBeaconBlock;
use super::encoding::{Params, ResponseMetadata};
use super::ids::FoundBlock;
use crate::chain::BeaconChainView;

fn header_json<P: Preset>(found: &FoundBlock<P>) -> Value {
    let header = SignedBeaconBlockHeader {
        message: found.block.message.header(),
        signature: found.block.signature,
    };
    json!({"root": found.root, "canonical": found.canonical, "header": header})
}

/// `GET /eth/v1/beacon/headers/{block}`
pub(super) async fn header<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.read(move |view| {
        view.find_block(&id)
            .and_then(|found| found.metadata.json(header_json(&found)))
    })
    .await?
}

/// `GET /eth/v1/beacon/headers`
pub(super) async fn headers<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult {
    let slot = params.optional("slot")?;
    let parent = params.optional("parent_root")?;
    node.read(move |view| {
        let found = matching_blocks(view, slot, parent)?;
        let metadata = ResponseMetadata {
            execution_optimistic: found
                .iter()
                .any(|block| block.metadata.execution_optimistic),
            finalized: !found.is_empty() && found.iter().all(|block| block.metadata.finalized),
        };
        metadata.json(found.iter().map(header_json).collect::<Vec<_>>())
    })
    .await?
}

/// The blocks of any branch with this slot and parent; with neither, the head.
fn matching_blocks<P: Preset>(
    view: &BeaconChainView<P>,
    slot: Option<Slot>,
    parent: Option<Root>,
) -> ApiResult<Vec<FoundBlock<P>>> {
    let first_slot = match (slot, parent) {
        (Some(slot), _) => Some(slot),
        (None, Some(parent)) => view
            .store()
            .slot_of(parent)?
            .map(|slot| slot.saturating_add(1)),
        (None, None) => return Ok(vec![view.find_block("head")?]),
    };
    let canonical = first_slot
        .map(|first| view.canonical_from(first, 1))
        .transpose()?
        .unwrap_or_default();
    let is_match = |block_slot, block_parent| {
        slot.is_none_or(|slot| slot == block_slot)
            && parent.is_none_or(|parent| parent == block_parent)
    };
    let recent = view
        .tree
        .iter()
        .filter(|block| is_match(block.slot, block.parent))
        .map(|block| block.root);
    let mut found: Vec<FoundBlock<P>> = Vec::new();
    for root in canonical.iter().map(|block| block.root).chain(recent) {
        if found.iter().all(|other| other.root != root) {
            found.extend(
                view.block_by_root(root)?
                    .filter(|it| is_match(it.block.message.slot, it.block.message.parent_root)),
            );
        }
    }
    Ok(found)
}

/// `GET /eth/v1/beacon/blocks/{block}/root`
pub(super) async fn root<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    let found = node.read(move |view| view.find_block(&id)).await??;
    found.metadata.json(json!({"root": found.root}))
}

/// `GET /eth/v2/beacon/blocks/{block}`
pub(super) async fn block<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    node.read(move |view| {
        let FoundBlock {
            block, metadata, ..
        } = view.find_block(&id)?;
        metadata
            .versioned(block.message.body.fork_name())
            .negotiate(&request, &block)
    })
    .await?
}

/// `GET /eth/v2/beacon/blocks/{block}/attestations`
pub(super) async fn attestations<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
) -> ApiResult {
    node.read(move |view| {
        let FoundBlock {
            block, metadata, ..
        } = view.find_block(&id)?;
        metadata
            .versioned(block.message.body.fork_name())
            .json(&block.message.body.attestations)
    })
    .await?
}

/// `GET /eth/v1/beacon/blobs/{block}`
///
/// The list is always empty, since a block with blobs is never imported.
pub(super) async fn blobs<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    params.check_all::<Root>("versioned_hashes")?;
    node.read(move |view| view.find_block(&id))
        .await??
        .metadata
        .envelope()
        .negotiate(&request, &Vec::<u8>::new())
}

/// `GET /eth/v1/beacon/blob_sidecars/{block}` and
/// `GET /eth/v1/debug/beacon/data_column_sidecars/{block}`
///
/// Like the list of blobs, these are always empty.
pub(super) async fn sidecars<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    params.check_all::<u64>("indices")?;
    let found = node.read(move |view| view.find_block(&id)).await??;
    found
        .metadata
        .versioned(found.block.message.body.fork_name())
        .negotiate(&request, &Vec::<u8>::new())
}

/// `GET /eth/v1/beacon/blinded_blocks/{block}`
pub(super) async fn blinded<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    node.read(move |view| {
        let found = view.find_block(&id)?;
        found
            .metadata
            .versioned(found.block.message.body.fork_name())
            .negotiate(&request, &SignedBlindedBeaconBlock::from(found.block))
    })
    .await?
}

/// `GET /eth/v2/debug/beacon/heads`
pub(super) async fn heads<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let view = node.view();
    let parents: std::collections::HashSet<_> =
        view.tree.iter().map(|block| block.parent).collect();
    let leaves = view
        .tree
        .iter()
        .filter(|block| !parents.contains(&block.root));
    let heads = leaves.map(|it| {
        json!({
            "root": it.root,
            "slot": it.slot,
            "execution_optimistic": view.is_optimistic(it.root),
        })
    });
    data(heads.collect::<Vec<_>>())
}

/// `GET /eth/v1/debug/fork_choice`
pub(super) async fn fork_choice<P: Preset>(State(node): Shared<P>) -> ApiResult {
    node.read(move |view| {
        let weights = view.weights();
        let mut blocks: Vec<_> = view.tree.iter().collect();
        blocks.sort_by_key(|block| block.checkpoint());
        let describe = |block: &&fork_choice::BlockSummary| {
            let payload = view
                .store()
                .block(block.root)?
                .map(|it| it.message.body.execution_payload.block_hash);
            Ok(json!({
                "slot": block.slot,
                "block_root": block.root,
                "parent_root": block.parent,
                "justified_epoch": block.justified.slot.epoch::<P>(),
                "finalized_epoch": block.finalized.slot.epoch::<P>(),
                "weight": weights.get(&block.root).unwrap_or(&0).to_string(),
                "validity": if view.is_optimistic(block.root) { "optimistic" } else { "valid" },
                "execution_block_hash": payload.unwrap_or_default(),
                "extra_data": {"justified": block.justified, "finalized": block.finalized},
            }))
        };
        let in_epoch = |checkpoint: SlotCheckpoint| {
            let epoch = checkpoint.slot.epoch::<P>();
            Checkpoint {
                epoch,
                root: view
                    .latest_block(epoch.saturating_start_slot::<P>())
                    .unwrap_or(checkpoint)
                    .root,
            }
        };
        let answer = json!({
            "justified_checkpoint": in_epoch(view.finality.justified),
            "finalized_checkpoint": in_epoch(view.finality.finalized),
            "fork_choice_nodes": blocks.iter().map(describe).collect::<ApiResult<Vec<_>>>()?,
            "extra_data": view.finality,
        });
        Ok(Json(answer).into_response())
    })
    .await?
}
