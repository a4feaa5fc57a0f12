//! States, whole and in part.

use api::server::{ApiError, ApiResult};
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use serde_json::json;
use types::{BeaconState, Epoch, ForkName, Preset, Slot, ValidatorIndex, sync_subcommittee_size};

use super::encoding::{Params, ResponseMetadata};
use super::history::sync_period_start;
use super::{ChainState, Shared};

/// `GET /eth/v1/beacon/states/{state}/root`
pub(super) async fn root<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.with_state(id, |state, metadata| {
        metadata.json(json!({"root": state.clone().root()?}))
    })
    .await
}

/// `GET /eth/v1/beacon/states/{state}/fork`
pub(super) async fn fork<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.with_state(id, |state, metadata| metadata.json(state.fork))
        .await
}

/// `GET /eth/v1/beacon/states/{state}/finality_checkpoints`
pub(super) async fn finality_checkpoints<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
) -> ApiResult {
    node.with_state(id, |state, metadata| {
        metadata.json(json!({
            "previous_justified": state.previous_justified_checkpoint,
            "current_justified": state.current_justified_checkpoint,
            "finalized": state.finalized_checkpoint,
        }))
    })
    .await
}

#[derive(serde::Serialize)]
struct Committee {
    #[serde(with = "serde_utils::quoted_u64")]
    index: u64,
    slot: Slot,
    validators: Vec<ValidatorIndex>,
}

/// `GET /eth/v1/beacon/states/{state}/committees`
///
/// After the fork there are no beacon committees.
pub(super) async fn committees<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
) -> ApiResult {
    let epoch = params.optional::<Epoch>("epoch")?;
    let index = params.optional::<u64>("index")?;
    let slot = params.optional::<Slot>("slot")?;
    let epoch = epoch.or(slot.map(Slot::epoch::<P>));
    let answer = move |state: &ChainState<P>, metadata: ResponseMetadata| {
        let epoch = epoch.unwrap_or(state.get_current_epoch());
        if let Some(slot) = slot.filter(|slot| slot.epoch::<P>() != epoch) {
            return Err(ApiError::bad_request(format!(
                "slot {slot} is not in epoch {epoch}"
            )));
        }
        let exist = state.config().fork_name_at(epoch) == ForkName::Fulu;
        let committees = exist
            .then(|| state.committees(epoch))
            .transpose()
            .map_err(ApiError::bad_request)?;
        let all = committees.iter().flat_map(|committees| committees.iter());
        let wanted = all.filter(|(at, number, _)| {
            slot.is_none_or(|it| it == *at) && index.is_none_or(|it| it == *number)
        });
        let describe = |(slot, index, members): (_, _, &[usize])| Committee {
            index,
            slot,
            validators: members.iter().map(|it| (*it).into()).collect(),
        };
        metadata.json(wanted.map(describe).collect::<Vec<_>>())
    };
    match epoch.filter(|epoch| node.testnet.config.fork_name_at(*epoch) == ForkName::Fulu) {
        Some(epoch) => {
            node.with_state_knowing(id, epoch, |own| own.saturating_sub(1), answer)
                .await
        }
        None => node.with_whole_state(id, answer).await,
    }
}

/// `GET /eth/v1/beacon/states/{state}/sync_committees`
pub(super) async fn sync_committees<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
) -> ApiResult {
    let epoch = params.optional("epoch")?;
    let answer = move |state: &ChainState<P>, metadata: ResponseMetadata| {
        let members = state
            .sync_committee(epoch.unwrap_or(state.get_current_epoch()))
            .map_err(ApiError::bad_request)?;
        let subcommittees: Vec<_> = members.chunks(sync_subcommittee_size::<P>()).collect();
        metadata.json(json!({"validators": members, "validator_aggregates": subcommittees}))
    };
    match epoch {
        Some(epoch) => {
            node.with_state_knowing(id, epoch, sync_period_start::<P>, answer)
                .await
        }
        None => node.with_state(id, answer).await,
    }
}

/// `GET /eth/v1/beacon/states/{state}/randao`
pub(super) async fn randao<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
) -> ApiResult {
    let epoch = params.optional("epoch")?;
    let answer = move |state: &ChainState<P>, metadata: ResponseMetadata| {
        let epoch: Epoch = epoch.unwrap_or(state.get_current_epoch());
        let now = state.get_current_epoch();
        if epoch > now {
            return Err(ApiError::bad_request(format!(
                "the state in epoch {now} has no mix for epoch {epoch}"
            )));
        }
        metadata.json(json!({"randao": state.get_randao_mix(epoch)?}))
    };
    let oldest_known = |own: Epoch| own.saturating_sub(P::EPOCHS_PER_HISTORICAL_VECTOR - 1);
    match epoch {
        Some(epoch) => {
            node.with_state_knowing(id, epoch, oldest_known, answer)
                .await
        }
        None => node.with_state(id, answer).await,
    }
}

/// `GET /eth/v1/beacon/states/{state}/{list}`
///
/// The state's list fields that the API serves by name.
pub(super) async fn list<P: Preset>(
    State(node): Shared<P>,
    Path((id, name)): Path<(String, String)>,
    request: HeaderMap,
) -> ApiResult {
    node.with_whole_state(id, move |state, metadata| {
        let envelope = metadata.versioned(state.fork_name());
        match name.as_str() {
            "pending_deposits" => envelope.negotiate(&request, &state.pending_deposits),
            "pending_partial_withdrawals" => {
                envelope.negotiate(&request, &state.pending_partial_withdrawals)
            }
            "pending_consolidations" => envelope.negotiate(&request, &state.pending_consolidations),
            "proposer_lookahead" => envelope.negotiate(&request, &state.proposer_lookahead),
            _ => Err(ApiError::not_found("there is no such route")),
        }
    })
    .await
}

/// `GET /eth/v2/debug/beacon/states/{state}`
pub(super) async fn whole<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    node.with_whole_state(id, move |state, metadata| {
        metadata
            .versioned(state.fork_name())
            .negotiate(&request, state as &BeaconState<P>)
    })
    .await
}
