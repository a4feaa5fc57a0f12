//! Responds to peers' requests.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use environment::compute;
use futures::AsyncWriteExt;
use libp2p::{PeerId, Stream};
use slog::debug;
use ssz::Encode;
use tokio::sync::oneshot;
use types::constants::MAX_REQUEST_BLOCKS_DENEB;
use types::{Root, Slot};

use super::chunks::{
    INVALID_REQUEST, RESOURCE_UNAVAILABLE, SERVER_ERROR, SUCCESS, encode_chunk, read_request,
};
use super::client::RequestClient;
use super::goodbye::pause_after;
use super::messages::{BlockRequest, Metadata};
use super::methods::{MAX_BLOCKS_RESPONSE_BYTES, Method};
use super::sidecars;
use super::status::{Irrelevance, Statuses};
use crate::codec::decode;
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;
use crate::peers::{MemoryPool, PeerManager, Quota, Reservation};
use crate::transport::read_to_end;

/// How long a peer that does not read can put off its penalty for a malformed request.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Each block's slot and SSZ.
type Blocks = Vec<(Slot, Vec<u8>)>;

/// Takes the process's response to a request for blocks. Dropping it refuses the request, with the
/// code `ServerError`.
pub struct Responder {
    reply: oneshot::Sender<Option<(Blocks, Reservation)>>,
    reservation: Reservation,
}

impl Responder {
    /// Sends blocks, each given as its slot and SSZ.
    ///
    /// It stops reading `blocks` once the response is full, the peer has used up its share of
    /// memory, or the request has timed out.
    pub fn respond(mut self, blocks: impl IntoIterator<Item = (Slot, Vec<u8>)>) {
        let mut taken = Vec::new();
        let mut size = 0;
        for (slot, block) in blocks {
            if size >= MAX_BLOCKS_RESPONSE_BYTES / 2
                || self.reply.is_closed()
                || !self.reservation.try_grow(block.len())
            {
                // An empty response would say that there are no such blocks, so refuse instead.
                if taken.is_empty() {
                    return;
                }
                break;
            }
            size += block.len();
            taken.push((slot, block));
        }
        _ = self.reply.send(Some((taken, self.reservation)));
    }

    /// Refuses a range that starts before this node's history, with the code `ResourceUnavailable`.
    /// Lighthouse bans a peer for that code, so it suits no other refusal.
    pub fn refuse_as_unavailable(self) {
        _ = self.reply.send(None);
    }
}

/// A request that only the process can answer.
pub(crate) enum ChainRequest {
    Blocks(BlockRequest),
    Ancestors { root: Root, count: u64 },
}

/// An encoded response.
#[derive(Default)]
struct Response {
    chunks: Vec<Vec<u8>>,
    /// Why to disconnect the peer once it has the response.
    parting: Option<Parting>,
    /// The memory that blocks take until the peer has read them.
    _reservation: Option<Reservation>,
}

enum Parting {
    Goodbye,
    Irrelevant(Irrelevance),
}

impl Response {
    fn of(value: &impl Encode, parting: Option<Parting>) -> io::Result<Self> {
        Ok(Self {
            chunks: vec![encode_chunk(SUCCESS, None, &value.as_ssz_bytes())?],
            parting,
            _reservation: None,
        })
    }

    /// Each chunk goes in frames of its own. Lodestar cannot decode a frame with parts of two.
    async fn write_to(&self, stream: &mut Stream) -> io::Result<()> {
        for chunk in &self.chunks {
            stream.write_all(chunk).await?;
            stream.flush().await?;
        }
        stream.close().await
    }
}

pub(crate) struct RequestServer {
    pub(crate) globals: Arc<Globals>,
    pub(crate) peers: Arc<PeerManager>,
    pub(crate) swarm: SwarmHandle,
    pub(crate) client: RequestClient,
    pub(crate) statuses: Arc<Statuses>,
    pub(crate) response_memory: MemoryPool,
}

impl RequestServer {
    /// Reads one request and writes its response. A request for blocks is given to `forward`.
    ///
    /// A peer that is over a quota has to wait: the specification forbids an error for that. An
    /// error of kind `InvalidData` is the peer's fault.
    pub(crate) async fn serve(
        &self,
        peer: PeerId,
        method: Method,
        stream: &mut Stream,
        turn: impl Future<Output = impl Sized>,
        forward: impl FnOnce(ChainRequest, Responder),
    ) -> io::Result<()> {
        // An unread stream would hold up the others on an mplex connection, so read before waiting.
        let request = match receive(method, stream).await {
            Ok(request) => request,
            // The rest of a malformed request stays in memory until its stream is dropped.
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                return refuse(stream, error).await;
            }
            Err(error) => {
                self.peers.wait_for_quota(peer, Quota::Requests, 1).await;
                return refuse(stream, error).await;
            }
        };
        let _turn = turn.await;
        self.peers.wait_for_quota(peer, Quota::Requests, 1).await;
        let response = match self.respond(peer, method, &request, forward).await {
            Ok(response) => response,
            Err(error) => return refuse(stream, error).await,
        };
        let written = response.write_to(stream).await;
        match &response.parting {
            Some(Parting::Goodbye) => self.swarm.send(Command::Disconnect(peer)),
            Some(Parting::Irrelevant(reason)) => self.client.on_irrelevant_status(peer, reason),
            None => {}
        }
        written
    }

    async fn respond(
        &self,
        peer: PeerId,
        method: Method,
        request: &[u8],
        forward: impl FnOnce(ChainRequest, Responder),
    ) -> io::Result<Response> {
        let empty = |()| Response::default();
        let (request, count) = match method {
            Method::Status => {
                let result = self.statuses.check(peer, decode(request)?).await;
                let parting = result.err().map(Parting::Irrelevant);
                return Response::of(&self.statuses.local(), parting);
            }
            Method::Ping => {
                decode::<u64>(request)?;
                return Response::of(&Metadata::local(&self.globals).seq_number, None);
            }
            Method::Metadata => return Response::of(&Metadata::local(&self.globals), None),
            Method::Goodbye => return self.on_goodbye(peer, decode(request)?),
            Method::BlobsByRange => return sidecars::check_blobs_by_range(request).map(empty),
            Method::BlobsByRoot => return sidecars::check_blobs_by_root(request).map(empty),
            Method::ColumnsByRange => return sidecars::check_columns_by_range(request).map(empty),
            Method::ColumnsByRoot => return sidecars::check_columns_by_root(request).map(empty),
            Method::BlocksByRange => {
                let (start, count, step): (Slot, u64, u64) = decode(request)?;
                // `step` is deprecated, and one block is a valid response to any other than 1.
                let max_count = if step == 1 {
                    MAX_REQUEST_BLOCKS_DENEB
                } else {
                    1
                };
                let count = count.min(max_count);
                let request = BlockRequest::Range { start, count };
                (ChainRequest::Blocks(request), count)
            }
            Method::BlocksByRoot => {
                let mut roots: Vec<Root> = decode(request)?;
                roots.truncate(MAX_REQUEST_BLOCKS_DENEB as usize);
                let count = roots.len() as u64;
                (ChainRequest::Blocks(BlockRequest::Roots(roots)), count)
            }
            Method::BlocksByHead => {
                let (root, count): (Root, u64) = decode(request)?;
                let count = count.min(MAX_REQUEST_BLOCKS_DENEB);
                (ChainRequest::Ancestors { root, count }, count)
            }
        };
        self.peers
            .wait_for_quota(peer, Quota::BlocksServed, count)
            .await;
        self.respond_with_blocks(peer, request, forward).await
    }

    fn on_goodbye(&self, peer: PeerId, reason: u64) -> io::Result<Response> {
        debug!(self.globals.log, "Disconnecting a peer";
            "peer" => %peer,
            "reason" => "it said goodbye",
            "code" => reason);
        self.peers
            .backoff
            .hold(peer, pause_after(reason), Instant::now());
        Response::of(&reason, Some(Parting::Goodbye))
    }

    async fn respond_with_blocks(
        &self,
        peer: PeerId,
        request: ChainRequest,
        forward: impl FnOnce(ChainRequest, Responder),
    ) -> io::Result<Response> {
        let (reply, blocks) = oneshot::channel();
        let reservation = self.response_memory.empty_reservation(peer);
        forward(request, Responder { reply, reservation });
        let blocks = blocks.await.map_err(|_| {
            let reason = "the node is busy, or the peer has too many unread responses";
            io::Error::new(ErrorKind::ResourceBusy, reason)
        })?;
        let (blocks, reservation) = blocks.ok_or_else(|| {
            let reason = "its range starts before this node's history";
            io::Error::new(ErrorKind::NotFound, reason)
        })?;
        let globals = self.globals.clone();
        compute(move || {
            let testnet = &globals.testnet;
            let mut chunks = Vec::new();
            for (slot, block) in blocks {
                let digest = testnet.fork_digest(testnet.epoch_of(slot));
                chunks.push(encode_chunk(SUCCESS, Some(digest), &block)?);
            }
            Ok(Response {
                chunks,
                parting: None,
                _reservation: Some(reservation),
            })
        })
        .await
    }
}

/// The SSZ of a request. One for metadata has no body.
/// Sends the response code for `error`, and returns the error.
async fn refuse(stream: &mut Stream, error: io::Error) -> io::Result<()> {
    let code = match error.kind() {
        ErrorKind::InvalidData => INVALID_REQUEST,
        ErrorKind::NotFound => RESOURCE_UNAVAILABLE,
        _ => SERVER_ERROR,
    };
    let chunk = encode_chunk(code, None, error.kind().to_string().as_bytes())?;
    _ = tokio::time::timeout(REFUSAL_TIMEOUT, stream.write_all(&chunk)).await;
    Err(error)
}

async fn receive(method: Method, stream: &mut Stream) -> io::Result<Vec<u8>> {
    if method == Method::Metadata {
        return Ok(Vec::new());
    }
    let limit = method.max_request_bytes();
    read_request(&read_to_end(stream, limit).await?, limit)
}
