//! The `records` protocol, by which a node gets the records that gossip did not bring it.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use environment::compute;
use futures::AsyncWriteExt;
use gossip_validation::MessageAcceptance;
use libp2p::{PeerId, Stream, StreamProtocol};
use rand::seq::{IndexedRandom, SliceRandom};
use slog::debug;
use ssz::Encode;
use tokio::task::JoinHandle;
use types::{Root, SignedGatewayRecord};

use super::directory::Directory;
use super::store::RecordStore;
use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::commands::SwarmHandle;
use crate::globals::Globals;
use crate::jitter::jittered;
use crate::peers::{Client, Link, MemoryPool, PeerManager, Quota, Reservation};
use crate::transport::{is_refusal, read_to_end};

/// How often a random peer is asked. Its response is empty while both have the same records.
const BASE_INTERVAL: Duration = Duration::from_millis(500);
/// Any other response holds all the records, so the interval is one `BASE_INTERVAL` for each this
/// many, up to `MAX_INTERVALS`.
const RECORDS_PER_INTERVAL: usize = 16;
const MAX_INTERVALS: usize = 16;
/// The limit on open requests to outbound peers, and separately to inbound peers, which could all
/// be an attacker's and never respond.
const MAX_OPEN_REQUESTS: usize = 4;
/// The rest of a response is dropped after this many records that were not accepted.
const MAX_REFUSED_PER_RESPONSE: usize = 256;

/// Both sides of the protocol.
pub(crate) struct RecordSync {
    pub(crate) protocol: StreamProtocol,
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    swarm: SwarmHandle,
    store: Arc<RecordStore>,
    response_memory: MemoryPool,
}

impl RecordSync {
    pub(crate) fn new(
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        swarm: SwarmHandle,
        store: Arc<RecordStore>,
        response_memory: MemoryPool,
    ) -> Result<Self> {
        Ok(Self {
            protocol: globals.compute_protocol_id("records")?,
            globals,
            peers,
            swarm,
            store,
            response_memory,
        })
    }

    /// Reads a peer's digest, and writes the records unless they have that digest.
    ///
    /// An error of kind `InvalidData` is the peer's fault.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        peer: PeerId,
        stream: &mut Stream,
    ) -> io::Result<()> {
        let digest = decode(&read_to_end(stream, size_of::<Root>()).await?)?;
        // Nodes of the first release have no `identify`.
        self.peers.profiles.set_client(peer, Client::Wonderboom);
        self.peers
            .consume_or_penalize(peer, Quota::RecordRequests, 1)
            .map_err(io::Error::other)?;
        let sync = self.clone();
        let (response, _reservation) = compute(move || sync.build_response(peer, digest)).await?;
        stream.write_all(&response).await
    }

    /// The records are in random order, so that repeated requests get them all even if they do not
    /// fit in one response.
    fn build_response(&self, peer: PeerId, digest: Root) -> io::Result<(Vec<u8>, Reservation)> {
        let directory = self.store.directory();
        let mut gateways = Vec::new();
        if directory.compute_records_digest() != digest {
            gateways.extend(directory.gateways());
        }
        gateways.shuffle(&mut rand::rng());
        let mut reservation = self.response_memory.empty_reservation(peer);
        let mut records = Vec::new();
        let mut size = 0;
        for gateway in gateways {
            let bytes = gateway.record.ssz_bytes_len() + ssz::BYTES_PER_LENGTH_OFFSET;
            size += bytes;
            let fits = snap::raw::max_compress_len(size) <= MAX_MESSAGE_BYTES
                && self
                    .peers
                    .try_consume(peer, Quota::RecordBytesServed, bytes as u64)
                    .is_ok()
                && reservation.try_grow(bytes);
            if !fits {
                debug!(self.globals.log, "Cut a response of gateway records short";
                    "peer" => %peer,
                    "reason" => "it reached a limit on size, rate or memory");
                break;
            }
            records.push(&gateway.record);
        }
        Ok((compress(&records.as_ssz_bytes())?, reservation))
    }

    /// Asks one random peer after another for its records, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        // Each request is a task, so that a peer that does not respond does not hold up the next.
        let mut open: Vec<(Link, JoinHandle<()>)> = Vec::new();
        loop {
            open.retain(|(_, task)| !task.is_finished());
            let mut links = self.swarm.links().await;
            links.retain(|link| {
                let same_direction = open
                    .iter()
                    .filter(|(other, _)| other.is_outbound == link.is_outbound);
                self.may_have_records(link.peer)
                    && same_direction.count() < MAX_OPEN_REQUESTS
                    && open.iter().all(|(other, _)| other.peer != link.peer)
            });
            if let Some(link) = links.choose(&mut rand::rng()).copied() {
                let sync = self.clone();
                let fetch = async move {
                    if let Err(error) = sync.fetch_from(link.peer).await {
                        debug!(sync.globals.log, "Could not fetch gateway records";
                            "peer" => %link.peer,
                            "error" => %error);
                    }
                };
                open.push((link, tokio::spawn(fetch)));
            }
            let intervals = self
                .store
                .directory()
                .record_count()
                .div_ceil(RECORDS_PER_INTERVAL)
                .clamp(1, MAX_INTERVALS);
            tokio::time::sleep(jittered(BASE_INTERVAL * intervals as u32)).await;
        }
    }

    pub(crate) fn may_have_records(&self, peer: PeerId) -> bool {
        let profiles = &self.peers.profiles;
        !profiles.client(peer).is_stock() && !profiles.refuses(peer, &self.protocol)
    }

    async fn fetch_from(&self, peer: PeerId) -> Result<()> {
        let directory = self.store.directory();
        let digest = compute(move || directory.compute_records_digest()).await;
        let protocol = self.protocol.clone();
        let response = self
            .swarm
            .request(peer, None, protocol, digest.as_slice(), MAX_MESSAGE_BYTES)
            .await;
        let profiles = &self.peers.profiles;
        if response.as_ref().is_err_and(is_refusal) {
            profiles.note_refusal(peer, self.protocol.clone());
        }
        let response = response?;
        // A stream that the peer resets can read as empty.
        if !response.is_empty() {
            profiles.set_client(peer, Client::Wonderboom);
        }
        let directory = self.store.directory();
        let mut refused = 0;
        for record in compute(move || decode_unknown_records(&directory, &response)).await? {
            let verification = self.store.import_from_peer(peer, record).await;
            let Err(refusal) = &verification.result else {
                continue;
            };
            debug!(self.globals.log, "Refused a fetched gateway record";
                "peer" => %peer,
                "reason" => &refusal.reason);
            if refusal.acceptance == MessageAcceptance::Reject {
                self.peers.penalize(peer, &refusal.reason);
                bail!("one of them is invalid");
            }
            refused += 1;
            if refused == MAX_REFUSED_PER_RESPONSE {
                bail!("too many of them are of no use");
            }
        }
        Ok(())
    }
}

/// The records in a response that are not in the directory.
fn decode_unknown_records(
    directory: &Directory,
    response: &[u8],
) -> io::Result<Vec<SignedGatewayRecord>> {
    let mut records: Vec<SignedGatewayRecord> = decode(&decompress(response)?)?;
    if !records.is_empty() {
        let known: HashSet<_> = directory
            .gateways()
            .map(|gateway| &gateway.record.signature)
            .collect();
        records.retain(|record| !known.contains(&record.signature));
    }
    Ok(records)
}
