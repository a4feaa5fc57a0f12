//! The client of a gateway.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use ssz::Encode;
use tree::{Bundle, SeatProof};
use types::{GatewayRecord, Root, SignedRegionChange, Slot};

use crate::http::{Server, data, send};
use crate::*;

/// Where an operator's other processes find its gateway.
#[derive(Debug, Clone)]
pub struct OwnGateway {
    server: Server,
    token_file: PathBuf,
}

impl OwnGateway {
    pub fn new(url: &Url, token_file: PathBuf, timeout: Duration) -> Result<Self, Error> {
        Ok(Self { server: Server::new(url, timeout)?, token_file })
    }

    /// The token is read each time: the gateway makes it, and may start later or get a new one.
    pub fn client(&self) -> anyhow::Result<GatewayClient> {
        Ok(GatewayClient { server: self.server.clone(), token: environment::read_secret(&self.token_file)? })
    }
}

#[derive(Clone)]
pub struct GatewayClient {
    server: Server,
    token: Root,
}

impl GatewayClient {
    pub fn new(url: &Url, token: Root, timeout: Duration) -> Result<Self, Error> {
        Ok(Self { server: Server::new(url, timeout)?, token })
    }

    pub async fn status(&self) -> Result<GatewayStatus, Error> {
        data(self.server.get("/wonderboom/v1/gateway/status").bearer_auth(self.token)).await
    }

    /// What its seats have sent in one of the latest slots.
    pub async fn reports(&self, slot: Slot) -> Result<Vec<crate::ReportSummary>, Error> {
        data(self.server.get(&format!("/wonderboom/v1/gateway/reports/{slot}")).bearer_auth(self.token)).await
    }

    /// A record for the validators to sign, or `None` if theirs already point to this gateway.
    pub async fn record_to_sign(&self, request: &RecordRequest) -> Result<Option<GatewayRecord>, Error> {
        data(self.server.post("/wonderboom/v1/gateway/record_requests").bearer_auth(self.token).json(request))
            .await
    }

    pub async fn publish_record(&self, record: &ApprovedRecord) -> Result<(), Error> {
        send(self.server.post("/wonderboom/v1/gateway/records").bearer_auth(self.token).json(record))
            .await
            .map(drop)
    }

    pub async fn publish_region_change(&self, change: &SignedRegionChange) -> Result<(), Error> {
        send(self.server.post("/wonderboom/v1/gateway/region_changes").bearer_auth(self.token).json(change))
            .await
            .map(drop)
    }

    /// Tells the gateway which of its seats are secret representatives.
    pub async fn send_seats(&self, slot: Slot, selected: Vec<SeatProof>) -> Result<(), Error> {
        self.post_ssz(&format!("/wonderboom/v1/gateway/seats/{slot}"), selected.as_ssz_bytes()).await
    }

    pub async fn send_votes(&self, slot: Slot, bundles: Vec<Bundle>) -> Result<(), Error> {
        self.post_ssz(&format!("/wonderboom/v1/gateway/votes/{slot}"), bundles.as_ssz_bytes()).await
    }

    /// Has the gateway publish an SSZ message, on the gossip topic with this name.
    pub async fn gossip(&self, topic: &str, message: Vec<u8>) -> Result<(), Error> {
        self.post_ssz(&format!("/wonderboom/v1/gateway/gossip/{topic}"), message).await
    }

    async fn post_ssz(&self, path: &str, body: Vec<u8>) -> Result<(), Error> {
        send(self.server.post(path).bearer_auth(self.token).header(CONTENT_TYPE, SSZ).body(body))
            .await
            .map(drop)
    }
}
