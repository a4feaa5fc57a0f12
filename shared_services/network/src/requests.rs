//! Ethereum's request protocols, asked and answered.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use environment::{Pipeline, compute};
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::{PeerId, Stream, StreamProtocol};
use ssz::Encode;
use tokio::sync::oneshot;
use types::constants::MAX_REQUEST_BLOCKS_DENEB;
use types::{Root, Slot};

use crate::chunks::*;
use crate::codec::{MAX_MESSAGE_BYTES, decode};
use crate::quota::Quota;
use crate::room::Lease;
use crate::swarm::Command;
use crate::{BlockRequest, Event, Metadata, Network, Role, Status};

/// For a whole exchange, in either direction.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(20);
/// The largest request is 128 roots, and no answer but blocks is larger.
const SMALL_BYTES: usize = 8 << 10;
/// An answer with blocks ends once it has passed half of this.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const GOODBYE_IRRELEVANT_NETWORK: u64 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Status,
    Goodbye,
    Ping,
    Metadata,
    BlocksByRange,
    BlocksByRoot,
}

impl Method {
    pub(crate) fn served(role: Role) -> &'static [Self] {
        match role {
            Role::BeaconNode => &[
                Self::Status,
                Self::Goodbye,
                Self::Ping,
                Self::Metadata,
                Self::BlocksByRange,
                Self::BlocksByRoot,
            ],
            Role::Gateway => &[Self::Goodbye, Self::Ping, Self::Metadata],
        }
    }

    pub(crate) fn protocol(self) -> StreamProtocol {
        StreamProtocol::new(match self {
            Self::Status => "/eth2/beacon_chain/req/status/2/ssz_snappy",
            Self::Goodbye => "/eth2/beacon_chain/req/goodbye/1/ssz_snappy",
            Self::Ping => "/eth2/beacon_chain/req/ping/1/ssz_snappy",
            Self::Metadata => "/eth2/beacon_chain/req/metadata/3/ssz_snappy",
            Self::BlocksByRange => "/eth2/beacon_chain/req/beacon_blocks_by_range/2/ssz_snappy",
            Self::BlocksByRoot => "/eth2/beacon_chain/req/beacon_blocks_by_root/2/ssz_snappy",
        })
    }
}

/// Each block's slot and SSZ.
type Blocks = Vec<(Slot, Vec<u8>)>;
/// Its bytes, and the room that a large one takes until the peer has read it.
type Answer = (Vec<u8>, Option<Lease>);

/// The way back to a peer that asked for blocks.
pub struct Responder {
    reply: oneshot::Sender<(Blocks, Lease)>,
    lease: Lease,
}

impl Responder {
    /// Takes each block's slot and SSZ, for as long as the answer has room.
    pub fn respond(self, blocks: impl IntoIterator<Item = (Slot, Vec<u8>)>) {
        let Self { reply, mut lease } = self;
        let mut taken = Vec::new();
        let mut size = 0;
        for (slot, block) in blocks {
            if size >= MAX_ANSWER_BYTES / 2 || reply.is_closed() || !lease.grow(block.len()) {
                // An empty answer would say that there are no such blocks.
                if taken.is_empty() {
                    return;
                }
                break;
            }
            size += block.len();
            taken.push((slot, block));
        }
        _ = reply.send((taken, lease));
    }
}

pub(crate) async fn read_to_end(stream: &mut Stream, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .await?;
    if bytes.len() > limit {
        Err(io::Error::new(
            ErrorKind::InvalidData,
            "the message is too long",
        ))
    } else {
        Ok(bytes)
    }
}

impl Network {
    /// Gives what peers are told of this node's chain. The fork digest is filled in.
    pub fn set_status(&self, status: Status) {
        self.0.status.send_replace(status);
    }

    fn own_status(&self) -> Status {
        Status {
            fork_digest: self.0.testnet.fork_digest(self.epoch()),
            ..*self.0.status.borrow()
        }
    }

    /// The subnets change only at the fork.
    pub fn metadata(&self) -> Metadata {
        let is_node = self.0.role == Role::BeaconNode;
        let attests =
            Pipeline::in_epoch(&self.0.testnet.config, self.epoch()) == Pipeline::Committees;
        Metadata {
            seq_number: u64::from(!attests),
            attnets: [if is_node && attests { 0xff } else { 0 }; 8].into(),
            syncnets: [if is_node { 0x0f } else { 0 }].into(),
            custody_group_count: 0,
        }
    }

    /// Exchanges statuses. A peer on another network is sent away, and a gateway has none.
    pub async fn status_of(&self, peer: PeerId) -> Result<Status> {
        let answer = self
            .ask(peer, Method::Status, self.own_status().as_ssz_bytes(), 1)
            .await?;
        let status: Status = decode(answer.first().context("the peer gave no status")?)?;
        let is_ours = self.is_current_digest(status.fork_digest.as_slice());
        if !is_ours {
            _ = self
                .ask(
                    peer,
                    Method::Goodbye,
                    GOODBYE_IRRELEVANT_NETWORK.as_ssz_bytes(),
                    1,
                )
                .await;
            self.send(Command::Disconnect(peer));
        }
        ensure!(
            is_ours,
            "the peer is on another network, with fork digest {}",
            status.fork_digest
        );
        Ok(status)
    }

    /// The peer's clock may be on the other side of a fork.
    pub(crate) fn is_current_digest(&self, digest: &[u8]) -> bool {
        let now = self.epoch();
        [now.saturating_sub(1), now, now.saturating_add(1)]
            .iter()
            .any(|epoch| self.0.testnet.fork_digest(*epoch).as_slice() == digest)
    }

    /// The SSZ of the blocks. A peer may give fewer than it has.
    pub async fn blocks(&self, peer: PeerId, request: BlockRequest) -> Result<Vec<Vec<u8>>> {
        match request {
            // The third number is a step, which must be 1.
            BlockRequest::Range { start, count } => {
                self.ask(
                    peer,
                    Method::BlocksByRange,
                    (start, count, 1u64).as_ssz_bytes(),
                    count as usize,
                )
                .await
            }
            BlockRequest::Roots(roots) => {
                self.ask(
                    peer,
                    Method::BlocksByRoot,
                    roots.as_ssz_bytes(),
                    roots.len(),
                )
                .await
            }
        }
    }

    async fn ask(
        &self,
        peer: PeerId,
        method: Method,
        ssz: Vec<u8>,
        max_chunks: usize,
    ) -> Result<Vec<Vec<u8>>> {
        let is_for_blocks = matches!(method, Method::BlocksByRange | Method::BlocksByRoot);
        let limit = match is_for_blocks {
            true => MAX_ANSWER_BYTES
                .min(max_chunks.saturating_mul(2 * MAX_MESSAGE_BYTES))
                .max(SMALL_BYTES),
            false => SMALL_BYTES,
        };
        let mut request = Vec::new();
        write_payload(&mut request, &ssz)?;
        let answer = self
            .exchange(peer, None, method.protocol(), &request, limit)
            .await?;
        let read = move || read_chunks(&answer, is_for_blocks, max_chunks, limit);
        Ok(if is_for_blocks {
            compute(read).await
        } else {
            read()
        }?)
    }

    /// An error of kind `InvalidData` is the peer's fault.
    pub(crate) async fn serve_request(
        &self,
        peer: PeerId,
        method: Method,
        stream: &mut Stream,
    ) -> io::Result<()> {
        let read = async |stream| match method {
            Method::Metadata => Ok(Vec::new()),
            _ => read_payload(
                &mut read_to_end(stream, SMALL_BYTES).await?.as_slice(),
                SMALL_BYTES,
            ),
        };
        let answer = async { self.answer(peer, method, &read(&mut *stream).await?).await }.await;
        match answer {
            Ok((answer, _lease)) => stream.write_all(&answer).await,
            Err(error) => {
                let code = if error.kind() == ErrorKind::InvalidData {
                    INVALID_REQUEST
                } else {
                    RESOURCE_UNAVAILABLE
                };
                _ = stream
                    .write_all(&chunk(code, None, error.kind().to_string().as_bytes())?)
                    .await;
                Err(error)
            }
        }
    }

    async fn answer(&self, peer: PeerId, method: Method, request: &[u8]) -> io::Result<Answer> {
        let ssz = match method {
            Method::Status => {
                decode::<Status>(request).map(|_| self.own_status().as_ssz_bytes())?
            }
            Method::Ping => {
                decode::<u64>(request).map(|_| self.metadata().seq_number.as_ssz_bytes())?
            }
            Method::Metadata => self.metadata().as_ssz_bytes(),
            Method::Goodbye => {
                self.send(Command::Disconnect(peer));
                return Ok((Vec::new(), None));
            }
            Method::BlocksByRange => {
                let (start, count, step): (Slot, u64, u64) = decode(request)?;
                let count = count.min(if step == 1 {
                    MAX_REQUEST_BLOCKS_DENEB
                } else {
                    1
                });
                return self
                    .fetch_for(peer, BlockRequest::Range { start, count }, count)
                    .await;
            }
            Method::BlocksByRoot => {
                let mut roots: Vec<Root> = decode(request)?;
                roots.truncate(MAX_REQUEST_BLOCKS_DENEB as usize);
                let count = roots.len() as u64;
                return self
                    .fetch_for(peer, BlockRequest::Roots(roots), count)
                    .await;
            }
        };
        Ok((chunk(SUCCESS, None, &ssz)?, None))
    }

    async fn fetch_for(
        &self,
        peer: PeerId,
        request: BlockRequest,
        count: u64,
    ) -> io::Result<Answer> {
        if !self.spend(peer, Quota::BlocksServed, count) {
            return Err(ErrorKind::ResourceBusy.into());
        }
        let (reply, blocks) = oneshot::channel();
        let responder = Responder {
            reply,
            lease: self.0.rooms.answers.lease(peer),
        };
        self.emit(peer, Event::Request { request, responder }, None);
        let (blocks, lease) = blocks.await.map_err(|_| ErrorKind::ResourceBusy)?;
        let testnet = self.0.testnet.clone();
        let encode = move |(slot, block): (Slot, Vec<u8>)| {
            chunk(
                SUCCESS,
                Some(testnet.fork_digest(testnet.epoch_of(slot))),
                &block,
            )
        };
        compute(move || {
            let chunks = blocks
                .into_iter()
                .map(encode)
                .collect::<io::Result<Vec<_>>>()?;
            Ok((chunks.concat(), Some(lease)))
        })
        .await
    }
}
