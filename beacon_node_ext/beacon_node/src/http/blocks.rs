//! Blocks and their headers.

use std::sync::Arc;

use api::SSZ;
use api::server::{ApiError, ApiResult, parse, parse_json, parse_ssz};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use serde_json::{Value, json};
use types::*;

use super::ids::FoundBlock;
use super::{Params, Shared, values, versioned, with_finality};
use crate::chain::{ImportError, View};

fn header_json<P: Preset>(found: &FoundBlock<P>) -> Value {
    let header =
        SignedBeaconBlockHeader { message: found.block.message.header(), signature: found.block.signature };
    json!({"root": found.root, "canonical": found.canonical, "header": header})
}

pub(super) async fn header<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.read(move |view| {
        view.find_block(&id).and_then(|found| with_finality(found.finalized, header_json(&found)))
    })
    .await?
}

pub(super) async fn headers<P: Preset>(State(node): Shared<P>, Query(params): Params) -> ApiResult {
    let slot = values(&params, "slot").next().map(|text| parse("slot", text)).transpose()?;
    let parent = values(&params, "parent_root").next().map(|text| parse("parent root", text)).transpose()?;
    let found = node.read(move |view| matching_blocks(view, slot, parent)).await??;
    let finalized = !found.is_empty() && found.iter().all(|block| block.finalized);
    with_finality(finalized, found.iter().map(header_json).collect::<Vec<_>>())
}

/// The blocks of any branch with this slot and parent; with neither, the head.
fn matching_blocks<P: Preset>(
    view: &View<P>,
    slot: Option<Slot>,
    parent: Option<Root>,
) -> ApiResult<Vec<FoundBlock<P>>> {
    let first_slot = match (slot, parent) {
        (Some(slot), _) => Some(slot),
        (None, Some(parent)) => view.store().slot_of(parent)?.map(|slot| slot.saturating_add(1)),
        (None, None) => return Ok(vec![view.find_block("head")?]),
    };
    let canonical = first_slot.map(|first| view.canonical_from(first, 1)).transpose()?.unwrap_or_default();
    let is_match = |block_slot, block_parent| {
        slot.is_none_or(|slot| slot == block_slot) && parent.is_none_or(|parent| parent == block_parent)
    };
    let recent =
        view.unfinalized().iter().filter(|block| is_match(block.slot, block.parent)).map(|block| block.root);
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

pub(super) async fn root<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    let found = node.read(move |view| view.find_block(&id)).await??;
    with_finality(found.finalized, json!({"root": found.root}))
}

pub(super) async fn block<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    let found = node.read(move |view| view.find_block(&id)).await??;
    versioned(&request, found.block.message.body.fork_name(), found.finalized, &found.block)
}

/// Takes a bare signed block: without blobs there are no block contents to wrap it in.
pub(super) async fn publish<P: Preset>(
    State(node): Shared<P>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult<()> {
    let is_ssz = request.get(CONTENT_TYPE).is_some_and(|value| value == SSZ);
    match node.publish_block(Arc::new(if is_ssz { parse_ssz(&body) } else { parse_json(&body) }?)).await {
        Ok(()) | Err(ImportError::Known) => Ok(()),
        Err(ImportError::Internal(error)) => Err(error.into()),
        Err(reason) => Err(ApiError::bad_request(format!("the block is refused: {reason}"))),
    }
}
