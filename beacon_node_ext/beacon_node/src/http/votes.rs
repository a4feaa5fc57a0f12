//! Slot-level finality, and what gateways and validator clients need to draw the trees.

use api::server::{ApiError, ApiResult, data, parse};
use api::{SSZ, SlotSummary};
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use ssz::Encode;
use types::*;

use super::Shared;
use crate::chain::View;

pub(super) async fn finality<P: Preset>(State(node): Shared<P>) -> ApiResult {
    data(node.view().finality)
}

pub(super) async fn slot_summary<P: Preset>(State(node): Shared<P>, Path(slot): Path<String>) -> ApiResult {
    let slot = parse("slot", &slot)?;
    if slot > node.clock.now() {
        return Err(ApiError::not_found(format!("slot {slot} has not begun")));
    }
    data(node.read(move |view| summarize(view, slot)).await??)
}

fn summarize<P: Preset>(view: &View<P>, slot: Slot) -> anyhow::Result<SlotSummary> {
    let latest = view.latest_block(slot)?;
    let block_root = (latest.slot == slot).then_some(latest.root);
    let block = block_root.map(|root| view.store().block(root)).transpose()?.flatten();
    let body = block.and_then(|block| block.message.body.wonderboom).unwrap_or_default();
    // Empty slots include no vote and move no checkpoint, so the latest block's state will do.
    let (state, before) = (view.state_after(latest.root)?, slot.saturating_sub(1));
    let votes = state.votes()?;
    Ok(SlotSummary {
        slot,
        block_root,
        included_stake: votes.votes_at(before).map_or(Ok(0), |record| state.stake_of(&record.included))?,
        active_stake: state.stake_of(state.active_at(before.min(state.slot).epoch::<P>())?)?,
        justified_slot: votes.justified().slot,
        finalized_slot: votes.finalized_slot_checkpoint.slot,
        vote_aggregates: body.vote_aggregates.len() as u64,
        vote_bytes: body.bitmap_bytes() as u64,
    })
}

pub(super) async fn known_votes<P: Preset>(State(node): Shared<P>, Path(slot): Path<String>) -> ApiResult {
    data(node.view().known_votes(parse("slot", &slot)?))
}

pub(super) async fn tree_basis<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let (dependent_root, basis) = node.chain.call(move |chain| chain.tree_basis(epoch)).await??;
    let tag = format!("\"{epoch}-{dependent_root}\"");
    if request.get(IF_NONE_MATCH).is_some_and(|known| *known == tag) {
        return Ok(StatusCode::NOT_MODIFIED.into_response());
    }
    Ok(([(ETAG, tag)], [(CONTENT_TYPE, SSZ)], environment::compute(move || basis.to_bytes()).await)
        .into_response())
}

pub(super) async fn pubkeys<P: Preset>(State(node): Shared<P>, Path(first): Path<String>) -> ApiResult {
    let (first, state) = (parse("validator index", &first)?, node.view().head_state.clone());
    let concatenate = move || {
        state
            .validators
            .iter_from(first)
            .into_iter()
            .flatten()
            .flat_map(|validator| validator.pubkey.0)
            .collect::<Vec<u8>>()
    };
    Ok(([(CONTENT_TYPE, SSZ)], environment::compute(concatenate).await).into_response())
}

pub(super) async fn regions<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let regional = node.view().head_state.regional().cloned();
    let regions =
        regional.ok_or(ApiError::not_found("this network does not set WONDERBOOM_REGIONS"))?.regions;
    Ok(([(CONTENT_TYPE, SSZ)], environment::compute(move || regions.as_ssz_bytes()).await).into_response())
}
