//! Messages from one gateway to another.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::Result;
use futures::AsyncReadExt;
use libp2p::{PeerId, Stream};
use slog::debug;
use ssz::Encode;

use crate::codec::{compress, decode, decompress};
use crate::quota::Quota;
use crate::{Event, Network, TreeMessage};

/// A sender's quota is charged after this many bytes at most.
const READ_STEP: u64 = 64 << 10;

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
        is_known && self.spend(peer, Quota::TreeMessages, 1)
    }

    pub(crate) async fn receive_tree_message(&self, peer: PeerId, stream: &mut Stream) -> io::Result<()> {
        let charge = |bytes: usize| {
            self.spend(peer, Quota::TreeBytes, bytes as u64).then_some(()).ok_or(ErrorKind::QuotaExceeded)
        };
        let mut bytes = Vec::new();
        while let read @ 1.. = stream.take(READ_STEP).read_to_end(&mut bytes).await? {
            charge(read)?;
        }
        let malformed = |error| io::Error::new(ErrorKind::InvalidData, error);
        charge(
            snap::raw::decompress_len(&bytes)
                .map_err(|error| malformed(error.into()))?
                .saturating_sub(bytes.len()),
        )?;
        self.emit(Event::Tree { peer, message: decode(&decompress(&bytes).map_err(malformed)?)? });
        Ok(())
    }
}
