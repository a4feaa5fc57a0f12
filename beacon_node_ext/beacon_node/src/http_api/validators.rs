//! Validators and their balances.

use std::collections::BTreeSet;

use api::ValidatorIdentity;
use api::server::{ApiError, ApiResult};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use serde::{Deserialize, Serialize};
use types::{Epoch, Gwei, Preset, Validator, ValidatorIndex};

use super::encoding::{Params, ResponseMetadata, json_or_default};
use super::ids::find_validator;
use super::{ChainState, Shared};
use crate::Node;

/// The most ids that a validator client asks for at once. A longer list queues with the requests
/// for all validators.
const SHORT_LIST: usize = 1 << 15;

/// The validator statuses. A filter may also name the part before the underscore.
const STATUSES: [&str; 9] = [
    "pending_initialized",
    "pending_queued",
    "active_ongoing",
    "active_exiting",
    "active_slashed",
    "exited_unslashed",
    "exited_slashed",
    "withdrawal_possible",
    "withdrawal_done",
];

#[derive(Default, Deserialize)]
pub(super) struct Filter {
    ids: Option<Vec<String>>,
    statuses: Option<Vec<String>>,
}

#[derive(Serialize, ssz_derive::Encode)]
struct Balance {
    index: ValidatorIndex,
    #[serde(with = "serde_utils::quoted_u64")]
    balance: Gwei,
}

#[derive(Serialize)]
struct Entry<'a> {
    #[serde(flatten)]
    balance: Balance,
    status: &'static str,
    validator: &'a Validator,
}

fn status(validator: &Validator, balance: Gwei, epoch: Epoch) -> &'static str {
    match validator {
        v if epoch < v.activation_epoch && v.activation_eligibility_epoch == Epoch::FAR_FUTURE => {
            "pending_initialized"
        }
        v if epoch < v.activation_epoch => "pending_queued",
        v if epoch < v.exit_epoch && v.slashed => "active_slashed",
        v if epoch < v.exit_epoch && v.has_initiated_exit() => "active_exiting",
        v if epoch < v.exit_epoch => "active_ongoing",
        v if epoch < v.withdrawable_epoch && v.slashed => "exited_slashed",
        v if epoch < v.withdrawable_epoch => "exited_unslashed",
        _ if balance > 0 => "withdrawal_possible",
        _ => "withdrawal_done",
    }
}

fn is_named(status: &str, name: &str) -> bool {
    status == name || status.split('_').next() == Some(name)
}

/// The statuses that `names` select, or all if it is empty. However many names there are, a
/// validator is then compared with at most nine.
fn wanted_statuses(names: &[String]) -> ApiResult<BTreeSet<&'static str>> {
    // Repeated names are skipped, and the first unknown one ends the loop.
    let mut seen = BTreeSet::new();
    let mut wanted = BTreeSet::new();
    for name in names.iter().filter(|name| seen.insert(*name)) {
        let named: Vec<_> = STATUSES
            .into_iter()
            .filter(|status| is_named(status, name))
            .collect();
        if named.is_empty() {
            return Err(ApiError::bad_request(format!(
                "'{name}' is not a validator status"
            )));
        }
        wanted.extend(named);
    }
    Ok(if names.is_empty() {
        STATUSES.into()
    } else {
        wanted
    })
}

/// The validators with these indices or keys, or all if none is given. Unknown ones are left out.
fn entries<'a, P: Preset>(state: &'a ChainState<P>, ids: &[String]) -> ApiResult<Vec<Entry<'a>>> {
    let entry = |index, validator, balance| Entry {
        balance: Balance { index, balance },
        status: status(validator, balance, state.get_current_epoch()),
        validator,
    };
    if ids.is_empty() {
        let all = state.validators.iter().zip(&state.balances).enumerate();
        return Ok(all
            .map(|(index, (validator, balance))| entry(index.into(), validator, *balance))
            .collect());
    }
    let mut indices = BTreeSet::new();
    for id in ids {
        indices.extend(find_validator(state, id)?);
    }
    Ok(indices
        .into_iter()
        .filter_map(|index| {
            Some(entry(
                index,
                state.validator(index).ok()?,
                state.balance(index).ok()?,
            ))
        })
        .collect())
}

impl<P: Preset> Node<P> {
    async fn with_entries(
        &self,
        id: String,
        ids: Vec<String>,
        answer: impl FnOnce(Vec<Entry<'_>>, ResponseMetadata) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        let is_short = (1..=SHORT_LIST).contains(&ids.len());
        let answer = move |state: &ChainState<P>, metadata| answer(entries(state, &ids)?, metadata);
        if is_short {
            self.with_state(id, answer).await
        } else {
            self.with_whole_state(id, answer).await
        }
    }

    async fn validators(&self, id: String, filter: Filter) -> ApiResult {
        let wanted = wanted_statuses(&filter.statuses.unwrap_or_default())?;
        self.with_entries(
            id,
            filter.ids.unwrap_or_default(),
            move |mut found, metadata| {
                found.retain(|entry| wanted.contains(entry.status));
                metadata.json(found)
            },
        )
        .await
    }

    /// One part of each validator's entry, in JSON or SSZ.
    async fn parts<T>(
        &self,
        id: String,
        ids: Vec<String>,
        request: HeaderMap,
        part: fn(Entry<'_>) -> T,
    ) -> ApiResult
    where
        T: Serialize + ssz::Encode + 'static,
    {
        self.with_entries(id, ids, move |found, metadata| {
            metadata
                .envelope()
                .negotiate(&request, &found.into_iter().map(part).collect::<Vec<_>>())
        })
        .await
    }
}

/// `GET /eth/v1/beacon/states/{state}/validators`
pub(super) async fn list<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
) -> ApiResult {
    let given = |name| Some(params.all(name).map(String::from).collect());
    node.validators(
        id,
        Filter {
            ids: given("id"),
            statuses: given("status"),
        },
    )
    .await
}

/// `POST /eth/v1/beacon/states/{state}/validators`
pub(super) async fn list_posted<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    body: Bytes,
) -> ApiResult {
    node.validators(id, json_or_default(&body)?).await
}

/// `GET /eth/v1/beacon/states/{state}/validators/{validator}`
pub(super) async fn one<P: Preset>(
    State(node): Shared<P>,
    Path((id, validator)): Path<(String, String)>,
) -> ApiResult {
    node.with_state(id, move |state, metadata| {
        match entries(state, std::slice::from_ref(&validator))?.pop() {
            Some(entry) => metadata.json(entry),
            None => Err(ApiError::not_found(format!(
                "there is no validator {validator}"
            ))),
        }
    })
    .await
}

/// `GET /eth/v1/beacon/states/{state}/validator_balances`
pub(super) async fn balances<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    node.parts(
        id,
        params.all("id").map(String::from).collect(),
        request,
        |entry| entry.balance,
    )
    .await
}

/// `POST /eth/v1/beacon/states/{state}/validator_balances`
pub(super) async fn balances_posted<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    node.parts(id, json_or_default(&body)?, request, |entry| entry.balance)
        .await
}

/// `POST /eth/v1/beacon/states/{state}/validator_identities`
pub(super) async fn identities<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    let identity = |entry: Entry<'_>| ValidatorIdentity {
        index: entry.balance.index,
        pubkey: entry.validator.pubkey,
        activation_epoch: entry.validator.activation_epoch,
    };
    node.parts(id, json_or_default(&body)?, request, identity)
        .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_of_statuses_comes_down_to_the_few_that_it_names() {
        let names = Vec::from_iter(
            ["exited", "pending_queued"]
                .repeat(10_000)
                .into_iter()
                .map(String::from),
        );
        assert_eq!(
            wanted_statuses(&names).unwrap(),
            ["exited_slashed", "exited_unslashed", "pending_queued"].into()
        );
        assert_eq!(wanted_statuses(&[]).unwrap().len(), 9);
    }
}
