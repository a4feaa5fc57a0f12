//! The Engine API's methods.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use alloy_primitives::{Bloom, Bytes, U64};
use alloy_rpc_types_engine::{self as wire, ExecutionPayloadV3, ForkchoiceUpdated, PayloadId};
use reqwest::Url;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use types::{Address, BeaconBlock, ExecutionPayload, ExecutionPayloadHeader, Preset, Root, U256};

use crate::rpc::Rpc;
use crate::wire::{payload_from_wire, payload_to_wire, requests_from_wire, requests_to_wire};
use crate::{BuiltPayload, EngineError, ForkchoiceState, PayloadAttributes, PayloadStatus};

const NEW_PAYLOAD: &str = "engine_newPayloadV4";
const FORKCHOICE_UPDATED: &str = "engine_forkchoiceUpdatedV3";
/// Osaka's, then Prague's. They differ only in how they carry blobs.
const GET_PAYLOAD: [&str; 2] = ["engine_getPayloadV5", "engine_getPayloadV4"];
const UNSUPPORTED_FORK: i64 = -38005;

/// The Engine API's timeout for `newPayload` and `forkchoiceUpdated`. `getPayload` gets as long.
const EXECUTION_TIMEOUT: Duration = Duration::from_secs(8);
/// The timeout for the other methods. The Engine API gives one second, and allows more.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// The Engine API's timeout for `getPayload`. The payload is then asked for again, though the first
/// answer is still taken if it comes sooner.
const GET_PAYLOAD_RETRY_DELAY: Duration = Duration::from_secs(1);

/// A connection to an execution client over the Engine API.
pub struct Engine {
    rpc: Rpc,
    chain_id: Option<u64>,
    /// The versions of `getPayload` that the client supports. `None` while it is offline, since it
    /// may come back as a different client.
    negotiated: Mutex<Option<Vec<&'static str>>>,
    /// The payload that is being built. The lock also keeps updates of the fork choice in order.
    building: tokio::sync::Mutex<Option<(Root, wire::PayloadAttributes, PayloadId)>>,
}

/// What a beacon chain's genesis takes from an execution client.
#[derive(Debug)]
pub struct Genesis {
    pub chain_id: u64,
    pub header: ExecutionPayloadHeader,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct GetPayloadResponse {
    execution_payload: LenientPayload,
    block_value: U256,
    blobs_bundle: Blobs,
    pub(crate) execution_requests: Vec<Bytes>,
}

/// Flattening ignores fields that a client adds, as EthereumJS does with `requestsHash`.
#[derive(Deserialize)]
struct LenientPayload {
    #[serde(flatten)]
    known: ExecutionPayloadV3,
}

#[derive(Deserialize)]
struct Blobs {
    commitments: Vec<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Block {
    hash: Root,
    miner: Address,
    state_root: Root,
    receipts_root: Root,
    logs_bloom: Bloom,
    mix_hash: Root,
    gas_limit: U64,
    timestamp: U64,
    extra_data: Bytes,
    base_fee_per_gas: U256,
}

impl GetPayloadResponse {
    pub(crate) fn into_payload<P: Preset>(self) -> Result<BuiltPayload<P>, EngineError> {
        if !self.blobs_bundle.commitments.is_empty() {
            return Err(EngineError::Blobs);
        }
        Ok(BuiltPayload {
            payload: payload_from_wire(self.execution_payload.known)?,
            requests: requests_from_wire(&self.execution_requests)?,
            value: self.block_value,
        })
    }
}

impl Block {
    pub(crate) fn header<P: Preset>(self) -> Result<ExecutionPayloadHeader, EngineError> {
        let too_long = |_| {
            EngineError::Malformed("its genesis block has more than 32 bytes of extra data".into())
        };
        let payload = ExecutionPayload::<P> {
            fee_recipient: self.miner,
            state_root: self.state_root,
            receipts_root: self.receipts_root,
            logs_bloom: self.logs_bloom.0,
            prev_randao: self.mix_hash,
            gas_limit: self.gas_limit.to(),
            timestamp: self.timestamp.to(),
            extra_data: self.extra_data.to_vec().try_into().map_err(too_long)?,
            base_fee_per_gas: self.base_fee_per_gas,
            block_hash: self.hash,
            ..ExecutionPayload::default()
        };
        Ok(payload.header())
    }
}

impl Engine {
    /// Prepares a connection, without sending anything. If `chain_id` is given, every call to a
    /// client on another chain fails.
    pub fn new(
        url: Url,
        jwt_secret: &[u8; 32],
        chain_id: Option<u64>,
    ) -> Result<Self, EngineError> {
        Ok(Self {
            rpc: Rpc::new(url, jwt_secret)?,
            chain_id,
            negotiated: Mutex::default(),
            building: Default::default(),
        })
    }

    fn negotiated(&self) -> MutexGuard<'_, Option<Vec<&'static str>>> {
        self.negotiated
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the last call reached the client. A slow `getPayload` does not count against it.
    pub fn is_online(&self) -> bool {
        self.negotiated().is_some()
    }

    async fn negotiate(&self) -> Result<Vec<&'static str>, EngineError> {
        if let Some(versions) = self.negotiated().clone() {
            return Ok(versions);
        }
        let ours = [[NEW_PAYLOAD, FORKCHOICE_UPDATED], GET_PAYLOAD].concat();
        let theirs: BTreeSet<String> = self
            .rpc
            .call("engine_exchangeCapabilities", json!([ours]), QUERY_TIMEOUT)
            .await?;
        if let Some(method) = [NEW_PAYLOAD, FORKCHOICE_UPDATED]
            .into_iter()
            .find(|method| !theirs.contains(*method))
        {
            return Err(EngineError::Lacks(method));
        }
        let versions: Vec<_> = GET_PAYLOAD
            .into_iter()
            .filter(|method| theirs.contains(*method))
            .collect();
        if versions.is_empty() {
            return Err(EngineError::Lacks(
                "engine_getPayloadV4 and engine_getPayloadV5",
            ));
        }
        let theirs = self
            .rpc
            .call::<U64>("eth_chainId", json!([]), QUERY_TIMEOUT)
            .await?
            .to();
        if let Some(ours) = self.chain_id.filter(|ours| *ours != theirs) {
            return Err(EngineError::WrongChain { theirs, ours });
        }
        Ok(self.negotiated().insert(versions).clone())
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        timeout: Duration,
    ) -> Result<T, EngineError> {
        self.negotiate().await?;
        let answer = self.rpc.call(method, params, timeout).await;
        let is_offline = match answer {
            // A client that is slow to build can still verify, so the other duties go on.
            Err(EngineError::Timeout(_)) => !GET_PAYLOAD.contains(&method),
            Err(EngineError::Unreachable(_) | EngineError::Unauthorized) => true,
            _ => false,
        };
        if is_offline {
            *self.negotiated() = None;
        }
        answer
    }

    /// Reads the client's genesis block and chain id.
    pub async fn genesis<P: Preset>(&self) -> Result<Genesis, EngineError> {
        let block: Block = self
            .call("eth_getBlockByNumber", json!(["0x0", false]), QUERY_TIMEOUT)
            .await?;
        let header = block.header::<P>()?;
        Ok(Genesis {
            chain_id: self
                .call::<U64>("eth_chainId", json!([]), QUERY_TIMEOUT)
                .await?
                .to(),
            header,
        })
    }

    /// The timestamp of the client's own head.
    pub async fn latest_timestamp(&self) -> Result<u64, EngineError> {
        Ok(self
            .call::<Block>(
                "eth_getBlockByNumber",
                json!(["latest", false]),
                QUERY_TIMEOUT,
            )
            .await?
            .timestamp
            .to())
    }

    /// Sends the block's payload with `engine_newPayload`, and returns its status.
    pub async fn new_payload<P: Preset>(
        &self,
        block: &BeaconBlock<P>,
    ) -> Result<PayloadStatus, EngineError> {
        let payload = payload_to_wire(&block.body.execution_payload);
        let requests = requests_to_wire(&block.body.execution_requests);
        let params = json!([payload, [], block.parent_root, requests]);
        Ok(self
            .call::<wire::PayloadStatus>(NEW_PAYLOAD, params, EXECUTION_TIMEOUT)
            .await?
            .into())
    }

    /// Tells the client its head, and returns that payload's status.
    pub async fn forkchoice_updated(
        &self,
        forkchoice: ForkchoiceState,
    ) -> Result<PayloadStatus, EngineError> {
        let _in_order = self.building.lock().await;
        let params = json!([wire::ForkchoiceState::from(forkchoice), null]);
        Ok(self
            .call::<ForkchoiceUpdated>(FORKCHOICE_UPDATED, params, EXECUTION_TIMEOUT)
            .await?
            .payload_status
            .into())
    }

    /// Has the client start building a payload, unless it is already building this one.
    pub async fn prepare_payload<P: Preset>(
        &self,
        forkchoice: ForkchoiceState,
        attributes: &PayloadAttributes<P>,
    ) -> Result<PayloadId, EngineError> {
        let mut building = self.building.lock().await;
        let attributes = wire::PayloadAttributes::from(attributes);
        if let Some((.., id)) = building
            .as_ref()
            .filter(|(parent, old, _)| *parent == forkchoice.head && *old == attributes)
        {
            return Ok(*id);
        }
        let params = json!([wire::ForkchoiceState::from(forkchoice), attributes]);
        let answer: ForkchoiceUpdated = self
            .call(FORKCHOICE_UPDATED, params, EXECUTION_TIMEOUT)
            .await?;
        let id = answer
            .payload_id
            .filter(|_| answer.payload_status.is_valid())
            .ok_or(EngineError::NotBuilding)?;
        *building = Some((forkchoice.head, attributes, id));
        Ok(id)
    }

    /// Gets the payload. If that fails or is slow, starts a new build once: a client forgets its
    /// builds when it restarts, and not every client says so with the standard code.
    pub(crate) async fn get_payload<P: Preset>(
        &self,
        forkchoice: ForkchoiceState,
        attributes: &PayloadAttributes<P>,
    ) -> Result<BuiltPayload<P>, EngineError> {
        let mut first = pin!(self.try_get_payload(forkchoice, attributes));
        let mut second = pin!(self.try_get_payload(forkchoice, attributes));
        match tokio::time::timeout(GET_PAYLOAD_RETRY_DELAY, &mut first).await {
            Ok(Ok(built)) => return Ok(built),
            Ok(Err(_)) => return second.await,
            Err(_) => {}
        }
        let (sooner, later) = tokio::select! {
            outcome = &mut first => (outcome, second),
            outcome = &mut second => (outcome, first),
        };
        match sooner {
            Ok(built) => Ok(built),
            Err(_) => later.await,
        }
    }

    async fn try_get_payload<P: Preset>(
        &self,
        forkchoice: ForkchoiceState,
        attributes: &PayloadAttributes<P>,
    ) -> Result<BuiltPayload<P>, EngineError> {
        let id = self.prepare_payload(forkchoice, attributes).await?;
        // A client may forget a payload once it has handed it over.
        *self.building.lock().await = None;
        let mut answer = Err(EngineError::NotBuilding);
        for method in self.negotiate().await? {
            answer = self
                .call::<GetPayloadResponse>(method, json!([id]), EXECUTION_TIMEOUT)
                .await;
            // A client that knows Osaka offers its method even on a Prague chain.
            if !matches!(
                answer,
                Err(EngineError::Refused {
                    code: UNSUPPORTED_FORK,
                    ..
                })
            ) {
                break;
            }
        }
        let built = answer?.into_payload::<P>()?;
        // After a restart, a client may have given the id to another build.
        if built.payload.parent_hash != forkchoice.head
            || built.payload.timestamp != attributes.timestamp
        {
            return Err(EngineError::Malformed(
                "its payload is for another parent or slot".into(),
            ));
        }
        Ok(built)
    }
}
