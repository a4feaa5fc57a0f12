//! States, whole and in part.

use api::server::ApiResult;
use axum::extract::{Path, State};
use axum::http::HeaderMap;
use serde_json::json;
use types::{BeaconState, Preset};

use super::{Shared, versioned, with_finality};

pub(super) async fn root<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.with_state(id, |state, finalized| with_finality(finalized, json!({"root": state.clone().root()?})))
        .await
}

pub(super) async fn fork<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.with_state(id, |state, finalized| with_finality(finalized, state.fork)).await
}

pub(super) async fn finality_checkpoints<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
) -> ApiResult {
    node.with_state(id, |state, finalized| {
        let checkpoints = json!({
            "previous_justified": state.previous_justified_checkpoint,
            "current_justified": state.current_justified_checkpoint,
            "finalized": state.finalized_checkpoint,
        });
        with_finality(finalized, checkpoints)
    })
    .await
}

pub(super) async fn whole<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    node.with_state(id, move |state, finalized| {
        versioned(&request, state.fork_name(), finalized, state as &BeaconState<P>)
    })
    .await
}
