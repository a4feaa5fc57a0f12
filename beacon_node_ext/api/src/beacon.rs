//! The client of a beacon node.

use std::time::Duration;

use environment::Testnet;
use reqwest::header::{ACCEPT, CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{StatusCode, Url};
use slog::{Logger, info};
use ssz::{Decode, Encode};
use types::*;

use crate::http::{Server, data, send};
use crate::*;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const ATTEMPTS_PER_NOTICE: u64 = 100;

#[derive(Debug, Clone)]
pub struct BeaconClient(Server);

impl BeaconClient {
    pub fn new(url: &Url, timeout: Duration) -> Result<Self, Error> {
        Server::new(url, timeout).map(Self)
    }

    /// Waits for the node to answer. Fails if it follows another network.
    pub async fn wait_until_up(&self, testnet: &Testnet, log: &Logger) -> Result<(), Error> {
        let mut attempts = 0u64;
        let theirs: Genesis = loop {
            match data(self.0.get("/eth/v1/beacon/genesis")).await {
                Ok(genesis) => break genesis,
                Err(error) if attempts.is_multiple_of(ATTEMPTS_PER_NOTICE) => {
                    info!(log, "Waiting for the beacon node"; "error" => %error);
                }
                Err(_) => {}
            }
            attempts += 1;
            tokio::time::sleep(RETRY_INTERVAL).await;
        };
        let same = (theirs.genesis_time, theirs.genesis_validators_root)
            == (testnet.genesis_time, testnet.genesis_validators_root);
        if same { Ok(()) } else { Err(Error::WrongNetwork(self.0.url.clone())) }
    }

    pub async fn finality(&self) -> Result<Finality, Error> {
        data(self.0.get("/wonderboom/v1/finality")).await
    }

    pub async fn slot_summary(&self, slot: Slot) -> Result<SlotSummary, Error> {
        data(self.0.get(&format!("/wonderboom/v1/slots/{slot}"))).await
    }

    /// The registry's keys from index `first` on.
    pub async fn pubkeys(&self, first: usize) -> Result<Vec<PublicKeyBytes>, Error> {
        decode(&send(self.0.get(&format!("/wonderboom/v1/pubkeys/{first}"))).await?.bytes().await?)
    }

    /// The regions in the head state, by validator index. A validator past the end has none.
    pub async fn regions(&self) -> Result<Vec<Region>, Error> {
        decode(&send(self.0.get("/wonderboom/v1/regions")).await?.bytes().await?)
    }

    /// The basis with its tag, or `None` if the tag is still `known`.
    pub(crate) async fn tree_basis(
        &self,
        epoch: Epoch,
        known: Option<&HeaderValue>,
    ) -> Result<Option<(HeaderValue, Vec<u8>)>, Error> {
        let request = self.0.get(&format!("/wonderboom/v1/tree_basis/{epoch}"));
        let response =
            send(known.into_iter().fold(request, |request, tag| request.header(IF_NONE_MATCH, tag))).await?;
        if response.status() == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        let tag = response.headers().get(ETAG).cloned().ok_or(Error::Malformed("it has no ETag".into()))?;
        Ok(Some((tag, response.bytes().await?.into())))
    }

    /// Answers once the node has imported the slot's block, or a third into the slot.
    pub async fn vote_data(&self, slot: Slot) -> Result<VoteData, Error> {
        data(self.0.get(&format!("/wonderboom/v1/validator/vote_data/{slot}"))).await
    }

    /// What a validator could have voted in this slot, for the latest blocks that the node has.
    pub async fn known_votes(&self, slot: Slot) -> Result<Vec<VoteData>, Error> {
        data(self.0.get(&format!("/wonderboom/v1/known_votes/{slot}"))).await
    }

    pub async fn proposer_duties(&self, epoch: Epoch) -> Result<Vec<ProposerDuty>, Error> {
        data(self.0.get(&format!("/eth/v1/validator/duties/proposer/{epoch}"))).await
    }

    pub async fn produce_block<P: Preset>(
        &self,
        slot: Slot,
        randao_reveal: SignatureBytes,
    ) -> Result<BeaconBlock<P>, Error> {
        let request = self.0.get(&format!("/eth/v3/validator/blocks/{slot}?randao_reveal={randao_reveal}"));
        decode(&send(request.header(ACCEPT, SSZ)).await?.bytes().await?)
    }

    pub async fn publish_block<P: Preset>(&self, block: &SignedBeaconBlock<P>) -> Result<(), Error> {
        let request = self
            .0
            .post("/eth/v2/beacon/blocks")
            .header(CONSENSUS_VERSION, block.message.body.fork_name().to_string());
        send(request.header(CONTENT_TYPE, SSZ).body(block.as_ssz_bytes())).await.map(drop)
    }
}

fn decode<T: Decode>(bytes: &[u8]) -> Result<T, Error> {
    T::from_ssz_bytes(bytes).map_err(|error| Error::Malformed(format!("{error:?}")))
}
