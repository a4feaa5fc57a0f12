//! Responds to peers' requests.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use environment::compute;
use futures::AsyncWriteExt;
use libp2p::{PeerId, Stream};
use slog::debug;
use ssz::Encode;
use tokio::sync::{oneshot, watch};
use types::constants::MAX_REQUEST_BLOCKS_DENEB;
use types::{Root, Slot};

use super::chunks::{INVALID_REQUEST, RESOURCE_UNAVAILABLE, SUCCESS, encode_chunk, read_payload};
use super::messages::{BlockRequest, Metadata, Status};
use super::methods::{MAX_BLOCKS_RESPONSE_BYTES, MAX_SMALL_MESSAGE_BYTES, Method};
use crate::codec::decode;
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;
use crate::peers::{MemoryPool, PeerManager, Quota, Reservation};
use crate::transport::read_to_end;

/// Each block's slot and SSZ.
type Blocks = Vec<(Slot, Vec<u8>)>;

/// Takes the process's response to a request for blocks. Dropping it refuses the request.
pub struct Responder {
    reply: oneshot::Sender<(Blocks, Reservation)>,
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
        _ = self.reply.send((taken, self.reservation));
    }
}

/// An encoded response.
#[derive(Default)]
struct Response {
    bytes: Vec<u8>,
    /// The memory that blocks take until the peer has read them.
    _reservation: Option<Reservation>,
}

pub(crate) struct RequestServer {
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    swarm: SwarmHandle,
    response_memory: MemoryPool,
    status: watch::Sender<Status>,
}

impl RequestServer {
    pub(crate) fn new(
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        swarm: SwarmHandle,
        response_memory: MemoryPool,
    ) -> Self {
        Self {
            globals,
            peers,
            swarm,
            response_memory,
            status: watch::Sender::default(),
        }
    }

    pub(crate) fn set_status(&self, status: Status) {
        self.status.send_replace(status);
    }

    /// The status that was last set, with the current fork digest.
    pub(crate) fn local_status(&self) -> Status {
        Status {
            fork_digest: self
                .globals
                .testnet
                .fork_digest(self.globals.current_epoch()),
            ..*self.status.borrow()
        }
    }

    /// Reads one request and writes its response. A request for blocks is given to `forward`.
    ///
    /// An error of kind `InvalidData` is the peer's fault.
    pub(crate) async fn serve(
        &self,
        peer: PeerId,
        method: Method,
        stream: &mut Stream,
        forward: impl FnOnce(BlockRequest, Responder),
    ) -> io::Result<()> {
        let response = match read_request(method, stream).await {
            Ok(request) => self.respond(peer, method, &request, forward).await,
            Err(error) => Err(error),
        };
        match response {
            Ok(response) => stream.write_all(&response.bytes).await,
            Err(error) => {
                let code = match error.kind() {
                    ErrorKind::InvalidData => INVALID_REQUEST,
                    _ => RESOURCE_UNAVAILABLE,
                };
                let chunk = encode_chunk(code, None, error.kind().to_string().as_bytes())?;
                _ = stream.write_all(&chunk).await;
                Err(error)
            }
        }
    }

    async fn respond(
        &self,
        peer: PeerId,
        method: Method,
        request: &[u8],
        forward: impl FnOnce(BlockRequest, Responder),
    ) -> io::Result<Response> {
        let ssz = match method {
            Method::Status => {
                decode::<Status>(request)?;
                self.local_status().as_ssz_bytes()
            }
            Method::Ping => {
                decode::<u64>(request)?;
                Metadata::local(&self.globals).seq_number.as_ssz_bytes()
            }
            Method::Metadata => Metadata::local(&self.globals).as_ssz_bytes(),
            Method::Goodbye => {
                debug!(self.globals.log, "Disconnecting a peer";
                    "peer" => %peer,
                    "reason" => "it said goodbye",
                    "code" => decode::<u64>(request).ok());
                self.swarm.send(Command::Disconnect(peer));
                return Ok(Response::default());
            }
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
                return self
                    .respond_with_blocks(peer, request, count, forward)
                    .await;
            }
            Method::BlocksByRoot => {
                let mut roots: Vec<Root> = decode(request)?;
                roots.truncate(MAX_REQUEST_BLOCKS_DENEB as usize);
                let count = roots.len() as u64;
                let request = BlockRequest::Roots(roots);
                return self
                    .respond_with_blocks(peer, request, count, forward)
                    .await;
            }
        };
        Ok(Response {
            bytes: encode_chunk(SUCCESS, None, &ssz)?,
            _reservation: None,
        })
    }

    async fn respond_with_blocks(
        &self,
        peer: PeerId,
        request: BlockRequest,
        count: u64,
        forward: impl FnOnce(BlockRequest, Responder),
    ) -> io::Result<Response> {
        self.peers
            .consume_or_penalize(peer, Quota::BlocksServed, count)
            .map_err(|error| io::Error::new(ErrorKind::ResourceBusy, error))?;
        let (reply, blocks) = oneshot::channel();
        let reservation = self.response_memory.empty_reservation(peer);
        forward(request, Responder { reply, reservation });
        let (blocks, reservation) = blocks.await.map_err(|_| {
            let reason = "the node is busy, or the peer has too many unread responses";
            io::Error::new(ErrorKind::ResourceBusy, reason)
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
                bytes: chunks.concat(),
                _reservation: Some(reservation),
            })
        })
        .await
    }
}

/// The SSZ of a request. One for metadata has no body.
async fn read_request(method: Method, stream: &mut Stream) -> io::Result<Vec<u8>> {
    if method == Method::Metadata {
        return Ok(Vec::new());
    }
    let bytes = read_to_end(stream, MAX_SMALL_MESSAGE_BYTES).await?;
    read_payload(&mut bytes.as_slice(), MAX_SMALL_MESSAGE_BYTES)
}
