//! What every part of the network reads.

use std::net::SocketAddr;

use anyhow::Result;
use bls::KeyTable;
use environment::Testnet;
use ethereum_hashing::hash_fixed;
use libp2p::{PeerId, StreamProtocol};
use slog::Logger;
use tokio::sync::watch;
use types::{Epoch, Slot};

use crate::identity::{Identity, Role};

/// This process's place in the network. Only the registry's keys change.
pub(crate) struct Globals {
    pub(crate) role: Role,
    pub(crate) identity: Identity,
    pub(crate) peer_id: PeerId,
    /// The TCP address that the process listens on.
    pub(crate) address: SocketAddr,
    /// The UDP address that it listens on for QUIC, if any.
    pub(crate) quic_address: Option<SocketAddr>,
    pub(crate) testnet: Testnet,
    /// The validators' public keys, as the process last gave them.
    pub(crate) keys: watch::Sender<KeyTable>,
    pub(crate) log: Logger,
}

impl Globals {
    pub(crate) fn current_slot(&self) -> Slot {
        self.testnet.clock().now()
    }

    pub(crate) fn current_epoch(&self) -> Epoch {
        self.testnet.epoch_of(self.current_slot())
    }

    pub(crate) fn validator_count(&self) -> usize {
        self.keys.borrow().len()
    }

    /// Whether this is the fork digest of the current epoch or of one next to it. A peer's clock
    /// may be on the other side of a fork.
    pub(crate) fn is_current_digest(&self, digest: &[u8]) -> bool {
        let now = self.current_epoch();
        [now.saturating_sub(1), now, now.saturating_add(1)]
            .iter()
            .any(|epoch| self.testnet.fork_digest(*epoch).as_slice() == digest)
    }

    /// The id of one of Wonderboom's own protocols. It holds a digest of the genesis, so nodes of
    /// different networks cannot negotiate it.
    pub(crate) fn compute_protocol_id(&self, name: &str) -> Result<StreamProtocol> {
        let genesis = [
            &self.testnet.genesis_time.to_le_bytes(),
            self.testnet.genesis_validators_root.as_slice(),
        ]
        .concat();
        let [a, b, c, d, ..] = hash_fixed(&genesis);
        let network = u32::from_be_bytes([a, b, c, d]);
        let id = format!("/wonderboom/{network:08x}/{name}/1");
        Ok(StreamProtocol::try_from_owned(id)?)
    }
}
