//! This node's `Status`, and the check of a peer's against it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use libp2p::PeerId;
use types::{Epoch, ForkDigest, Root, Slot};

use super::messages::Status;
use crate::globals::Globals;

/// Gives the root of this node's finalized checkpoint in an epoch, if it knows it. It may block.
pub(crate) type CheckpointRoots = Arc<dyn Fn(Epoch) -> Option<Root> + Send + Sync>;

/// Why a peer's status is of no use to this node.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Irrelevance {
    #[error("the peer is on another network or fork, with fork digest {0}")]
    ForkDigest(ForkDigest),
    #[error("the peer has finalized another block in epoch {0}")]
    FinalizedCheckpoint(Epoch),
    /// The peer stays connected, since it may follow in a moment.
    #[error("the peer is on the other side of a fork that is under a slot away")]
    AtForkBoundary,
}

#[derive(Default)]
struct State {
    local: Status,
    checkpoint_roots: Option<CheckpointRoots>,
    /// Each connected peer's last status, if it passed the check.
    peers: HashMap<PeerId, Status>,
}

/// The statuses of this node and its peers.
pub(crate) struct Statuses {
    globals: Arc<Globals>,
    state: Mutex<State>,
}

impl Statuses {
    pub(crate) fn new(globals: Arc<Globals>) -> Self {
        Self {
            globals,
            state: Mutex::default(),
        }
    }

    pub(crate) fn set_local(&self, status: Status) {
        self.lock().local = status;
    }

    pub(crate) fn set_checkpoint_roots(&self, roots: CheckpointRoots) {
        self.lock().checkpoint_roots = Some(roots);
    }

    /// The status that was last set, with the current fork digest.
    pub(super) fn local(&self) -> Status {
        Status {
            fork_digest: self.digest_at(self.globals.current_slot()),
            ..self.lock().local
        }
    }

    /// The last status that the peer gave, unless that was before a fork.
    pub(super) fn latest_of(&self, peer: PeerId) -> Option<Status> {
        let status = *self.lock().peers.get(&peer)?;
        (status.fork_digest == self.local().fork_digest).then_some(status)
    }

    /// Forgets the statuses of all other peers.
    pub(crate) fn retain(&self, keep: impl Fn(PeerId) -> bool) {
        self.lock().peers.retain(|peer, _| keep(*peer));
    }

    /// Applies Phase 0's two conditions for disconnecting, and keeps a status that meets neither.
    pub(super) async fn check(&self, peer: PeerId, remote: Status) -> Result<(), Irrelevance> {
        self.lock().peers.remove(&peer);
        self.check_digest(remote.fork_digest)?;
        // Until something is finalized, the root is zero or the genesis block's.
        if remote.finalized_epoch > Epoch(0)
            && let Some(root) = self.finalized_root(remote.finalized_epoch).await
            && root != remote.finalized_root
        {
            return Err(Irrelevance::FinalizedCheckpoint(remote.finalized_epoch));
        }
        self.lock().peers.insert(peer, remote);
        Ok(())
    }

    fn check_digest(&self, digest: ForkDigest) -> Result<(), Irrelevance> {
        let now = self.globals.current_slot();
        let neighbours = [now.saturating_sub(1), now.saturating_add(1)];
        if digest == self.digest_at(now) {
            Ok(())
        } else if neighbours
            .map(|slot| self.digest_at(slot))
            .contains(&digest)
        {
            Err(Irrelevance::AtForkBoundary)
        } else {
            Err(Irrelevance::ForkDigest(digest))
        }
    }

    /// `None` if this node has not finalized the epoch, or its history starts later.
    async fn finalized_root(&self, epoch: Epoch) -> Option<Root> {
        let local = self.lock().local;
        if epoch >= local.finalized_epoch {
            return (epoch == local.finalized_epoch).then_some(local.finalized_root);
        }
        let roots = self.lock().checkpoint_roots.clone()?;
        let root = tokio::task::spawn_blocking(move || roots(epoch));
        root.await.ok()?
    }

    fn digest_at(&self, slot: Slot) -> ForkDigest {
        let testnet = &self.globals.testnet;
        testnet.fork_digest(testnet.epoch_of(slot))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
