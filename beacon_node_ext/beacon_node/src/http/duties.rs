//! The routes that a validator client signs from.

use api::server::{ApiError, ApiResult, data, parse};
use api::{CONSENSUS_VERSION, SSZ};
use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde_json::json;
use ssz::Encode;
use state_processing::BlockError;
use types::*;

use super::{Params, Shared, prefers_ssz, values};
use crate::Node;

const WEI_PER_GWEI: u128 = 1_000_000_000;

impl<P: Preset> Node<P> {
    fn check_synced(&self) -> ApiResult<()> {
        if self.is_syncing() { Err(ApiError::unavailable("the node is syncing")) } else { Ok(()) }
    }

    /// An epoch whose duties are known, and near enough to the present to be worth the chain's time.
    pub(super) fn duty_epoch(&self, text: &str) -> ApiResult<Epoch> {
        self.check_synced()?;
        let (epoch, now): (Epoch, _) = (parse("epoch", text)?, self.clock.now().epoch::<P>());
        if epoch < now.saturating_sub(1) || epoch > now.saturating_add(1) {
            return Err(ApiError::bad_request(format!(
                "epoch {epoch} is not within one of the current epoch, {now}"
            )));
        }
        Ok(epoch)
    }

    /// The current slot, or the next one once it has begun.
    async fn duty_slot(&self, text: &str) -> ApiResult<Slot> {
        self.check_synced()?;
        let (slot, now): (Slot, _) = (parse("slot", text)?, self.clock.now());
        if slot < now.max(Slot(1)) || slot > now.saturating_add(1) {
            return Err(ApiError::bad_request(format!("slot {slot} has no duties now, in slot {now}")));
        }
        self.clock.sleep_until(slot, 0).await;
        Ok(slot)
    }
}

pub(super) async fn proposers<P: Preset>(State(node): Shared<P>, Path(epoch): Path<String>) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let duties = node.chain.call(move |chain| chain.proposer_duties(epoch)).await??;
    let dependent_root = node.view().block_before(epoch)?;
    Ok(Json(json!({"dependent_root": dependent_root, "execution_optimistic": false, "data": duties}))
        .into_response())
}

pub(super) async fn vote_data<P: Preset>(State(node): Shared<P>, Path(slot): Path<String>) -> ApiResult {
    let (slot, mut view) = (node.duty_slot(&slot).await?, node.view.clone());
    let block_is_in = async { view.wait_for(|view| view.head().slot >= slot).await.is_ok() };
    _ = tokio::time::timeout(node.clock.until(slot, node.clock.vote_deadline_ms()), block_is_in).await;
    data(node.chain.call(move |chain| chain.vote_data(slot)).await??)
}

/// Gives a bare block: without blobs there are no block contents to wrap it in.
pub(super) async fn produce_block<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
    Query(params): Params,
    request: HeaderMap,
) -> ApiResult {
    let reveal = parse("RANDAO reveal", values(&params, "randao_reveal").next().unwrap_or_default())?;
    let graffiti =
        values(&params, "graffiti").next().map_or(Ok(Root::ZERO), |text| parse("graffiti", text))?;
    let slot = node.duty_slot(&slot).await?;
    let produced = node.chain.call(move |chain| chain.produce_block(slot, reveal, graffiti)).await?;
    let (block, reward) = produced.map_err(|error| {
        if error.is::<BlockError>() { ApiError::bad_request(error) } else { error.into() }
    })?;

    let (fork, value) = (block.body.fork_name(), (u128::from(reward) * WEI_PER_GWEI).to_string());
    let headers = [
        (CONSENSUS_VERSION, fork.to_string()),
        ("eth-execution-payload-blinded", "false".into()),
        ("eth-execution-payload-value", "0".into()),
        ("eth-consensus-block-value", value.clone()),
    ];
    if prefers_ssz(&request) {
        return Ok((headers, [(CONTENT_TYPE, SSZ)], block.as_ssz_bytes()).into_response());
    }
    let body = json!({
        "version": fork,
        "execution_payload_blinded": false,
        "execution_payload_value": "0",
        "consensus_block_value": value,
        "data": block,
    });
    Ok((headers, Json(body)).into_response())
}
