//! Spreading gateway records: by gossip when they are new, and by asking peers for any that were missed.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bitmap::roaring;
use bls::KeyTable;
use environment::compute;
use futures::AsyncWriteExt;
use libp2p::{PeerId, Stream};
use rand::seq::{IndexedRandom, SliceRandom};
use slog::{debug, info};
use ssz::{Decode, Encode};
use tokio::sync::Semaphore;
use types::{GatewayRecord, Root, SignatureBytes, SignedGatewayRecord};

use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::directory::RecordError;
use crate::quota::Quota;
use crate::requests::read_to_end;
use crate::{Directory, Network, Ticket, Topic, Verdict};

/// How often a random peer is asked. The answer is empty while both have the same records.
const COMPARE_INTERVAL: Duration = Duration::from_millis(500);
/// Any other answer has all the records, so the interval grows by as much for each this many, up to a point.
const RECORDS_PER_INTERVAL: usize = 16;
const MAX_INTERVALS: usize = 16;
const PEERS_ASKED_AT_ONCE: usize = 4;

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
            Ok(record) => self.learn(record).await.map_or_else(RecordError::verdict, |()| Verdict::Accept),
        };
        self.judge(ticket, verdict);
    }

    /// Answers a digest with the records, unless they have that digest. They are in random order,
    /// so that repeated requests get them all even if they do not fit in one answer.
    pub(crate) async fn serve_records(&self, peer: PeerId, stream: &mut Stream) -> io::Result<()> {
        let (digest, directory): (Root, _) =
            (decode(&read_to_end(stream, size_of::<Root>()).await?)?, self.directory());
        let mut gateways: Vec<_> = directory.gateways().collect();
        if directory.digest() == digest {
            gateways.clear();
        }
        gateways.shuffle(&mut rand::rng());
        let mut size = 0;
        let fits = |record: &&SignedGatewayRecord| {
            let bytes = record.ssz_bytes_len() + ssz::BYTES_PER_LENGTH_OFFSET;
            size += bytes;
            snap::raw::max_compress_len(size) <= MAX_MESSAGE_BYTES
                && self.ledger().spend(peer, Quota::RecordBytesServed, bytes as u64, Instant::now())
        };
        let records: Vec<_> = gateways.iter().map(|gateway| &gateway.record).take_while(fits).collect();
        let answer = compress(&records.as_ssz_bytes())?;
        stream.write_all(&answer).await
    }

    pub(crate) async fn keep_records_complete(self) {
        let askers = Arc::new(Semaphore::new(PEERS_ASKED_AT_ONCE));
        loop {
            let peer = self.peers().await.choose(&mut rand::rng()).copied();
            // A peer that does not answer must not hold up the next.
            if let Some((peer, network)) = peer.map(|peer| (peer, self.clone())) {
                crate::spawn_if_room(&askers, async move {
                    if let Err(error) = network.fetch_records(peer).await {
                        debug!(network.0.log, "Could not fetch gateway records"; "peer" => %peer, "error" => %error);
                    }
                });
            }
            let intervals =
                self.directory().gateways().count().div_ceil(RECORDS_PER_INTERVAL).clamp(1, MAX_INTERVALS);
            tokio::time::sleep(COMPARE_INTERVAL * intervals as u32).await;
        }
    }

    async fn fetch_records(&self, peer: PeerId) -> Result<()> {
        let (protocol, digest) = (self.0.records_protocol.clone(), self.directory().digest());
        let answer = self.exchange(peer, None, protocol, digest.as_slice(), MAX_MESSAGE_BYTES).await?;
        let held: HashSet<_> = self.directory().gateways().map(|gateway| gateway.record.signature).collect();
        let records = decode::<Vec<SignedGatewayRecord>>(&decompress(&answer)?)?;
        for record in records.into_iter().filter(|record| !held.contains(&record.signature)) {
            match self.learn(record).await {
                Ok(()) | Err(RecordError::Stale) => {}
                Err(error) => {
                    if error.verdict() == Verdict::Reject {
                        self.penalize(peer);
                    }
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }
}

impl RecordError {
    fn verdict(self) -> Verdict {
        match self {
            // It may name a validator that this node has yet to see.
            Self::Stale | Self::Validators(roaring::Error::OutOfRange { .. }) => Verdict::Suspect,
            _ => Verdict::Reject,
        }
    }
}
