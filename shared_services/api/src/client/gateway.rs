//! The client of a gateway.

use std::path::PathBuf;
use std::time::Duration;

use axum::body::Bytes;
use environment::Secret;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use reqwest::{RequestBuilder, Url};
use ssz::Encode;
use tree::{Bundle, SeatProof};
use types::{GatewayRecord, SignedRegionChange, Slot};

use super::http::{Server, data, send};
use crate::{ApprovedRecord, Error, GatewayStatus, RecordRequest, ReportSummary, SSZ};

const ROUTES: &str = "/wonderboom/v1/gateway";

/// The URL and token file with which an operator's other processes reach its gateway.
#[derive(Debug, Clone)]
pub struct OwnGateway {
    server: Server,
    token_file: PathBuf,
}

impl OwnGateway {
    /// Reads nothing yet: `token_file` need not exist until [`Self::client`] is called.
    pub fn new(url: &Url, token_file: PathBuf, timeout: Duration) -> Result<Self, Error> {
        Ok(Self {
            server: Server::new(url, timeout)?,
            token_file,
        })
    }

    /// A client with the current token. The file is read on each call, because the gateway writes
    /// it, and may start later or replace it.
    pub fn client(&self) -> anyhow::Result<GatewayClient> {
        // The header owns the text, which is zeroized when its last clone is dropped.
        let text = Secret::read(&self.token_file)?.hex_between("Bearer ", "");
        let mut authorization = HeaderValue::from_maybe_shared(Bytes::from_owner(text))?;
        authorization.set_sensitive(true);
        Ok(GatewayClient {
            server: self.server.clone(),
            authorization,
        })
    }
}

/// An authenticated client of a gateway's private API.
#[derive(Clone)]
pub struct GatewayClient {
    server: Server,
    authorization: HeaderValue,
}

impl GatewayClient {
    fn get(&self, route: &str) -> RequestBuilder {
        self.server
            .get(&format!("{ROUTES}/{route}"))
            .header(AUTHORIZATION, &self.authorization)
    }

    fn post(&self, route: &str) -> RequestBuilder {
        self.server
            .post(&format!("{ROUTES}/{route}"))
            .header(AUTHORIZATION, &self.authorization)
    }

    /// The gateway's identity, the records that it holds, and its connections.
    pub async fn status(&self) -> Result<GatewayStatus, Error> {
        data(self.get("status")).await
    }

    /// Summaries of the reports that the gateway's seats sent in a recent slot.
    pub async fn reports(&self, slot: Slot) -> Result<Vec<ReportSummary>, Error> {
        data(self.get(&format!("reports/{slot}"))).await
    }

    /// A record for the validators to sign, or `None` if theirs already point to this gateway.
    pub async fn record_to_sign(
        &self,
        request: &RecordRequest,
    ) -> Result<Option<GatewayRecord>, Error> {
        data(self.post("record_requests").json(request)).await
    }

    /// Has the gateway add its own signature to a record, and publish it.
    pub async fn publish_record(&self, record: &ApprovedRecord) -> Result<(), Error> {
        send(self.post("records").json(record)).await.map(drop)
    }

    /// Has the gateway verify a region change, and publish it.
    pub async fn publish_region_change(&self, change: &SignedRegionChange) -> Result<(), Error> {
        send(self.post("region_changes").json(change))
            .await
            .map(drop)
    }

    /// Tells the gateway which of its seats are secret representatives.
    pub async fn send_seats(&self, slot: Slot, selected: Vec<SeatProof>) -> Result<(), Error> {
        self.post_ssz(&format!("seats/{slot}"), selected.as_ssz_bytes())
            .await
    }

    /// Has the gateway send the validators' bundles to their leaf committees.
    pub async fn send_votes(&self, slot: Slot, bundles: Vec<Bundle>) -> Result<(), Error> {
        self.post_ssz(&format!("votes/{slot}"), bundles.as_ssz_bytes())
            .await
    }

    /// Has the gateway publish an SSZ message, on the gossip topic with this name.
    pub async fn gossip(&self, topic: &str, message: Vec<u8>) -> Result<(), Error> {
        self.post_ssz(&format!("gossip/{topic}"), message).await
    }

    async fn post_ssz(&self, route: &str, body: Vec<u8>) -> Result<(), Error> {
        send(self.post(route).header(CONTENT_TYPE, SSZ).body(body))
            .await
            .map(drop)
    }
}
