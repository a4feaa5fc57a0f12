//! Validators' duties and liveness.

use api::server::{ApiError, ApiResult, data, parse, parse_json};
use api::{AttesterDuty, Duties, ProposerDuty, SyncDuty};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::json;
use types::{BitSet, Epoch, ForkName, Preset, Slot, ValidatorIndex};

use super::encoding::check_length;
use super::history::sync_period_start;
use super::{ChainState, Shared, classify};
use crate::Node;
use crate::chain::BeaconChainView;

/// How many more indices than the registry has a request for liveness may name.
const SPARE_INDICES: usize = 1 << 16;

impl<P: Preset> Node<P> {
    /// Fails while the node is syncing.
    pub(super) fn check_synced(&self) -> ApiResult<()> {
        if self.is_syncing() {
            Err(ApiError::unavailable("the node is syncing"))
        } else {
            Ok(())
        }
    }

    /// Fails if the node has seen that its head is stale. Block production skips this check:
    /// proposers can fake the signs, and an honest block clears them.
    pub(super) fn check_head_is_current(&self) -> ApiResult<()> {
        if self.is_behind() {
            return Err(ApiError::unavailable(
                "the node is syncing: it lacks the blocks that proposers build on",
            ));
        }
        Ok(())
    }

    /// Parses an epoch, which must not be after the next. That bounds the state advance that a
    /// request can cause.
    pub(super) fn duty_epoch(&self, text: &str) -> ApiResult<Epoch> {
        let epoch: Epoch = parse("epoch", text)?;
        self.check_synced_to(epoch)?;
        let now = self.clock.now().epoch::<P>();
        if epoch > now.saturating_add(1) {
            return Err(ApiError::bad_request(format!(
                "epoch {epoch} is more than one after the current epoch, {now}"
            )));
        }
        Ok(epoch)
    }

    /// Fails while the node is syncing, unless all of `epoch` is finalized.
    fn check_synced_to(&self, epoch: Epoch) -> ApiResult<()> {
        if epoch < self.view().finality.finalized.slot.epoch::<P>() {
            return Ok(());
        }
        self.check_synced()
    }

    /// Whether `epoch` is too old for validators to act in. Requests about it queue with the others
    /// for history, and leave the cached state advances alone.
    pub(super) fn is_history(&self, epoch: Epoch) -> bool {
        epoch < self.clock.now().epoch::<P>().saturating_sub(1)
    }

    /// Runs `answer` on a canonical state in `epoch`, in the queue for history.
    pub(super) async fn with_past_state(
        &self,
        epoch: Epoch,
        answer: impl FnOnce(&BeaconChainView<P>, &ChainState<P>) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        self.read(move |view| {
            let state = view.state_in(epoch, &view.head_state);
            answer(view, &*state.map_err(out_of_range)?)
        })
        .await?
    }

    /// Runs `answer` on a state that determines the proposers and the committees of `epoch`.
    async fn with_duty_state(
        &self,
        epoch: Epoch,
        answer: impl FnOnce(&BeaconChainView<P>, &ChainState<P>) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        if self.is_history(epoch) {
            return self.with_past_state(epoch, answer).await;
        }
        // The state and the dependent root must come from one view.
        let view = self.view();
        let for_state = view.clone();
        let state = self
            .run_duty_job(move |_| for_state.state_for_duties(epoch))
            .await
            .map_err(|error| out_of_range(classify(error)))?;
        self.read_head(move |_| answer(&view, &state)).await?
    }

    /// Accepts the current slot at once, and waits for the next slot to begin. Refuses any other.
    pub(super) async fn await_duty_slot(&self, slot: Slot) -> ApiResult<()> {
        self.check_synced()?;
        // The head cannot advance, so the validator client should fail over to its next node.
        if self.is_engine_offline() {
            return Err(ApiError::unavailable("the execution client is offline"));
        }
        let now = self.clock.now();
        if slot < now || slot > now.saturating_add(1) {
            return Err(ApiError::bad_request(format!(
                "slot {slot} has no duties now, in slot {now}"
            )));
        }
        self.clock.sleep_until(slot, 0).await;
        Ok(())
    }

    pub(super) fn expect_fork(&self, slot: Slot, expected: ForkName) -> ApiResult<()> {
        match self.testnet.fork_name_at_slot(slot) {
            actual if actual == expected => Ok(()),
            ForkName::Fulu => Err(ApiError::bad_request(format!(
                "slot {slot} is before the fork, and has no votes and no tree"
            ))),
            _ => Err(ApiError::bad_request(format!(
                "slot {slot} is after the fork, and has no attestations"
            ))),
        }
    }
}

/// The routes for duties have no 404, so an epoch before the node's history is a bad request.
fn out_of_range(error: ApiError) -> ApiError {
    match error {
        ApiError(StatusCode::NOT_FOUND, message) => ApiError::bad_request(message),
        other => other,
    }
}

impl<P: Preset> BeaconChainView<P> {
    /// Wraps the duties that `state` gave in a response, whose dependent root is the last block
    /// before `decided_by`.
    fn duties(
        &self,
        state: &ChainState<P>,
        decided_by: Epoch,
        data: Vec<impl Serialize>,
    ) -> ApiResult {
        // The state remembers blocks from before the checkpoint that this node started from.
        let dependent_root = state
            .get_block_root_at_slot(decided_by.saturating_start_slot::<P>().saturating_sub(1))
            .unwrap_or_else(|_| self.block_before(decided_by));
        let execution_optimistic = self.is_head_optimistic();
        Ok(Json(Duties {
            dependent_root,
            execution_optimistic,
            data,
        })
        .into_response())
    }
}

/// Parses the requested validator indices, without those past the registry's end.
fn wanted<P: Preset>(body: &[u8], state: &ChainState<P>) -> ApiResult<BitSet> {
    let indices = parse_json::<Vec<ValidatorIndex>>(body)?
        .into_iter()
        .map(ValidatorIndex::as_usize);
    Ok(BitSet::from_members(
        0,
        indices.filter(|index| *index < state.validators.len()),
    ))
}

/// `GET /eth/v1/validator/duties/proposer/{epoch}` and
/// `GET /eth/v2/validator/duties/proposer/{epoch}`
///
/// The two versions of the route differ in how many epochs back their dependent root lies.
pub(super) async fn proposers<P: Preset, const LOOKAHEAD: u64>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let decided_by = epoch.saturating_sub(LOOKAHEAD);
    if node.is_history(epoch) {
        let answer = move |view: &BeaconChainView<P>, state: &ChainState<P>| {
            view.duties(state, decided_by, proposer_duties(state, epoch)?)
        };
        return node.with_past_state(epoch, answer).await;
    }
    // All of it is one duty job, so that readers of the head cannot delay a proposal.
    let answer = node.run_duty_job(move |view| {
        let state = view.state_for_duties(epoch)?;
        Ok(view.duties(&state, decided_by, proposer_duties(&state, epoch)?))
    });
    answer
        .await
        .map_err(|error| out_of_range(classify(error)))?
}

fn proposer_duties<P: Preset>(
    state: &ChainState<P>,
    epoch: Epoch,
) -> anyhow::Result<Vec<ProposerDuty>> {
    let first = epoch.saturating_start_slot::<P>();
    let duty = |slot| {
        let validator_index = state.proposer_at(slot)?;
        Ok(ProposerDuty {
            pubkey: state.validator(validator_index)?.pubkey,
            validator_index,
            slot,
        })
    };
    (0..P::SLOTS_PER_EPOCH)
        .map(|offset| duty(first.saturating_add(offset)))
        .collect()
}

/// `POST /eth/v1/validator/duties/attester/{epoch}`
///
/// After the fork there are no attester duties.
pub(super) async fn attesters<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let find = move |state: &ChainState<P>| -> ApiResult<_> {
        let wanted = wanted(&body, state)?;
        let mut duties = Vec::new();
        if state.config().fork_name_at(epoch) != ForkName::Fulu {
            return Ok(duties);
        }
        let committees = state.committees(epoch)?;
        for (slot, committee_index, members) in committees.iter() {
            for (index, position) in members
                .iter()
                .zip(0..)
                .filter(|(index, _)| wanted.contains(**index))
            {
                duties.push(AttesterDuty {
                    pubkey: state.validator((*index).into())?.pubkey,
                    validator_index: (*index).into(),
                    committee_index,
                    committee_length: members.len() as u64,
                    committees_at_slot: committees.get_committee_count_per_slot(),
                    validator_committee_index: position,
                    slot,
                });
            }
        }
        Ok(duties)
    };
    node.with_duty_state(epoch, move |view, state| {
        view.duties(state, epoch.saturating_sub(1), find(state)?)
    })
    .await
}

/// `POST /eth/v1/validator/duties/sync/{epoch}`
pub(super) async fn sync_committee<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    let epoch: Epoch = parse("epoch", &epoch)?;
    node.check_synced_to(epoch)?;
    let answer = move |view: &BeaconChainView<P>, state: &ChainState<P>| -> ApiResult {
        let wanted = wanted(&body, state)?;
        let mut duties = std::collections::BTreeMap::new();
        let members = state.sync_committee(epoch).map_err(ApiError::bad_request)?;
        for (validator_index, position) in members
            .into_iter()
            .zip(0..)
            .filter(|(index, _)| wanted.contains(index.as_usize()))
        {
            let duty = SyncDuty {
                pubkey: state.validator(validator_index)?.pubkey,
                validator_index,
                validator_sync_committee_indices: Vec::new(),
            };
            duties
                .entry(validator_index)
                .or_insert(duty)
                .validator_sync_committee_indices
                .push(position);
        }
        let duties = Vec::from_iter(duties.into_values());
        let body = json!({"execution_optimistic": view.is_head_optimistic(), "data": duties});
        Ok(Json(body).into_response())
    };
    // A state knows its own period's committee and the next one's.
    let head = node.view().head_state.clone();
    let now = node.clock.now().epoch::<P>();
    let period_start = sync_period_start::<P>(now);
    if epoch < period_start {
        return node.with_past_state(epoch, answer).await;
    }
    let state = if head.get_current_epoch() >= period_start {
        head
    } else {
        node.run_duty_job(move |view| view.state_between(period_start, now))
            .await
            .map_err(classify)?
            .into()
    };
    node.read_head(move |view| answer(view, &state)).await?
}

#[derive(Serialize)]
struct Liveness {
    index: ValidatorIndex,
    is_live: bool,
}

/// `POST /eth/v1/validator/liveness/{epoch}`
///
/// A validator is live if the chain has its attestation or vote for the epoch, or gossip has
/// brought its attestation.
pub(super) async fn liveness<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let mut live = node.list_pools(move |pools| pools.attesters(epoch)).await?;
    let most_indices = node.view().head_state.validators.len() + SPARE_INDICES;
    let mut answer = move |state: &ChainState<P>| -> ApiResult {
        let indices = parse_json::<Vec<ValidatorIndex>>(&body)?;
        check_length(&indices, most_indices)?;
        if let Some(votes) = &state.wonderboom {
            for record in &votes.slot_votes {
                if record.slot.epoch::<P>() == epoch {
                    live.union_with(&record.included);
                }
            }
        }
        let flags = state.participation(epoch).ok();
        let liveness_of = |index: ValidatorIndex| {
            let has_flags = flags
                .and_then(|flags| flags.get(index.as_usize()))
                .is_some_and(|flags| *flags != 0);
            Liveness {
                index,
                is_live: has_flags || live.contains(index.as_usize()),
            }
        };
        data(indices.into_iter().map(liveness_of).collect::<Vec<_>>())
    };
    if !node.is_history(epoch) {
        return node.read_head(move |view| answer(&view.head_state)).await?;
    }
    node.read(move |view| {
        // An epoch's attestations and votes can be included until the end of the next.
        let last = view.last_block_up_to(epoch.saturating_add(1), &view.head_state)?;
        answer(&*view.stored_state(last)?)
    })
    .await?
    .map_err(out_of_range)
}
