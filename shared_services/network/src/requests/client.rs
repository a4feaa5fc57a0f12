//! Sends requests to peers.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use environment::compute;
use libp2p::PeerId;
use slog::debug;
use ssz::Encode;

use super::chunks::{read_chunks, write_payload};
use super::messages::{BlockRequest, Status};
use super::methods::{MAX_BLOCKS_RESPONSE_BYTES, MAX_SMALL_MESSAGE_BYTES, Method};
use crate::codec::{MAX_MESSAGE_BYTES, decode};
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;

const GOODBYE_IRRELEVANT_NETWORK: u64 = 2;
/// The deprecated `step` of a request by range, which must be 1.
const RANGE_STEP: u64 = 1;

pub(crate) struct RequestClient {
    globals: Arc<Globals>,
    swarm: SwarmHandle,
}

impl RequestClient {
    pub(crate) fn new(globals: Arc<Globals>, swarm: SwarmHandle) -> Self {
        Self { globals, swarm }
    }

    /// Sends this node's status and returns the peer's. A peer on another network is disconnected.
    pub(crate) async fn exchange_status(&self, peer: PeerId, local: Status) -> Result<Status> {
        let response = self
            .request(peer, Method::Status, local.as_ssz_bytes(), 1)
            .await?;
        let status: Status = decode(response.first().context("the peer gave no status")?)?;
        if !self
            .globals
            .is_current_digest(status.fork_digest.as_slice())
        {
            debug!(self.globals.log, "Disconnecting a peer";
                "peer" => %peer,
                "reason" => "it is on another network",
                "fork_digest" => %status.fork_digest);
            let goodbye = GOODBYE_IRRELEVANT_NETWORK.as_ssz_bytes();
            _ = self.request(peer, Method::Goodbye, goodbye, 1).await;
            self.swarm.send(Command::Disconnect(peer));
            bail!(
                "the peer is on another network, with fork digest {}",
                status.fork_digest
            );
        }
        Ok(status)
    }

    /// The SSZ of each block that the peer returns.
    pub(crate) async fn blocks(&self, peer: PeerId, request: BlockRequest) -> Result<Vec<Vec<u8>>> {
        match request {
            BlockRequest::Range { start, count } => {
                let ssz = (start, count, RANGE_STEP).as_ssz_bytes();
                self.request(peer, Method::BlocksByRange, ssz, count as usize)
                    .await
            }
            BlockRequest::Roots(roots) => {
                let ssz = roots.as_ssz_bytes();
                self.request(peer, Method::BlocksByRoot, ssz, roots.len())
                    .await
            }
        }
    }

    /// Sends a request, and returns the payload of each chunk of the response.
    async fn request(
        &self,
        peer: PeerId,
        method: Method,
        ssz: Vec<u8>,
        max_chunks: usize,
    ) -> Result<Vec<Vec<u8>>> {
        let is_for_blocks = matches!(method, Method::BlocksByRange | Method::BlocksByRoot);
        let limit = if is_for_blocks {
            max_chunks
                .saturating_mul(2 * MAX_MESSAGE_BYTES)
                .clamp(MAX_SMALL_MESSAGE_BYTES, MAX_BLOCKS_RESPONSE_BYTES)
        } else {
            MAX_SMALL_MESSAGE_BYTES
        };
        let mut request = Vec::new();
        write_payload(&mut request, &ssz)?;
        let exchange = async {
            let response = self
                .swarm
                .request(peer, None, method.protocol(), &request, limit)
                .await?;
            let read = move || read_chunks(&response, is_for_blocks, max_chunks, limit);
            let payloads = if is_for_blocks {
                compute(read).await
            } else {
                read()
            };
            anyhow::Ok(payloads?)
        };
        exchange.await.inspect_err(|error| {
            debug!(self.globals.log, "A request failed";
                "peer" => %peer,
                "method" => ?method,
                "reason" => %error);
        })
    }
}
