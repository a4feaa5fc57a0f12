//! The Beacon API, and the routes under `/wonderboom/v1/`, which `openapi.yaml` describes.

mod attestations;
mod blinded_block;
mod block_production;
mod blocks;
mod config;
mod duties;
mod encoding;
mod events;
#[cfg(fuzzing)]
pub mod fuzz;
mod history;
mod ids;
mod node;
mod pools;
mod rewards;
mod state_advance_limit;
mod states;
mod trees;
mod validators;
mod votes;

use std::sync::Arc;

use api::server::{ApiError, ApiResult};
use axum::routing::{get, post};
use axum::{Router, middleware};
use execution::EngineError;
use state_processing::BlockError;
use types::Preset;

use crate::Node;
use crate::blocking_executor::Busy;
use crate::chain::{BeaconChainView, BeforeHistory, OptimisticHead};

type Shared<P> = axum::extract::State<Arc<Node<P>>>;
type ChainState<P> = state_processing::State<P>;

/// Every route of the API.
pub(crate) fn routes<P: Preset>(node: Arc<Node<P>>) -> Router {
    let states = Router::new()
        .route("/root", get(states::root))
        .route("/fork", get(states::fork))
        .route("/finality_checkpoints", get(states::finality_checkpoints))
        .route("/committees", get(states::committees))
        .route("/sync_committees", get(states::sync_committees))
        .route("/randao", get(states::randao))
        .route("/{list}", get(states::list))
        .route(
            "/validators",
            get(validators::list).post(validators::list_posted),
        )
        .route("/validators/{validator}", get(validators::one))
        .route(
            "/validator_balances",
            get(validators::balances).post(validators::balances_posted),
        )
        .route("/validator_identities", post(validators::identities));
    let standard = Router::new()
        .route("/v1/node/identity", get(node::identity))
        .route("/v1/node/peers", get(node::peers))
        .route("/v1/node/peers/{peer}", get(node::peer))
        .route("/v1/node/peer_count", get(node::peer_count))
        .route("/v1/node/version", get(node::version))
        .route("/v2/node/version", get(node::client_version))
        .route("/v1/node/health", get(node::health))
        .route("/v1/node/syncing", get(node::syncing))
        .route("/v1/config/spec", get(config::spec))
        .route("/v1/config/fork_schedule", get(config::fork_schedule))
        .route("/v1/config/deposit_contract", get(config::deposit_contract))
        .route("/v1/beacon/genesis", get(config::genesis))
        .nest("/v1/beacon/states/{state}", states)
        .route("/v1/beacon/headers", get(blocks::headers))
        .route("/v1/beacon/headers/{block}", get(blocks::header))
        .route("/v1/beacon/blocks/{block}/root", get(blocks::root))
        .route("/v2/beacon/blocks/{block}", get(blocks::block))
        .route(
            "/v2/beacon/blocks/{block}/attestations",
            get(blocks::attestations),
        )
        .route("/v1/beacon/blobs/{block}", get(blocks::blobs))
        .route("/v1/beacon/blob_sidecars/{block}", get(blocks::sidecars))
        .route(
            "/v1/debug/beacon/data_column_sidecars/{block}",
            get(blocks::sidecars),
        )
        .route("/v1/beacon/blinded_blocks/{block}", get(blocks::blinded))
        .route("/v2/beacon/blocks", post(block_production::publish))
        .route(
            "/v2/beacon/pool/attestations",
            get(attestations::pooled).post(attestations::submit_attestations),
        )
        .route(
            "/v1/beacon/pool/sync_committees",
            post(attestations::submit_sync_messages),
        )
        .route("/v1/beacon/pool/voluntary_exits", pools::exits())
        .route(
            "/v1/beacon/pool/bls_to_execution_changes",
            pools::bls_changes(),
        )
        .route(
            "/v1/beacon/pool/proposer_slashings",
            pools::proposer_slashings(),
        )
        .route(
            "/v2/beacon/pool/attester_slashings",
            pools::attester_slashings(),
        )
        .route(
            "/v1/beacon/pool/attester_slashings",
            pools::attester_slashings(),
        )
        .route("/v1/beacon/rewards/blocks/{block}", get(rewards::block))
        .route(
            "/v1/beacon/rewards/attestations/{epoch}",
            post(rewards::attestations),
        )
        .route(
            "/v1/beacon/rewards/sync_committee/{block}",
            post(rewards::sync_committee),
        )
        .route("/v2/debug/beacon/states/{state}", get(states::whole))
        .route("/v2/debug/beacon/heads", get(blocks::heads))
        .route("/v1/debug/fork_choice", get(blocks::fork_choice))
        .route("/v1/events", get(events::stream))
        .route(
            "/v1/validator/duties/proposer/{epoch}",
            get(duties::proposers::<P, 0>),
        )
        .route(
            "/v2/validator/duties/proposer/{epoch}",
            get(duties::proposers::<P, 1>),
        )
        .route(
            "/v1/validator/duties/attester/{epoch}",
            post(duties::attesters),
        )
        .route(
            "/v1/validator/duties/sync/{epoch}",
            post(duties::sync_committee),
        )
        .route("/v1/validator/liveness/{epoch}", post(duties::liveness))
        .route(
            "/v1/validator/prepare_beacon_proposer",
            post(block_production::prepare),
        )
        .route(
            "/v3/validator/blocks/{slot}",
            get(block_production::produce),
        )
        .route(
            "/v1/validator/attestation_data",
            get(attestations::attestation_data),
        )
        .route(
            "/v2/validator/aggregate_attestation",
            get(attestations::aggregate),
        )
        .route(
            "/v2/validator/aggregate_and_proofs",
            post(attestations::submit_aggregates),
        )
        .route(
            "/v1/validator/sync_committee_contribution",
            get(attestations::contribution),
        )
        .route(
            "/v1/validator/contribution_and_proofs",
            post(attestations::submit_contributions),
        )
        .route(
            "/v1/validator/beacon_committee_subscriptions",
            post(attestations::subscribe::<api::CommitteeSubscription>),
        )
        .route(
            "/v1/validator/sync_committee_subscriptions",
            post(attestations::subscribe::<api::SyncSubscription>),
        );
    let own = Router::new()
        .route(
            "/openapi.yaml",
            get(async || include_str!("../../openapi.yaml")),
        )
        .route("/finality", get(votes::finality))
        .route("/slots/{slot}", get(votes::slot_summary))
        .route("/participation/{slot}", get(votes::participation))
        .route("/trees/{slot}", get(trees::shape))
        .route("/trees/{slot}/reports", get(trees::reports))
        .route(
            "/trees/{slot}/committees/{level}/{index}",
            get(trees::committee),
        )
        .route("/validators/{validator}/seats/{slot}", get(trees::seats))
        .route(
            "/validators/{validator}/windows/{epoch}",
            get(rewards::windows),
        )
        .route("/pool/vote_slashings", pools::vote_slashings())
        .route("/pool/cross_fork_slashings", pools::cross_fork_slashings())
        .route("/validator/vote_data/{slot}", get(votes::vote_data))
        .route("/known_votes/{slot}", get(votes::known_votes))
        .route("/tree_basis/{epoch}", get(trees::basis))
        .route("/pubkeys/{first}", get(votes::pubkeys))
        .route("/regions", get(votes::regions));
    Router::new()
        .nest("/eth", standard)
        .nest("/wonderboom/v1", own)
        .layer(middleware::map_response(encoding::vary_by_accept))
        .with_state(node)
}

impl<P: Preset> Node<P> {
    /// Runs a job that reads the chain's history.
    async fn read<R: Send + 'static>(
        &self,
        job: impl FnOnce(&BeaconChainView<P>) -> R + Send + 'static,
    ) -> ApiResult<R> {
        let view = self.view();
        self.api_history_executor
            .run_isolated(move || job(&view))
            .await
            .map_err(classify)
    }

    /// Runs a job that needs no old state. Validator clients ask such things, so it does not queue
    /// behind history.
    async fn read_head<R: Send + 'static>(
        &self,
        job: impl FnOnce(&BeaconChainView<P>) -> R + Send + 'static,
    ) -> ApiResult<R> {
        let view = self.view();
        self.api_head_executor
            .run(move || job(&view))
            .await
            .map_err(classify)
    }
}

/// Maps one of the chain's errors to its HTTP status.
fn classify(error: anyhow::Error) -> ApiError {
    match error {
        _ if error.is::<BlockError>() => ApiError::bad_request(error),
        _ if error.is::<BeforeHistory>() => ApiError::not_found(error),
        _ if error.is::<OptimisticHead>() || error.is::<Busy>() || error.is::<EngineError>() => {
            ApiError::unavailable(error)
        }
        _ => error.into(),
    }
}
