//! The client of a beacon node, with Wonderboom's own routes. `validator_routes` adds the standard
//! ones.

use std::sync::Arc;
use std::time::Duration;

use environment::Testnet;
use reqwest::header::{ACCEPT, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{StatusCode, Url};
use serde::de::DeserializeOwned;
use slog::{Logger, info};
use types::{Epoch, PublicKeyBytes, Region, Slot, VoteData};

use super::failover::Failover;
use super::http::{data_of, ssz_of};
use crate::{Error, Finality, Genesis, SSZ, SlotSummary};

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const ATTEMPTS_PER_LOG_LINE: u64 = 100;

/// A client of one beacon node, or of several with failover. Clones share their connections.
#[derive(Debug, Clone)]
pub struct BeaconClient(pub(super) Arc<Failover>);

impl BeaconClient {
    /// A client of one node. `timeout` applies to each request.
    pub fn new(url: &Url, timeout: Duration) -> Result<Self, Error> {
        Self::with_fallbacks(std::slice::from_ref(url), timeout)
    }

    /// A client of several nodes. A request that one cannot serve goes to the next, which is tried
    /// first from then on.
    pub fn with_fallbacks(urls: &[Url], timeout: Duration) -> Result<Self, Error> {
        Ok(Self(Arc::new(Failover::new(urls, timeout)?)))
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        data_of(self.0.send(|node| node.get(path)).await?).await
    }

    /// Calls any route, and returns the `data` field of its JSON response. With a body the request
    /// is a POST, and without one a GET.
    pub async fn ask(
        &self,
        path: &str,
        body: Option<&serde_json::Value>,
    ) -> Result<serde_json::Value, Error> {
        let response = self.0.send(|node| match body {
            Some(body) => node.post(path).json(body),
            None => node.get(path),
        });
        data_of(response.await?).await
    }

    /// Gets any route's response as SSZ.
    pub async fn get_ssz<T: ssz::Decode>(&self, path: &str) -> Result<T, Error> {
        ssz_of(
            self.0
                .send(|node| node.get(path).header(ACCEPT, SSZ))
                .await?,
        )
        .await
    }

    /// Waits until a node responds. From this call on, only nodes of `testnet` are used.
    pub async fn wait_until_up(&self, testnet: &Testnet, log: &Logger) -> Result<(), Error> {
        self.0
            .network
            .get_or_init(|| (testnet.genesis_time, testnet.genesis_validators_root));
        for attempt in 0u64.. {
            match self.get::<Genesis>("/eth/v1/beacon/genesis").await {
                Ok(_) => break,
                Err(error @ Error::WrongNetwork(_)) => return Err(error),
                Err(error) if attempt.is_multiple_of(ATTEMPTS_PER_LOG_LINE) => {
                    let with_causes = format!("{:#}", anyhow::Error::new(error));
                    info!(log, "Waiting for the beacon node"; "error" => with_causes);
                }
                Err(_) => {}
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        Ok(())
    }

    /// The node's head, justified and finalized checkpoints.
    pub async fn finality(&self) -> Result<Finality, Error> {
        self.get("/wonderboom/v1/finality").await
    }

    /// The canonical chain's block, participation and finality at `slot`.
    pub async fn slot_summary(&self, slot: Slot) -> Result<SlotSummary, Error> {
        self.get(&format!("/wonderboom/v1/slots/{slot}")).await
    }

    /// The registry's keys from index `first` on.
    pub async fn pubkeys(&self, first: usize) -> Result<Vec<PublicKeyBytes>, Error> {
        self.get_ssz(&format!("/wonderboom/v1/pubkeys/{first}"))
            .await
    }

    /// The regions in the head state, by validator index. A validator past the end has none.
    pub async fn regions(&self) -> Result<Vec<Region>, Error> {
        self.get_ssz("/wonderboom/v1/regions").await
    }

    /// The epoch's basis with its ETag, or `None` if the ETag is still `known`.
    pub(crate) async fn tree_basis(
        &self,
        epoch: Epoch,
        known: Option<&HeaderValue>,
    ) -> Result<Option<(HeaderValue, Vec<u8>)>, Error> {
        let path = format!("/wonderboom/v1/tree_basis/{epoch}");
        let response = self.0.send(|node| match known {
            Some(tag) => node.get(&path).header(IF_NONE_MATCH, tag),
            None => node.get(&path),
        });
        let response = response.await?;
        if response.status() == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        let tag = response
            .headers()
            .get(ETAG)
            .cloned()
            .ok_or(Error::Malformed("it has no ETag".into()))?;
        Ok(Some((tag, response.bytes().await?.into())))
    }

    /// What to vote for in `slot`. The node responds once it has imported the slot's block, or a
    /// third into the slot.
    pub async fn vote_data(&self, slot: Slot) -> Result<VoteData, Error> {
        self.get(&format!("/wonderboom/v1/validator/vote_data/{slot}"))
            .await
    }

    /// What a validator could have voted in this slot, for the latest blocks that the node has.
    pub async fn known_votes(&self, slot: Slot) -> Result<Vec<VoteData>, Error> {
        self.get(&format!("/wonderboom/v1/known_votes/{slot}"))
            .await
    }
}
