//! Sends requests to peers.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use environment::compute;
use libp2p::PeerId;
use slog::debug;
use ssz::Encode;
use types::constants::MAX_REQUEST_BLOCKS_DENEB;

use super::chunks::{read_chunks, write_payload};
use super::goodbye::{IRRELEVANT_NETWORK, pause_after};
use super::messages::{BlockRequest, Metadata, Status};
use super::methods::{MAX_BLOCKS_RESPONSE_BYTES, MAX_SMALL_MESSAGE_BYTES, Method};
use super::pacing::{Demand, Pacer, Permit};
use super::status::{Irrelevance, Statuses};
use crate::codec::{MAX_MESSAGE_BYTES, decode};
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;
use crate::jitter::jittered;
use crate::peers::PeerManager;
use crate::transport::is_refusal;

/// The deprecated `step` of a request by range, which must be 1.
const RANGE_STEP: u64 = 1;
/// How long a peer gets to read a `Goodbye` before it is disconnected.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);
/// The first ping comes soon, because it makes Lodestar fetch this node's metadata.
const FIRST_PING_DELAY: Duration = Duration::from_millis(250);
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// A Wonderboom peer closes a connection that is idle for some slots, so it may need pings sooner.
const WONDERBOOM_PING_SLOTS: u32 = 4;

/// The requesting side of every method. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct RequestClient {
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    swarm: SwarmHandle,
    statuses: Arc<Statuses>,
    pacer: Arc<Pacer>,
}

/// A request for blocks that the peer's rate limits allow now.
///
/// Dropping it unsent uses none of those limits.
pub struct PreparedBlockRequest {
    client: RequestClient,
    /// `None` if the request names no block. Other clients penalize such a request.
    permit: Option<Permit>,
    ssz: Vec<u8>,
}

impl PreparedBlockRequest {
    /// Sends the request at once, and returns the SSZ of each block. A peer may return fewer than
    /// it has.
    pub async fn send(self) -> Result<Vec<Vec<u8>>> {
        match self.permit {
            Some(permit) => self.client.send(permit, &self.ssz).await,
            None => Ok(Vec::new()),
        }
    }
}

fn single(method: Method) -> Demand {
    Demand { method, count: 1 }
}

/// The request as the limits see it, and its SSZ. It is cut down to the most that one may name.
fn encode_block_request(request: &BlockRequest) -> (Demand, Vec<u8>) {
    let (method, count, ssz) = match request {
        BlockRequest::Range { start, count } => {
            let count = MAX_REQUEST_BLOCKS_DENEB.min(*count);
            let ssz = (*start, count, RANGE_STEP).as_ssz_bytes();
            (Method::BlocksByRange, count, ssz)
        }
        BlockRequest::Roots(roots) => {
            let roots = roots.iter().take(MAX_REQUEST_BLOCKS_DENEB as usize);
            let roots = Vec::from_iter(roots.copied());
            (
                Method::BlocksByRoot,
                roots.len() as u64,
                roots.as_ssz_bytes(),
            )
        }
    };
    (Demand { method, count }, ssz)
}

impl RequestClient {
    pub(crate) fn new(
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        swarm: SwarmHandle,
        statuses: Arc<Statuses>,
    ) -> Self {
        Self {
            pacer: Arc::new(Pacer::new(peers.clone())),
            globals,
            peers,
            swarm,
            statuses,
        }
    }

    /// Forgets the rate limits that have expired.
    pub(crate) fn prune(&self, now: Instant) {
        self.pacer.prune(now);
    }

    /// Sends this node's status and returns the peer's, or its last one if it is too soon to ask.
    pub(crate) async fn exchange_status(&self, peer: PeerId) -> Result<Status> {
        let demand = single(Method::Status);
        if !self.pacer.delay(peer, demand).is_zero()
            && let Some(status) = self.statuses.latest_of(peer)
        {
            return Ok(status);
        }
        let permit = self.acquire(peer, demand).await?;
        let local = self.statuses.local().as_ssz_bytes();
        let response = self.send(permit, &local).await?;
        let status = decode(response.first().context("the peer gave no status")?)?;
        let result = self.statuses.check(peer, status).await;
        result.inspect_err(|reason| self.on_irrelevant_status(peer, reason))?;
        Ok(status)
    }

    pub(super) fn on_irrelevant_status(&self, peer: PeerId, reason: &Irrelevance) {
        if *reason != Irrelevance::AtForkBoundary {
            self.dismiss(peer, reason);
        }
    }

    /// Says goodbye to a peer that is of no use, and disconnects it. That is no offence, so it has
    /// no penalty and may connect again.
    pub(crate) fn dismiss(&self, peer: PeerId, reason: &dyn Display) {
        if !self.peers.profiles.set_leaving(peer) {
            return;
        }
        debug!(self.globals.log, "Disconnecting a peer"; "peer" => %peer, "reason" => %reason);
        self.peers
            .backoff
            .hold(peer, pause_after(IRRELEVANT_NETWORK), Instant::now());
        let client = self.clone();
        tokio::spawn(async move {
            let goodbye = async {
                let permit = client.pacer.acquire(peer, single(Method::Goodbye)).await?;
                client
                    .send(permit, &IRRELEVANT_NETWORK.as_ssz_bytes())
                    .await
            };
            _ = tokio::time::timeout(GOODBYE_TIMEOUT, goodbye).await;
            client.swarm.send(Command::Disconnect(peer));
        });
    }

    /// Pings a peer for ever. That tells it when this node's metadata changes, and keeps the
    /// connection in use. The transport finds dead connections, so a failure is only logged.
    pub(crate) async fn keep_pinging(self, peer: PeerId) {
        let slot = Duration::from_millis(self.globals.testnet.config.slot_duration_ms);
        tokio::time::sleep(jittered(FIRST_PING_DELAY)).await;
        loop {
            if let Ok(permit) = self.acquire(peer, single(Method::Ping)).await {
                let seq_number = Metadata::local(&self.globals).seq_number;
                _ = self.send(permit, &seq_number.as_ssz_bytes()).await;
            }
            let interval = if self.peers.profiles.client(peer).is_stock() {
                PING_INTERVAL
            } else {
                PING_INTERVAL.min(slot.saturating_mul(WONDERBOOM_PING_SLOTS))
            };
            tokio::time::sleep(jittered(interval)).await;
        }
    }

    pub(crate) fn blocks_delay(&self, peer: PeerId, request: &BlockRequest) -> Duration {
        self.pacer.delay(peer, encode_block_request(request).0)
    }

    pub(crate) async fn prepare_blocks(
        &self,
        peer: PeerId,
        request: &BlockRequest,
    ) -> Result<PreparedBlockRequest> {
        let (demand, ssz) = encode_block_request(request);
        let permit = match demand.count {
            0 => None,
            _ => Some(self.acquire(peer, demand).await?),
        };
        Ok(PreparedBlockRequest {
            client: self.clone(),
            permit,
            ssz,
        })
    }

    /// Waits until the request may be sent, unless it would be in vain.
    async fn acquire(&self, peer: PeerId, demand: Demand) -> Result<Permit> {
        let profiles = &self.peers.profiles;
        ensure!(
            !profiles.refuses(peer, &demand.method.protocol()),
            "the peer lacks the protocol"
        );
        let permit = self.pacer.acquire(peer, demand).await?;
        ensure!(!profiles.is_leaving(peer), "the peer is being disconnected");
        Ok(permit)
    }

    /// Sends a request, and returns the payload of each chunk of the response.
    async fn send(&self, mut permit: Permit, ssz: &[u8]) -> Result<Vec<Vec<u8>>> {
        let peer = permit.peer;
        let method = permit.demand.method;
        let max_chunks = permit.demand.count as usize;
        let is_for_blocks = matches!(method, Method::BlocksByRange | Method::BlocksByRoot);
        let limit = if is_for_blocks {
            max_chunks
                .saturating_mul(2 * MAX_MESSAGE_BYTES)
                .min(MAX_BLOCKS_RESPONSE_BYTES)
        } else {
            MAX_SMALL_MESSAGE_BYTES
        };
        let mut request = Vec::new();
        write_payload(&mut request, ssz)?;
        let exchange = async {
            permit.spend();
            let response = self
                .swarm
                .request(peer, None, method.protocol(), &request, limit)
                .await?;
            drop(permit);
            let read = move || read_chunks(&response, is_for_blocks, max_chunks, limit);
            let payloads = if is_for_blocks {
                compute(read).await
            } else {
                read()
            };
            anyhow::Ok(payloads?)
        };
        exchange.await.inspect_err(|error| {
            if is_refusal(error) {
                self.peers.profiles.note_refusal(peer, method.protocol());
            }
            debug!(self.globals.log, "A request failed";
                "peer" => %peer,
                "method" => ?method,
                "reason" => %error);
        })
    }
}
