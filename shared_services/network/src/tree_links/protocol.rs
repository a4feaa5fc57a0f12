//! Sends and receives tree messages, within each gateway's quotas.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use environment::compute;
use futures::AsyncReadExt;
use libp2p::{PeerId, Stream, StreamProtocol};
use slog::debug;
use ssz::Encode;

use super::message::TreeMessage;
use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::commands::SwarmHandle;
use crate::globals::Globals;
use crate::peers::{MemoryPool, PeerManager, Quota, RateLimited, Reservation};
use crate::records::RecordStore;

/// A sender's quota is charged after at most this many bytes. Nearly all messages are smaller, and
/// reserve no memory.
const READ_STEP: usize = 64 << 10;
/// A gateway's share of the tree quotas, in 64ths, is this plus one for each of its validators.
const BASE_SHARE: usize = 4;
const FULL_SHARE: usize = 64;

/// Why a tree stream is closed unread.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StreamRefusal {
    #[error("the peer is in no gateway record")]
    UnknownGateway,
    #[error(transparent)]
    RateLimited(#[from] RateLimited),
}

/// Both sides of the protocol.
pub(crate) struct TreeLinks {
    pub(crate) protocol: StreamProtocol,
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    swarm: SwarmHandle,
    records: Arc<RecordStore>,
    /// For large messages, while they are read and while they wait for the process.
    memory: MemoryPool,
    /// Lets threads outside the runtime send messages.
    runtime: tokio::runtime::Handle,
}

impl TreeLinks {
    pub(crate) fn new(
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        swarm: SwarmHandle,
        records: Arc<RecordStore>,
    ) -> Result<Self> {
        Ok(Self {
            protocol: globals.compute_protocol_id("tree")?,
            globals,
            peers,
            swarm,
            records,
            memory: MemoryPool::new(64 << 20, 1 << 20),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    /// Sends a message in the background, with no retry.
    pub(crate) fn send(&self, peer: PeerId, address: SocketAddr, message: &TreeMessage) {
        let bytes = compress(&message.as_ssz_bytes());
        let swarm = self.swarm.clone();
        let protocol = self.protocol.clone();
        let send = async move {
            swarm
                .request(peer, Some(address), protocol, &bytes?, 0)
                .await
        };
        let log = self.globals.log.clone();
        self.runtime.spawn(async move {
            if let Err(error) = send.await {
                debug!(log, "A tree message was not delivered"; "peer" => %peer, "error" => %error);
            }
        });
    }

    /// Counts a new stream against its sender, which must be a gateway with a live record.
    pub(crate) fn admit_stream(&self, peer: PeerId) -> Result<(), StreamRefusal> {
        if self.records.directory().validator_count_of(&peer) == 0 && !self.peers.is_trusted(peer) {
            self.peers
                .penalize_lightly(peer, &StreamRefusal::UnknownGateway);
            return Err(StreamRefusal::UnknownGateway);
        }
        Ok(self.consume(peer, Quota::TreeMessages, 1)?)
    }

    /// Reads a message. A large one comes with the memory that is reserved for it.
    ///
    /// An error of kind `InvalidData` is the peer's fault.
    pub(crate) async fn receive(
        &self,
        peer: PeerId,
        stream: &mut Stream,
    ) -> io::Result<(TreeMessage, Option<Reservation>)> {
        let mut len = 0;
        let mut reservation = None;
        let mut charge = |more: usize| {
            len += more;
            if len > MAX_MESSAGE_BYTES {
                return Err(invalid("the message is too large"));
            }
            self.consume(peer, Quota::TreeBytes, more)
                .map_err(|error| io::Error::new(ErrorKind::QuotaExceeded, error))?;
            if len <= READ_STEP || self.peers.is_trusted(peer) {
                return Ok(());
            }
            let reservation =
                reservation.get_or_insert_with(|| self.memory.empty_reservation(peer));
            if !reservation.try_grow(more) {
                let reason = "the peer has used up its share of memory";
                return Err(io::Error::new(ErrorKind::QuotaExceeded, reason));
            }
            Ok(())
        };
        let mut bytes = Vec::new();
        loop {
            let read = stream
                .take(READ_STEP as u64)
                .read_to_end(&mut bytes)
                .await?;
            if read == 0 {
                break;
            }
            charge(read)?;
        }
        let decompressed_len = snap::raw::decompress_len(&bytes).map_err(invalid)?;
        charge(decompressed_len.saturating_sub(bytes.len()))?;
        let decode = move || decode(&decompress(&bytes).map_err(invalid)?);
        let message = if reservation.is_some() {
            compute(decode).await
        } else {
            decode()
        };
        Ok((message?, reservation))
    }

    /// A gateway's traffic grows with its validators, so one validator does not buy a full quota.
    fn consume(&self, peer: PeerId, quota: Quota, amount: usize) -> Result<(), RateLimited> {
        let validators = self.records.directory().validator_count_of(&peer);
        let share = FULL_SHARE.min(BASE_SHARE + validators);
        let tokens = amount * (FULL_SHARE / share);
        self.peers.consume_or_penalize(peer, quota, tokens as u64)
    }
}

fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error)
}
