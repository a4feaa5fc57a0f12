//! Rewards and penalties, by block, by epoch and by window.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use api::server::{ApiError, ApiResult, data, parse};
use axum::body::Bytes;
use axum::extract::{Path, State};
use serde::Serialize;
use serde_json::json;
use serde_utils::{quoted_i64, quoted_u64};
use state_processing::block::{get_sync_committee_rewards, process_block};
use state_processing::epoch::{Deltas, get_coverage, get_rewards_breakdown, get_settlement_slot};
use state_processing::{Signatures, process_slots};
use types::{BeaconBlock, Epoch, ForkName, Gwei, Preset, Slot, SlotCheckpoint, ValidatorIndex};

use super::encoding::json_or_default;
use super::ids::{FoundBlock, expect_validator, find_validator};
use super::{ChainState, Shared};
use crate::chain::BeaconChainView;

/// Rewards net of penalties.
#[derive(Serialize)]
struct Net {
    #[serde(with = "quoted_i64")]
    source: i64,
    #[serde(with = "quoted_i64")]
    target: i64,
    #[serde(with = "quoted_i64")]
    head: i64,
    #[serde(with = "quoted_i64")]
    inactivity: i64,
}

impl From<&Deltas> for Net {
    fn from(deltas: &Deltas) -> Self {
        let [source, target, head] = deltas
            .flags
            .map(|delta| delta.reward as i64 - delta.penalty as i64);
        Self {
            source,
            target,
            head,
            inactivity: -(deltas.inactivity_penalty as i64),
        }
    }
}

#[derive(Serialize)]
struct Earned {
    validator_index: ValidatorIndex,
    #[serde(flatten)]
    net: Net,
}

#[derive(Serialize)]
struct Ideal {
    #[serde(with = "quoted_u64")]
    effective_balance: Gwei,
    #[serde(flatten)]
    net: Net,
}

#[derive(Serialize)]
struct AttestationRewards {
    ideal_rewards: Vec<Ideal>,
    total_rewards: Vec<Earned>,
}

/// The validators that a request's body names. If it names none, all are meant.
struct Wanted(BTreeSet<ValidatorIndex>);

impl Wanted {
    fn find<P: Preset>(state: &ChainState<P>, ids: &[String]) -> ApiResult<Self> {
        let find = |id: &String| {
            find_validator(state, id)?
                .ok_or_else(|| ApiError::bad_request(format!("there is no validator {id}")))
        };
        ids.iter().map(find).collect::<ApiResult<_>>().map(Self)
    }

    fn contains(&self, index: &ValidatorIndex) -> bool {
        self.0.is_empty() || self.0.contains(index)
    }
}

impl<P: Preset> BeaconChainView<P> {
    /// The state that a block was applied to. The genesis block has none.
    fn pre_state(&self, block: &BeaconBlock<P>) -> ApiResult<Option<ChainState<P>>> {
        if block.slot == Slot(0) {
            return Ok(None);
        }
        let root = block.parent_root;
        let mut state = Arc::unwrap_or_clone(self.stored_state(root)?);
        self.check_advance_from(
            SlotCheckpoint {
                slot: state.slot,
                root,
            },
            block.slot,
        )?;
        process_slots(&mut state, block.slot)?;
        Ok(Some(state))
    }

    fn settlement_slot(&self, epoch: Epoch, now: Slot) -> ApiResult<Slot> {
        if epoch > now.epoch::<P>() {
            return Err(ApiError::not_found(format!("epoch {epoch} has not begun")));
        }
        Ok(get_settlement_slot(&self.head_state, epoch)?)
    }
}

/// `GET /eth/v1/beacon/rewards/blocks/{block}`
pub(super) async fn block<P: Preset>(State(node): Shared<P>, Path(id): Path<String>) -> ApiResult {
    node.read(move |view| {
        let FoundBlock {
            block, metadata, ..
        } = view.find_block(&id)?;
        let rewards = match view.pre_state(&block.message)? {
            Some(mut state) => process_block(&mut state, &block.message, &mut Signatures::skip())?,
            None => Default::default(),
        };
        let data = json!({
            "proposer_index": block.message.proposer_index,
            "total": rewards.total().to_string(),
            "attestations": rewards.attestations.to_string(),
            "sync_aggregate": rewards.sync_aggregate.to_string(),
            "proposer_slashings": rewards.proposer_slashings.to_string(),
            "attester_slashings": rewards.attester_slashings.to_string(),
        });
        metadata.json(data)
    })
    .await?
}

/// `POST /eth/v1/beacon/rewards/sync_committee/{block}`
pub(super) async fn sync_committee<P: Preset>(
    State(node): Shared<P>,
    Path(id): Path<String>,
    body: Bytes,
) -> ApiResult {
    let ids: Vec<String> = json_or_default(&body)?;
    node.read(move |view| {
        let found = view.find_block(&id)?;
        let mut rewards: BTreeMap<ValidatorIndex, i64> = BTreeMap::new();
        if let Some(state) = view.pre_state(&found.block.message)? {
            let aggregate = &found.block.message.body.sync_aggregate;
            let wanted = Wanted::find(&state, &ids)?;
            let (members, per_member) = get_sync_committee_rewards(&state)?;
            let amount = per_member as i64;
            for (index, signed) in members
                .into_iter()
                .zip(aggregate.sync_committee_bits.iter())
            {
                *rewards.entry(index).or_default() += if signed { amount } else { -amount };
            }
            rewards.retain(|index, _| wanted.contains(index));
        }
        let rewards = rewards
            .into_iter()
            .map(|(index, reward)| json!({"validator_index": index, "reward": reward.to_string()}));
        found.metadata.json(rewards.collect::<Vec<_>>())
    })
    .await?
}

/// `POST /eth/v1/beacon/rewards/attestations/{epoch}`
pub(super) async fn attestations<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    body: Bytes,
) -> ApiResult {
    let epoch = parse("epoch", &epoch)?;
    let now = node.clock.now();
    let ids: Vec<String> = json_or_default(&body)?;
    node.read(move |view| {
        let slot = view.settlement_slot(epoch, now)?;
        if slot >= now {
            return Err(ApiError::not_found(format!(
                "epoch {epoch} is not settled until the end of slot {slot}"
            )));
        }
        let state = view.state_within_limit(slot)?;
        let wanted = Wanted::find(&state, &ids)?;
        let breakdown = get_rewards_breakdown(&state, epoch)?;
        let earned = breakdown
            .deltas
            .iter()
            .enumerate()
            .map(|(index, deltas)| Earned {
                validator_index: index.into(),
                net: deltas.into(),
            });
        let rewards = AttestationRewards {
            ideal_rewards: breakdown
                .ideal
                .iter()
                .map(|(balance, deltas)| Ideal {
                    effective_balance: *balance,
                    net: deltas.into(),
                })
                .collect(),
            total_rewards: earned
                .filter(|earned| wanted.contains(&earned.validator_index))
                .collect(),
        };
        view.metadata_at(slot)?.json(rewards)
    })
    .await?
}

/// `GET /wonderboom/v1/validators/{validator}/windows/{epoch}`
pub(super) async fn windows<P: Preset>(
    State(node): Shared<P>,
    Path((id, epoch)): Path<(String, String)>,
) -> ApiResult {
    let epoch: Epoch = parse("epoch", &epoch)?;
    let now = node.clock.now();
    let first_slot = epoch.saturating_start_slot::<P>();
    node.expect_fork(first_slot, ForkName::Wonderboom)?;
    expect_validator(&node.view().head_state, &id)?;
    node.read(move |view| {
        let slot = view.settlement_slot(epoch, now)?;
        let settled = slot < now.max(view.head().slot);
        let state = view.state_within_limit(if settled {
            slot
        } else {
            view.head().slot.max(first_slot)
        })?;
        let index = expect_validator(&state, &id)?;
        let slots = get_coverage(&state, index, epoch)?;
        let lost: BTreeSet<_> = slots
            .iter()
            .filter(|it| it.covered == Some(false))
            .map(|it| (it.window.start, it.window.end))
            .collect();
        let lost = lost
            .into_iter()
            .map(|(first, end)| json!({"first_slot": first, "last_slot": end.saturating_sub(1)}));
        let slots = slots.iter().map(|it| {
            json!({
                "slot": it.slot,
                "included": it.included,
                "matching": it.matching,
                "covered": it.covered,
            })
        });
        data(json!({
            "validator_index": index,
            "epoch": epoch,
            "settled": settled,
            "slashed": state.validator(index)?.slashed,
            "slots": slots.collect::<Vec<_>>(),
            "lost_windows": lost.collect::<Vec<_>>(),
        }))
    })
    .await?
}
