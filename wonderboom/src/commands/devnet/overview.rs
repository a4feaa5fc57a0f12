//! The devnet's dashboard. The launcher can query every operator, so its page shows more than a
//! single node's does.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use api::server::{ApiResult, data, parse};
use api::{BeaconClient, OwnGateway, ReportLog};
use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use futures::future::join_all;
use serde_json::{Value, json};
use types::BitSet;

use super::operator::Operator;

/// An operator that takes longer counts as down.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

struct Overview {
    any_node: BeaconClient,
    operators: Vec<OperatorClients>,
}

struct OperatorClients {
    validators: Range<u64>,
    attack: Option<&'static str>,
    node: BeaconClient,
    gateway: OwnGateway,
}

type Shared = State<Arc<Overview>>;

pub(super) fn routes(operators: &[Operator]) -> Result<Router> {
    let urls = operators
        .iter()
        .map(|it| it.beacon_api().parse())
        .collect::<Result<Vec<_>, _>>()?;
    let connect = |(operator, url): (&Operator, _)| {
        Ok(OperatorClients {
            validators: operator.validators.clone(),
            attack: operator.attack.as_ref().map(|(attack, _)| attack.name),
            node: BeaconClient::new(url, HEALTH_TIMEOUT)?,
            gateway: OwnGateway::new(
                &operator.gateway_api().parse()?,
                operator.gateway_token_file(),
                HEALTH_TIMEOUT,
            )?,
        })
    };
    let operators = operators
        .iter()
        .zip(&urls)
        .map(connect)
        .collect::<Result<_>>()?;
    let overview = Overview {
        any_node: BeaconClient::with_fallbacks(&urls, HEALTH_TIMEOUT)?,
        operators,
    };
    let routes = Router::new()
        .route("/devnet/operators", get(health))
        .route("/devnet/reports/{slot}", get(reports));
    Ok(routes
        .with_state(Arc::new(overview))
        .merge(crate::dashboard_proxy::routes(&urls)?))
}

/// The reports that all gateways together saw in a slot.
async fn reports(State(overview): Shared, Path(slot): Path<String>) -> ApiResult {
    let slot = parse("slot", &slot)?;
    let merged = ReportLog::default();
    let ask =
        |operator| async move { OperatorClients::gateway(operator)?.reports(slot).await.ok() };
    let answers = join_all(overview.operators.iter().map(ask)).await;
    for report in answers.into_iter().flatten().flatten() {
        merged.add(slot, report);
    }
    data(merged.in_slot(slot))
}

async fn health(State(overview): Shared) -> ApiResult {
    let voters = overview.latest_voters().await;
    data(
        join_all(
            overview
                .operators
                .iter()
                .map(|operator| operator.health(voters.as_ref())),
        )
        .await,
    )
}

impl Overview {
    /// The validators whose vote for the slot before the head is on the chain.
    async fn latest_voters(&self) -> Option<BitSet> {
        let head = self.any_node.finality().await.ok()?.head;
        let slot = head.slot.0.checked_sub(1)?;
        let answer = self
            .any_node
            .ask(&format!("/wonderboom/v1/participation/{slot}"), None)
            .await
            .ok()?;
        let validators = self.operators.last()?.validators.end;
        let expected: u64 = answer.get("expected_validators")?.as_str()?.parse().ok()?;
        // Before the fork, a slot's committees are only some of each operator's validators.
        if expected <= validators / 2 {
            return None;
        }
        let included = serde_utils::hex::decode(answer.get("included")?.as_str()?).ok()?;
        bitmap::roaring::decode_bitmap(&included, validators as usize).ok()
    }
}

impl OperatorClients {
    fn gateway(&self) -> Option<api::GatewayClient> {
        self.gateway.client().ok()
    }

    async fn health(&self, voters: Option<&BitSet>) -> Value {
        let links = async { Some(self.gateway()?.status().await.ok()?.links.len().to_string()) };
        let (finality, links) = tokio::join!(self.node.finality(), links);
        let included = |voters: &BitSet| {
            self.validators
                .clone()
                .filter(|index| voters.contains(*index as usize))
                .count()
                .to_string()
        };
        json!({
            "first": self.validators.start.to_string(),
            "end": self.validators.end.to_string(),
            "attack": self.attack,
            "head_slot": finality.ok().map(|it| it.head.slot),
            "gateway_links": links,
            "included": voters.map(included),
        })
    }
}
