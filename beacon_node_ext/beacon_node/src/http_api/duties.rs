//! Validators' duties and liveness.

use api::server::{ApiError, ApiResult, data, parse, parse_json};
use api::{AttesterDuty, Duties, SyncDuty};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::json;
use types::{BitSet, Epoch, ForkName, Preset, Slot, ValidatorIndex};

use super::encoding::check_length;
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

    /// Parses an epoch, which must be within one of the current epoch. That bounds the state
    /// advance that a request can cause.
    pub(super) fn duty_epoch(&self, text: &str) -> ApiResult<Epoch> {
        self.check_synced()?;
        let epoch: Epoch = parse("epoch", text)?;
        let now = self.clock.now().epoch::<P>();
        if epoch < now.saturating_sub(1) || epoch > now.saturating_add(1) {
            return Err(ApiError::bad_request(format!(
                "epoch {epoch} is not within one of the current epoch, {now}"
            )));
        }
        Ok(epoch)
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

impl<P: Preset> BeaconChainView<P> {
    /// Wraps duties in a response whose dependent root is the last block before `decided_by`.
    fn duties(&self, decided_by: Epoch, data: Vec<impl Serialize>) -> ApiResult {
        let dependent_root = self.block_before(decided_by);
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
    node.view().duties(
        epoch.saturating_sub(LOOKAHEAD),
        node.run_duty_job(move |view| view.proposer_duties(epoch))
            .await
            .map_err(classify)?,
    )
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
    let state = node
        .run_duty_job(move |view| view.state_for_duties(epoch))
        .await
        .map_err(classify)?;
    let find = move || -> ApiResult<_> {
        let wanted = wanted(&body, &state)?;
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
    node.read_head(move |view| view.duties(epoch.saturating_sub(1), find()?))
        .await?
}

/// `POST /eth/v1/validator/duties/sync/{epoch}`
pub(super) async fn sync_committee<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    node.check_synced()?;
    let epoch: Epoch = parse("epoch", &epoch)?;
    let now = node.clock.now().epoch::<P>();
    // A state knows its own period's committee and the next one's.
    let period_start = Epoch(now.0 - now.0 % P::EPOCHS_PER_SYNC_COMMITTEE_PERIOD);
    let state = match node.view().head_state.clone() {
        head if head.get_current_epoch() >= period_start => head,
        _ => node
            .run_duty_job(move |view| view.state_between(period_start, now))
            .await
            .map_err(classify)?
            .into(),
    };
    let find = move || -> ApiResult<_> {
        let wanted = wanted(&body, &state)?;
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
        Ok(Vec::from_iter(duties.into_values()))
    };
    let duties = node.read_head(move |_| find()).await??;
    let view = node.view();
    Ok(
        Json(json!({"execution_optimistic": view.is_head_optimistic(), "data": duties}))
            .into_response(),
    )
}

#[derive(Serialize)]
struct Liveness {
    index: ValidatorIndex,
    is_live: bool,
}

/// `POST /eth/v1/validator/liveness/{epoch}`
///
/// A validator is live if the head state has its attestation or vote for the epoch, or gossip has
/// brought its attestation.
pub(super) async fn liveness<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    let mut live = node.list_pools(move |pools| pools.attesters(epoch)).await?;
    node.read_head(move |view| {
        let state = &view.head_state;
        let indices = parse_json::<Vec<ValidatorIndex>>(&body)?;
        check_length(&indices, state.validators.len() + SPARE_INDICES)?;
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
    })
    .await?
}
