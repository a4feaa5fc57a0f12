//! Messages from one gateway to another.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::Result;
use environment::compute;
use futures::AsyncReadExt;
use libp2p::{PeerId, Stream};
use slog::debug;
use ssz::Encode;

use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::quota::Quota;
use crate::{Event, Network, TreeMessage};

/// A sender's quota is charged after this many bytes at most. Nearly all messages are smaller, and need no room.
const READ_STEP: usize = 64 << 10;
/// A gateway's share of the tree quotas, in 64ths, is this and one more for each of its validators.
const BASE_SHARE: usize = 4;
const FULL_SHARE: usize = 64;

impl Network {
    /// Sends once, without waiting. A seat that misses a message goes on at its deadline.
    pub fn send_tree_message(&self, peer: PeerId, address: SocketAddr, message: TreeMessage) {
        let network = self.clone();
        let bytes = compress(&message.as_ssz_bytes());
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
        let is_known = self.directory().validators_behind(&peer) > 0 || self.is_trusted(peer);
        if !is_known {
            self.discourage(peer);
        }
        is_known && self.spend_tree_quota(peer, Quota::TreeMessages, 1)
    }

    /// What a gateway has to say grows with its validators, so one of them does not buy a full quota.
    fn spend_tree_quota(&self, peer: PeerId, quota: Quota, amount: usize) -> bool {
        let share = FULL_SHARE.min(BASE_SHARE + self.directory().validators_behind(&peer));
        self.spend(peer, quota, (amount * (FULL_SHARE / share)) as u64)
    }

    pub(crate) async fn receive_tree_message(
        &self,
        peer: PeerId,
        stream: &mut Stream,
    ) -> io::Result<()> {
        let malformed = |error| io::Error::new(ErrorKind::InvalidData, error);
        let mut len = 0;
        let mut lease = None;
        let mut charge = |more: usize| {
            len += more;
            if len > MAX_MESSAGE_BYTES {
                return Err(malformed(io::Error::other("the message is too large")));
            }
            let fits = self.spend_tree_quota(peer, Quota::TreeBytes, more)
                && (len <= READ_STEP
                    || self.is_trusted(peer)
                    || lease
                        .get_or_insert_with(|| self.0.rooms.tree.lease(peer))
                        .grow(more));
            if fits {
                Ok(())
            } else {
                Err(ErrorKind::QuotaExceeded.into())
            }
        };
        let mut bytes = Vec::new();
        while let read @ 1.. = stream
            .take(READ_STEP as u64)
            .read_to_end(&mut bytes)
            .await?
        {
            charge(read)?;
        }
        charge(
            snap::raw::decompress_len(&bytes)
                .map_err(|error| malformed(error.into()))?
                .saturating_sub(bytes.len()),
        )?;
        let unpack = move || decode(&decompress(&bytes).map_err(malformed)?);
        let message = if lease.is_some() {
            compute(unpack).await
        } else {
            unpack()
        }?;
        self.emit(peer, Event::Tree { peer, message }, lease);
        Ok(())
    }
}
