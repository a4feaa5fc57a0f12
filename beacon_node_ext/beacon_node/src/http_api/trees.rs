//! A slot's aggregation tree: its shape and seats for people, and its basis for gateways and
//! validator clients.

use api::SSZ;
use api::server::{ApiError, ApiResult, data, parse};
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_TYPE, ETAG};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tree::{CommitteeId, Positions, Tree, TreeBasis};
use types::{ForkName, Preset, Root, Slot};

use super::encoding::has_entity_tag;
use super::ids::expect_validator;
use super::{ChainState, Shared, classify};
use crate::Node;
use crate::chain::BeaconChainView;

impl<P: Preset> Node<P> {
    /// Answers from the tree of any slot up to the end of the next epoch, and the head state.
    async fn with_tree(
        &self,
        slot: &str,
        answer: impl FnOnce(&Tree, &ChainState<P>) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        let slot: Slot = parse("slot", slot)?;
        let now = self.clock.now();
        self.expect_fork(slot, ForkName::Wonderboom)?;
        let epoch = slot.epoch::<P>();
        if slot > now
            && (epoch > now.epoch::<P>().saturating_add(1)
                || self.testnet.fork_name_at_slot(now) == ForkName::Fulu)
        {
            return Err(ApiError::not_found(format!(
                "the tree of slot {slot} is not known yet"
            )));
        }
        let trees = self.trees.clone();
        self.read(move |view| {
            view.check_state_advance(slot.min(now))?;
            answer(
                &*trees.get(view, slot, now).map_err(classify)?,
                &view.head_state,
            )
        })
        .await?
    }
}

/// `GET /wonderboom/v1/trees/{slot}`
pub(super) async fn shape<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    node.with_tree(&slot, |tree, state| {
        let shape = tree.shape();
        let config = state.config();
        let level = |(level, width): (u8, &u32)| {
            json!({
                "level": level.to_string(),
                "committees": width.to_string(),
                "deadline_ms": shape.compute_deadline_ms(level, config.slot_duration_ms).to_string(),
            })
        };
        data(json!({
            "slot": tree.slot(),
            "validators": shape.validators().to_string(),
            "fanout": shape.fanout().to_string(),
            "depth": shape.depth().to_string(),
            "representatives": config.wonderboom_representatives.to_string(),
            "levels": (0..).zip(shape.widths()).map(level).collect::<Vec<_>>(),
        }))
    })
    .await
}

/// `GET /wonderboom/v1/trees/{slot}/reports`
pub(super) async fn reports<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
) -> ApiResult {
    data(node.received_reports.in_slot(parse("slot", &slot)?))
}

/// `GET /wonderboom/v1/trees/{slot}/committees/{level}/{index}`
pub(super) async fn committee<P: Preset>(
    State(node): Shared<P>,
    Path((slot, level, index)): Path<(String, String, String)>,
) -> ApiResult {
    let id = CommitteeId {
        level: parse("level", &level)?,
        index: parse("committee index", &index)?,
    };
    node.with_tree(&slot, move |tree, _| {
        let shape = tree.shape();
        if !shape.contains(id) {
            return Err(ApiError::not_found(format!(
                "the tree has no committee {} on level {}",
                id.index, id.level
            )));
        }
        let size = shape.get_span(id).len();
        let group = (id.level == 0).then(|| {
            tree.validators_at(id, &Positions::new(size, 0..size))
                .collect::<Vec<_>>()
        });
        data(json!({
            "level": id.level.to_string(),
            "index": id.index.to_string(),
            "parent": shape.parent(id).map(|parent| parent.index.to_string()),
            "validators_below": size.to_string(),
            "seats": tree.candidates(id),
            "leaf_group": group.unwrap_or_default(),
        }))
    })
    .await
}

/// `GET /wonderboom/v1/validators/{validator}/seats/{slot}`
pub(super) async fn seats<P: Preset>(
    State(node): Shared<P>,
    Path((id, slot)): Path<(String, String)>,
) -> ApiResult {
    node.with_tree(&slot, move |tree, state| {
        let index = expect_validator(state, &id)?;
        let place = tree.shuffling().position(|validator| validator == index);
        let group = place.and_then(|place| {
            tree.shape()
                .get_committees(0)
                .find(|group| tree.shape().get_span(*group).contains(&place))
        });
        let in_committee = |id: CommitteeId| {
            let seats = tree.seats_where(id, |holder| holder == index).iter();
            seats.map(move |seat| {
                json!({
                    "level": id.level.to_string(),
                    "committee": id.index.to_string(),
                    "seat": seat.to_string(),
                })
            })
        };
        data(json!({
            "validator_index": index,
            "slot": tree.slot(),
            "leaf_group": group.map(|group| group.index.to_string()),
            "seats": tree.shape().committees().flat_map(in_committee).collect::<Vec<_>>(),
        }))
    })
    .await
}

/// `GET /wonderboom/v1/tree_basis/{epoch}`
pub(super) async fn basis<P: Preset>(
    State(node): Shared<P>,
    Path(epoch): Path<String>,
    request: HeaderMap,
) -> ApiResult {
    let epoch = node.duty_epoch(&epoch)?;
    node.expect_fork(epoch.saturating_start_slot::<P>(), ForkName::Wonderboom)?;
    let tag = move |dependent_root: Root| format!("\"{epoch}-{dependent_root}\"");
    if node.is_history(epoch) {
        let answer = move |view: &BeaconChainView<P>, state: &ChainState<P>| {
            let basis = TreeBasis::of_state(state, epoch)?;
            Ok(basis_response(
                &request,
                tag(view.block_before(epoch)),
                &basis,
            ))
        };
        return node.with_past_state(epoch, answer).await;
    }
    let view = node.view();
    let (dependent_root, basis) = node
        .votes
        .call(move |pool| pool.tree_basis(&view, epoch))
        .await?
        .map_err(classify)?;
    let tag = tag(dependent_root);
    // Gateways ask in every slot, and mostly for what they have. That answer does not queue.
    if has_entity_tag(&request, &tag) {
        return Ok(basis_response(&request, tag, &basis));
    }
    node.read_head(move |_| basis_response(&request, tag, &basis))
        .await
}

fn basis_response(request: &HeaderMap, tag: String, basis: &TreeBasis) -> Response {
    if has_entity_tag(request, &tag) {
        return (StatusCode::NOT_MODIFIED, [(ETAG, tag)]).into_response();
    }
    ([(ETAG, tag)], [(CONTENT_TYPE, SSZ)], basis.to_bytes()).into_response()
}
