//! The client of a gateway.

use std::time::Duration;

use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use ssz::Encode;
use tree::Bundle;
use types::{GatewayRecord, Root, Slot};

use crate::http::{Server, data, send};
use crate::*;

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

    pub async fn send_votes(&self, slot: Slot, bundles: Vec<Bundle>) -> Result<(), Error> {
        let request =
            self.server.post(&format!("/wonderboom/v1/gateway/votes/{slot}")).bearer_auth(self.token);
        send(request.header(CONTENT_TYPE, SSZ).body(bundles.as_ssz_bytes())).await.map(drop)
    }
}
