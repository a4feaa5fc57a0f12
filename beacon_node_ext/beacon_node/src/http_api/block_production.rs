//! Producing and publishing blocks.

use std::sync::Arc;

use api::server::{ApiError, ApiResult, parse, parse_json, parse_ssz};
use api::{BlockContents, CONSENSUS_VERSION, ProposerPreparation, SSZ, SignedBlockContents};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use fork_choice::Error::UnknownParent;
use serde_json::json;
use ssz::Encode;
use types::{BeaconBlock, Config, ForkName, Preset, SignedBeaconBlock};

use super::encoding::{Params, is_ssz, prefers_ssz};
use super::{Shared, classify};
use crate::block_production::ProducedBlock;
use crate::block_publication::PublishError::{AfterBroadcast, BeforeBroadcast};
use crate::chain::{ImportError, ProposerInputs};

const WEI_PER_GWEI: u128 = 1_000_000_000;

/// `POST /eth/v1/validator/prepare_beacon_proposer`
pub(super) async fn prepare<P: Preset>(State(node): Shared<P>, body: Bytes) -> ApiResult<()> {
    let proposers = parse_json::<Vec<ProposerPreparation>>(&body)?;
    // A validator client that names no fee recipient announces its next proposal in this way.
    if proposers.is_empty() {
        node.fee_recipients
            .expect_proposal(node.clock.now().saturating_add(1));
    }
    let registry = node.view().head_state.validators.len();
    node.fee_recipients.announce(
        proposers
            .into_iter()
            .filter(|it| it.validator_index.as_usize() < registry),
    );
    let now = node.clock.now();
    if !node.is_syncing()
        && node.clock.until(now, node.clock.preparation_ms()).is_zero()
        && let Ok(permit) = node.late_preparations.clone().try_acquire_owned()
    {
        tokio::spawn(async move {
            node.prepare_payload(now.saturating_add(1)).await;
            drop(permit);
        });
    }
    Ok(())
}

/// `GET /eth/v3/validator/blocks/{slot}`
///
/// A Fulu block comes with its empty lists of blobs and proofs. A Wonderboom block is bare.
pub(super) async fn produce<P: Preset>(
    State(node): Shared<P>,
    Path(slot): Path<String>,
    Query(params): Query<Params>,
    request: HeaderMap,
) -> ApiResult {
    let slot = parse("slot", &slot)?;
    let reveal = params.required("randao_reveal")?;
    params.optional::<u64>("builder_boost_factor")?;
    let as_ssz = prefers_ssz(&request)?;
    let randao_reveal = Some(reveal).filter(|_| !params.has("skip_randao_verification"));
    if slot <= node.view().head().slot
        || (randao_reveal.is_none() && reveal != bls::INFINITY_SIGNATURE)
    {
        return Err(ApiError::bad_request(
            "the slot must be after the head's, and a reveal that is not to be verified must be the point at infinity",
        ));
    }
    let inputs = ProposerInputs {
        randao_reveal,
        graffiti: params.optional("graffiti")?.unwrap_or_default(),
    };
    node.await_duty_slot(slot).await?;
    let ProducedBlock {
        block,
        reward,
        payload_value,
    } = node.produce_block(slot, inputs).await.map_err(classify)?;

    let fork = block.body.fork_name();
    let value = (u128::from(reward) * WEI_PER_GWEI).to_string();
    let headers = [
        (CONSENSUS_VERSION, fork.to_string()),
        ("eth-execution-payload-blinded", "false".into()),
        ("eth-execution-payload-value", payload_value.to_string()),
        ("eth-consensus-block-value", value.clone()),
    ];
    if as_ssz {
        let bytes = if fork == ForkName::Fulu {
            BlockContents::from(block).as_ssz_bytes()
        } else {
            block.as_ssz_bytes()
        };
        return Ok((headers, [(CONTENT_TYPE, SSZ)], bytes).into_response());
    }
    let contents = if fork == ForkName::Fulu {
        json!(BlockContents::from(block))
    } else {
        json!(block)
    };
    let body = json!({
        "version": fork,
        "execution_payload_blinded": false,
        "execution_payload_value": payload_value.to_string(),
        "consensus_block_value": value,
        "data": contents,
    });
    Ok((headers, Json(body)).into_response())
}

/// `POST /eth/v2/beacon/blocks`
///
/// Takes a block of either fork, bare or with its lists. A 400 means that it was not broadcast.
pub(super) async fn publish<P: Preset>(
    State(node): Shared<P>,
    Query(params): Query<Params>,
    request: HeaderMap,
    body: Bytes,
) -> ApiResult<StatusCode> {
    let validation = params.optional("broadcast_validation")?.unwrap_or_default();
    let wrapped = if is_ssz(&request)? {
        parse_ssz(&body)
    } else {
        parse_json(&body)
    };
    let block: SignedBeaconBlock<P> = match wrapped {
        Ok(SignedBlockContents { signed_block, .. }) => signed_block,
        Err(error) if body.windows(14).any(|text| text == b"\"signed_block\"") => {
            return Err(error);
        }
        Err(_) => super::encoding::read_body(&request, &body)?,
    };
    let fork = block.message.body.fork_name();
    if request.get(CONSENSUS_VERSION).is_some_and(|named| {
        !named
            .as_bytes()
            .eq_ignore_ascii_case(fork.to_string().as_bytes())
    }) {
        return Err(ApiError::bad_request(format!(
            "the block is a {fork} block, but the version header names another fork"
        )));
    }
    check_layout(&node.testnet.config, &block.message)?;
    match node.publish_block(Arc::new(block), validation).await {
        Ok(()) => Ok(StatusCode::OK),
        Err(BeforeBroadcast(ImportError::Known) | AfterBroadcast(ImportError::Known)) => {
            Ok(StatusCode::OK)
        }
        Err(
            BeforeBroadcast(ImportError::Internal(error))
            | AfterBroadcast(ImportError::Internal(error)),
        ) => Err(error.into()),
        Err(AfterBroadcast(_)) => Ok(StatusCode::ACCEPTED),
        Err(BeforeBroadcast(reason)) => {
            // The block may be valid, so its proposer should try its next node.
            if matches!(reason, ImportError::Position(UnknownParent(_))) {
                node.check_synced()?;
            }
            Err(ApiError::bad_request(format!(
                "the block is refused: {reason}"
            )))
        }
    }
}

/// Fails unless the block has the fields of its slot's fork, which is how peers will decode it.
fn check_layout<P: Preset>(config: &Config, block: &BeaconBlock<P>) -> ApiResult<()> {
    let slot = block.slot;
    let fork = config.fork_name_at(slot.epoch::<P>());
    let has_regions = fork != ForkName::Fulu && config.wonderboom_regions;
    if block.body.fork_name() == fork && block.body.regional().is_some() == has_regions {
        return Ok(());
    }
    Err(ApiError::bad_request(format!(
        "the block does not have the fields of this network's {fork} blocks, as slot {slot} needs"
    )))
}
