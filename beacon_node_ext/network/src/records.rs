//! Spreading gateway records: by gossip when they are new, and by asking peers for any that were missed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bitmap::roaring;
use bls::KeyTable;
use environment::compute;
use libp2p::PeerId;
use rand::seq::{IndexedRandom, SliceRandom};
use slog::{debug, info};
use ssz::{Decode, Encode};
use types::{GatewayRecord, Root, SignatureBytes, SignedGatewayRecord};

use crate::directory::RecordError;
use crate::{Directory, Network, Request, Ticket, Topic, Verdict};

/// How often a random peer is asked. The answer is empty while both have the same records.
const COMPARE_INTERVAL: Duration = Duration::from_millis(500);

impl Network {
    /// The records as they stand now.
    pub fn directory(&self) -> Arc<Directory> {
        self.0.directory.borrow().clone()
    }

    /// Gives the registry's keys, without which no record can be checked.
    pub fn set_keys(&self, keys: KeyTable) {
        self.0.keys.send_replace(keys);
    }

    /// How many of the registry's keys have been given.
    pub fn key_count(&self) -> usize {
        self.0.keys.borrow().len()
    }

    /// Adds this process's own signature to a record that its validators have signed, and spreads it.
    pub async fn publish_record(&self, message: GatewayRecord, signature: SignatureBytes) -> Result<()> {
        let record = self.0.identity.endorse(message, signature, self.0.testnet.record_domain());
        let bytes = record.as_ssz_bytes();
        self.learn(record).await.context("the record is refused")?;
        self.publish(Topic::Record, bytes);
        Ok(())
    }

    async fn learn(&self, record: SignedGatewayRecord) -> Result<(), RecordError> {
        let _one_at_a_time = self.0.directory_update.lock().await;
        let (directory, keys, domain) =
            (self.directory(), self.0.keys.borrow().clone(), self.0.testnet.record_domain());
        let (address, sequence) = (record.message.address(), record.message.sequence);
        let directory = compute(move || directory.with(record, &keys, domain)).await?;
        self.0.directory.send_replace(Arc::new(directory));
        info!(self.0.log, "Learned a gateway record"; "address" => %address, "sequence" => sequence);
        Ok(())
    }

    pub(crate) async fn on_record_gossip(&self, bytes: &[u8], ticket: Ticket) {
        let verdict = match SignedGatewayRecord::from_ssz_bytes(bytes) {
            Err(_) => Verdict::Reject,
            Ok(record) => match self.learn(record).await {
                Ok(()) => Verdict::Accept,
                // It may name a validator that this node has yet to see.
                Err(RecordError::Stale | RecordError::Validators(roaring::Error::OutOfRange { .. })) => {
                    Verdict::Ignore
                }
                Err(_) => Verdict::Reject,
            },
        };
        self.judge(ticket, verdict);
    }

    /// In random order, so that repeated requests get them all even if they do not fit in one answer.
    pub(crate) fn records_unless(&self, digest: Root) -> Vec<Vec<u8>> {
        let directory = self.directory();
        if directory.digest() == digest {
            return Vec::new();
        }
        let mut records: Vec<_> = directory.gateways().map(|gateway| gateway.record.as_ssz_bytes()).collect();
        records.shuffle(&mut rand::rng());
        records
    }

    pub(crate) async fn keep_records_complete(self) {
        loop {
            let peer = self.peers().await.choose(&mut rand::rng()).copied();
            if let Some(peer) = peer
                && let Err(error) = self.fetch_records(peer).await
            {
                debug!(self.0.log, "Could not fetch gateway records"; "peer" => %peer, "error" => %error);
            }
            tokio::time::sleep(COMPARE_INTERVAL).await;
        }
    }

    async fn fetch_records(&self, peer: PeerId) -> Result<()> {
        for bytes in self.request(peer, Request::Records(self.directory().digest())).await? {
            let record = SignedGatewayRecord::from_ssz_bytes(&bytes).ok().context("a record is malformed")?;
            match self.learn(record).await {
                Ok(()) | Err(RecordError::Stale) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
