//! Messages from one gateway to another.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::Result;
use futures::AsyncReadExt;
use libp2p::{PeerId, Stream};
use slog::debug;
use ssz::Encode;

use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::quota::Quota;
use crate::{Event, Network, TreeMessage};

/// A sender's quota is charged after this many bytes at most.
const READ_STEP: usize = 64 << 10;
/// The memory for all messages of more than one step that are being read. Nearly all are smaller, and need none of it.
pub(crate) const LARGE_MESSAGE_BYTES: usize = 64 << 20;

impl Network {
    /// Sends once, without waiting. A seat that misses a message goes on at its deadline.
    pub fn send_tree_message(&self, peer: PeerId, address: SocketAddr, message: TreeMessage) {
        let (network, bytes) = (self.clone(), compress(&message.as_ssz_bytes()));
        self.0.runtime.spawn(async move {
            let send = async {
                network.exchange(peer, Some(address), network.0.tree_protocol.clone(), &bytes?, 0).await
            };
            if let Err(error) = send.await as Result<_> {
                debug!(network.0.log, "A tree message was not delivered"; "peer" => %peer, "error" => %error);
            }
        });
    }

    /// Only a gateway that has a record is listened to.
    pub(crate) fn may_send_tree_message(&self, peer: PeerId) -> bool {
        let is_known = self.directory().gateways().any(|gateway| gateway.peer == peer)
            || self.ledger().trusted.contains(&peer);
        if !is_known {
            self.discourage(peer);
        }
        is_known && self.spend(peer, Quota::TreeMessages, 1)
    }

    pub(crate) async fn receive_tree_message(&self, peer: PeerId, stream: &mut Stream) -> io::Result<()> {
        let (malformed, mut len, mut room) =
            (|error| io::Error::new(ErrorKind::InvalidData, error), 0, Vec::new());
        let mut charge = |more: usize| {
            len += more;
            if len > MAX_MESSAGE_BYTES {
                return Err(malformed(io::Error::other("the message is too large")));
            }
            self.spend(peer, Quota::TreeBytes, more as u64).then_some(()).ok_or(ErrorKind::QuotaExceeded)?;
            if len > READ_STEP {
                room.push(self.0.tree_room.try_acquire_many(more as u32).map_err(io::Error::other)?);
            }
            Ok(())
        };
        let mut bytes = Vec::new();
        while let read @ 1.. = stream.take(READ_STEP as u64).read_to_end(&mut bytes).await? {
            charge(read)?;
        }
        charge(
            snap::raw::decompress_len(&bytes)
                .map_err(|error| malformed(error.into()))?
                .saturating_sub(bytes.len()),
        )?;
        self.emit(Event::Tree { peer, message: decode(&decompress(&bytes).map_err(malformed)?)? });
        Ok(())
    }
}
