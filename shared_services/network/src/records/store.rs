//! Holds the current directory, and imports records into it.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use environment::compute;
use gossip_validation::{RecordError, SignerRateLimiter};
use libp2p::PeerId;
use slog::info;
use tokio::sync::watch;
use types::SignedGatewayRecord;

use super::directory::Directory;
use super::verification_queue::{Verification, Verifier};
use crate::globals::Globals;

/// Where a record came from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// This process, whose own records are not rate limited.
    Local,
    Peer,
}

pub(crate) struct RecordStore {
    globals: Arc<Globals>,
    verifier: Verifier,
    directory: watch::Sender<Arc<Directory>>,
    /// Held from reading the directory to replacing it, so that no concurrent import is lost.
    update_lock: Mutex<()>,
    signer_limiter: SignerRateLimiter,
}

impl RecordStore {
    pub(crate) fn new(globals: Arc<Globals>, verifier: Verifier, slot: Duration) -> Self {
        Self {
            globals,
            verifier,
            directory: watch::Sender::default(),
            update_lock: Mutex::new(()),
            signer_limiter: SignerRateLimiter::new(slot, Instant::now()),
        }
    }

    /// A snapshot of the directory.
    pub(crate) fn directory(&self) -> Arc<Directory> {
        self.directory.borrow().clone()
    }

    pub(crate) fn set_directory(&self, directory: Directory) {
        self.directory.send_replace(Arc::new(directory));
    }

    /// Verifies and imports a record of this process, without queueing it.
    pub(crate) async fn import_local(
        self: &Arc<Self>,
        record: SignedGatewayRecord,
    ) -> Result<(), RecordError> {
        self.import(record, Origin::Local).await
    }

    /// Verifies and imports a record that a peer sent, when it is that peer's turn.
    pub(crate) async fn import_from_peer(
        self: &Arc<Self>,
        peer: PeerId,
        record: SignedGatewayRecord,
    ) -> Verification {
        let bitmap = record.message.validators.to_vec();
        let import = self.import(record, Origin::Peer);
        self.verifier.verify(peer, bitmap, import).await
    }

    async fn import(
        self: &Arc<Self>,
        record: SignedGatewayRecord,
        origin: Origin,
    ) -> Result<(), RecordError> {
        let address = record.message.address();
        let sequence = record.message.sequence;
        let store = self.clone();
        compute(move || store.verify_and_insert(record, origin)).await?;
        info!(self.globals.log, "Learned a gateway record";
            "address" => %address,
            "sequence" => sequence);
        Ok(())
    }

    fn verify_and_insert(
        &self,
        record: SignedGatewayRecord,
        origin: Origin,
    ) -> Result<(), RecordError> {
        let keys = self.globals.keys.borrow().clone();
        let domain = self.globals.testnet.record_domain();
        let unverified = self
            .directory()
            .check_is_latest(record, keys.len(), domain)?;
        if origin == Origin::Peer
            && !self
                .signer_limiter
                .allows(&unverified.validators, Instant::now())
        {
            return Err(RecordError::TooFrequent);
        }
        let (gateway, validators) = unverified.verify(&keys)?;
        self.signer_limiter.observe(&validators, Instant::now());
        let _updating = self
            .update_lock
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        self.set_directory(self.directory().with_verified(gateway, &validators)?);
        Ok(())
    }
}
