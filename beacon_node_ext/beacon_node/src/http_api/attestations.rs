//! Attestations and sync committee messages: the data to sign, the pooled aggregates, and
//! submission.

use api::server::{ApiError, ApiResult, data, parse_json};
use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use serde::de::DeserializeOwned;
use types::{AttestationData, ForkName, Preset, Root, Slot};

use super::encoding::{Envelope, Params};
use super::{Shared, classify};
use crate::Node;
use crate::chain::OptimisticHead;
use crate::gossip_verification::PoolMessage;

/// The limits for one request. Each is several slots' worth of all that 2^20 validators sign.
const MAX_ATTESTATIONS: usize = 1 << 17;
const MAX_AGGREGATES: usize = 1 << 13;
const MAX_SYNC_MESSAGES: usize = 1 << 12;

impl<P: Preset> Node<P> {
    /// Fails for an optimistic block, for which no aggregate may be given out to sign.
    fn check_verified(&self, root: Root) -> ApiResult<()> {
        if self.view().is_optimistic(root) {
            Err(ApiError::unavailable(OptimisticHead))
        } else {
            Ok(())
        }
    }
}

/// `GET /eth/v1/validator/attestation_data`
pub(super) async fn attestation_data<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    let slot: Slot = params.required("slot")?;
    let now = node.clock.now();
    params.optional::<u64>("committee_index")?;
    node.expect_fork(slot, ForkName::Fulu)?;
    // A late attestation can still be included.
    let due = if slot < now && now <= slot.saturating_add(P::SLOTS_PER_EPOCH) {
        now
    } else {
        slot
    };
    node.await_duty_slot(due).await?;
    node.check_head_is_current()?;
    Envelope::default().negotiate(
        &request,
        &node
            .run_duty_job_in_slot(due, move |view| view.attestation_data(slot, due))
            .await
            .map_err(classify)?,
    )
}

/// `GET /eth/v2/validator/aggregate_attestation`
pub(super) async fn aggregate<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    let wanted: (Root, Slot, u64) = (
        params.required("attestation_data_root")?,
        params.required("slot")?,
        params.required("committee_index")?,
    );
    let found = node
        .list_pools(move |pools| {
            pools.aggregates(|root, data, index| (root, data.slot, index) == wanted)
        })
        .await?
        .pop();
    let aggregate = found.ok_or(ApiError::not_found("there is no such attestation"))?;
    node.check_verified(aggregate.data.beacon_block_root)?;
    Envelope::of(ForkName::Fulu).negotiate(&request, &aggregate)
}

/// `GET /eth/v2/beacon/pool/attestations`
pub(super) async fn pooled<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult {
    let slot: Option<Slot> = params.optional("slot")?;
    let committee: Option<u64> = params.optional("committee_index")?;
    let now = node.clock.now();
    let mut found = Vec::new();
    // One job for each slot, so that none holds the pools' thread for long.
    for pooled in (now.0.saturating_sub(2 * P::SLOTS_PER_EPOCH)..=now.0.saturating_add(1)).map(Slot)
    {
        let is_wanted = move |_, data: &AttestationData, index| {
            data.slot == pooled && committee.is_none_or(|it| it == index)
        };
        if slot.is_none_or(|it| it == pooled) {
            found.extend(
                node.list_pools(move |pools| pools.aggregates(is_wanted))
                    .await?,
            );
        }
    }
    node.read_head(move |_| Envelope::of(ForkName::Fulu).json(found))
        .await?
}

/// `GET /eth/v1/validator/sync_committee_contribution`
pub(super) async fn contribution<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
) -> ApiResult {
    let slot = params.required("slot")?;
    let root = params.required("beacon_block_root")?;
    let subnet = params.required("subcommittee_index")?;
    node.check_verified(root)?;
    let found = node
        .list_pools(move |pools| pools.contribution(slot, root, subnet))
        .await?;
    data(found.ok_or(ApiError::not_found(
        "there are no such sync committee messages",
    ))?)
}

/// `POST /eth/v2/beacon/pool/attestations`
pub(super) async fn submit_attestations<P: Preset>(
    State(node): Shared<P>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    node.submit_list(&request, &body, MAX_ATTESTATIONS, |it| {
        PoolMessage::Attestation(it, None)
    })
    .await
}

/// `POST /eth/v2/validator/aggregate_and_proofs`
pub(super) async fn submit_aggregates<P: Preset>(
    State(node): Shared<P>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    node.submit_list(&request, &body, MAX_AGGREGATES, |it| {
        PoolMessage::Aggregate(Box::new(it))
    })
    .await
}

/// `POST /eth/v1/beacon/pool/sync_committees`
pub(super) async fn submit_sync_messages<P: Preset>(
    State(node): Shared<P>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    node.submit_list(&request, &body, MAX_SYNC_MESSAGES, |it| {
        PoolMessage::Sync(it, None)
    })
    .await
}

/// `POST /eth/v1/validator/contribution_and_proofs`
pub(super) async fn submit_contributions<P: Preset>(
    State(node): Shared<P>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult {
    node.submit_list(&request, &body, MAX_SYNC_MESSAGES, |it| {
        PoolMessage::Contribution(Box::new(it))
    })
    .await
}

/// `POST /eth/v1/validator/beacon_committee_subscriptions` and
/// `POST /eth/v1/validator/sync_committee_subscriptions`
///
/// Accepts subnet subscriptions and does nothing, since the node is on every subnet already.
pub(super) async fn subscribe<T: DeserializeOwned>(body: Bytes) -> ApiResult<()> {
    parse_json::<Vec<T>>(&body).map(drop)
}
