//! Slot-level finality and participation, and what validators vote for.

use api::server::{ApiError, ApiResult, data, parse};
use api::{SSZ, SlotSummary};
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde_json::json;
use ssz::Encode;
use types::{BitSet, ForkName, Preset, Slot};

use super::{ChainState, Shared, classify};
use crate::Node;
use crate::chain::BeaconChainView;

impl<P: Preset> Node<P> {
    fn past_slot(&self, text: &str) -> ApiResult<Slot> {
        let slot = parse("slot", text)?;
        if slot > self.clock.now() {
            Err(ApiError::not_found(format!("slot {slot} has not begun")))
        } else {
            Ok(slot)
        }
    }
}

/// The validators who could vote or attest in a slot, and those of them whom a state has included.
#[derive(Default)]
struct Participation {
    expected: BitSet,
    included: BitSet,
}

impl Participation {
    /// `state` must be at most an epoch after `slot`.
    fn of<P: Preset>(state: &ChainState<P>, slot: Slot) -> anyhow::Result<Self> {
        let epoch = slot.min(state.slot).epoch::<P>();
        if state.config().fork_name_at(slot.epoch::<P>()) != ForkName::Fulu {
            let record = state
                .wonderboom
                .as_ref()
                .and_then(|votes| votes.get_slot_votes(slot));
            return Ok(Self {
                expected: state.get_active_validator_indices(epoch)?.clone(),
                included: record.map(|it| it.included.clone()).unwrap_or_default(),
            });
        }
        let committees = state.committees(epoch)?;
        let flags = state.participation(epoch)?;
        let members = || {
            committees
                .iter()
                .filter(|(at, ..)| *at == slot)
                .flat_map(|(.., members)| members)
                .copied()
        };
        let attesters =
            members().filter(|index| flags.get(*index).is_some_and(|flags| *flags != 0));
        Ok(Self {
            expected: BitSet::from_members(0, members()),
            included: BitSet::from_members(0, attesters),
        })
    }
}

/// `GET /wonderboom/v1/finality`
pub(super) async fn finality<P: Preset>(State(node): Shared<P>) -> ApiResult {
    data(node.view().finality)
}

/// `GET /wonderboom/v1/slots/{slot}`
pub(super) async fn slot_summary<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    let slot = node.past_slot(&slot)?;
    node.read(move |view| {
        // After the fork, this route advances no state.
        let latest = view.latest_block(slot).map_err(classify)?;
        if view
            .head_state
            .config()
            .fork_name_at(latest.slot.epoch::<P>())
            == ForkName::Fulu
        {
            view.check_advance_from(latest, slot)?;
        }
        data(summarize(view, slot).map_err(classify)?)
    })
    .await?
}

fn summarize<P: Preset>(view: &BeaconChainView<P>, slot: Slot) -> anyhow::Result<SlotSummary> {
    let latest = view.latest_block(slot)?;
    let block_root = (latest.slot == slot).then_some(latest.root);
    let block = block_root
        .map(|root| view.store().block(root))
        .transpose()?
        .flatten()
        .map(|it| it.message);
    let proposer_index = block.as_ref().map(|it| it.proposer_index);
    let graffiti = block.as_ref().map(|it| it.body.graffiti);
    let body = block.map(|it| it.body).unwrap_or_default();
    // Empty slots include no vote. They move a checkpoint only under Fulu, when an epoch ends.
    let mut state = view.state_after(latest.root)?;
    if state.wonderboom.is_none() {
        state = view.state_at(
            latest
                .slot
                .max(slot.epoch::<P>().saturating_start_slot::<P>()),
        )?;
    }
    let justified = match &state.wonderboom {
        Some(votes) => votes.get_latest_justified(),
        None => state
            .current_justified_checkpoint
            .compute_slot_checkpoint::<P>(),
    };
    let finalized = match &state.wonderboom {
        Some(votes) => votes.finalized_slot_checkpoint,
        None => state.finalized_checkpoint.compute_slot_checkpoint::<P>(),
    };
    let participation = Participation::of(&state, slot.saturating_sub(1))?;
    let votes = body.wonderboom.unwrap_or_default();
    let attestation_bytes: usize = body
        .attestations
        .iter()
        .map(|it| it.aggregation_bits.ssz_bytes_len())
        .sum();
    Ok(SlotSummary {
        slot,
        block_root,
        proposer_index,
        graffiti,
        included_stake: state.get_stake(&participation.included)?,
        active_stake: state.get_stake(&participation.expected)?,
        justified_slot: justified.slot,
        finalized_slot: finalized.slot,
        vote_aggregates: (votes.vote_aggregates.len() + body.attestations.len()) as u64,
        vote_bytes: (votes.count_bitmap_bytes() + attestation_bytes) as u64,
    })
}

/// `GET /wonderboom/v1/participation/{slot}`
///
/// As of an epoch after the slot, when no more of its votes can be included, or else as of now.
pub(super) async fn participation<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    let slot = node.past_slot(&slot)?;
    node.read(move |view| {
        let as_of = slot
            .saturating_add(P::SLOTS_PER_EPOCH)
            .min(view.head().slot)
            .max(slot);
        let state = view.state_within_limit(as_of)?;
        let Participation { expected, included } = Participation::of(&state, slot)?;
        data(json!({
            "slot": slot,
            "as_of_slot": as_of,
            "expected_validators": expected.count().to_string(),
            "expected_stake": state.get_stake(&expected)?.to_string(),
            "included_validators": included.count().to_string(),
            "included_stake": state.get_stake(&included)?.to_string(),
            "included": serde_utils::hex::encode(bitmap::roaring::encode_bitmap(&included)),
        }))
    })
    .await?
}

/// `GET /wonderboom/v1/validator/vote_data/{slot}`
pub(super) async fn vote_data<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    let slot = parse("slot", &slot)?;
    node.expect_fork(slot, ForkName::Wonderboom)?;
    if slot == Slot(0) {
        return Err(ApiError::bad_request("slot 0 has no votes"));
    }
    node.await_duty_slot(slot).await?;
    node.await_block(slot).await;
    node.check_head_is_current()?;
    data(node.get_vote_data(slot).await.map_err(classify)?)
}

/// `GET /wonderboom/v1/known_votes/{slot}`
pub(super) async fn known_votes<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    data(node.view().known_votes(parse("slot", &slot)?))
}

/// `GET /wonderboom/v1/pubkeys/{first}`
pub(super) async fn pubkeys<P: Preset>(
    State(node): Shared<P>,
    Path(first): Path<String>,
) -> ApiResult {
    let first = parse("validator index", &first)?;
    let state = node.view().head_state.clone();
    let concatenate = move || {
        state
            .validators
            .iter_from(first)
            .into_iter()
            .flatten()
            .flat_map(|validator| validator.pubkey.0)
            .collect::<Vec<u8>>()
    };
    Ok((
        [(CONTENT_TYPE, SSZ)],
        node.read_head(move |_| concatenate()).await?,
    )
        .into_response())
}

/// `GET /wonderboom/v1/regions`
pub(super) async fn regions<P: Preset>(State(node): Shared<P>) -> ApiResult {
    let regional = node.view().head_state.regional().cloned();
    let regions = regional
        .ok_or(ApiError::not_found(
            "this network does not set WONDERBOOM_REGIONS",
        ))?
        .regions;
    Ok((
        [(CONTENT_TYPE, SSZ)],
        node.read_head(move |_| regions.as_ssz_bytes()).await?,
    )
        .into_response())
}
