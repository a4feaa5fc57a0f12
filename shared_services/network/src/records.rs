//! Spreading gateway records: by gossip when they are new, and by asking peers for any that were missed.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bls::KeyTable;
use environment::compute;
use futures::AsyncWriteExt;
use libp2p::{PeerId, Stream};
use rand::seq::{IndexedRandom, SliceRandom};
use slog::{debug, info};
use ssz::{Decode, Encode};
use tokio::task::JoinHandle;
use types::{GatewayRecord, Root, SignatureBytes, SignedGatewayRecord};

use crate::claims::{Checked, bitmap_verdict};
use crate::codec::{MAX_MESSAGE_BYTES, compress, decode, decompress};
use crate::directory::RecordError;
use crate::handle::about;
use crate::quota::Quota;
use crate::requests::read_to_end;
use crate::room::Lease;
use crate::{Directory, Link, Network, Ticket, Topic, Verdict};

/// How often a random peer is asked. The answer is empty while both have the same records.
const COMPARE_INTERVAL: Duration = Duration::from_millis(500);
/// Any other answer has all the records, so the interval grows by as much for each this many, up to a point.
const RECORDS_PER_INTERVAL: usize = 16;
const MAX_INTERVALS: usize = 16;
/// Of the peers that this process dialled, and as many again of the others, who could all be silent on purpose.
const PEERS_ASKED_AT_ONCE: usize = 4;
/// The rest of an answer is not read after this many records that were of no use.
const USELESS_PER_ANSWER: usize = 256;

impl Network {
    /// The records as they stand now.
    pub fn directory(&self) -> Arc<Directory> {
        self.0.directory.borrow().clone()
    }

    /// Gives the registry's keys, without which no record can be checked.
    pub fn set_keys(&self, keys: KeyTable) {
        self.ledger()
            .set_registry(keys.len() as u64, self.0.testnet.slots_per_epoch());
        self.0.keys.send_replace(keys);
    }

    /// How many of the registry's keys have been given.
    pub fn key_count(&self) -> usize {
        self.0.keys.borrow().len()
    }

    /// Adds this process's own signature to a record that its validators have signed, and spreads it.
    pub async fn publish_record(
        &self,
        message: GatewayRecord,
        signature: SignatureBytes,
    ) -> Result<()> {
        let record = self
            .0
            .identity
            .endorse(message, signature, self.0.testnet.record_domain());
        let bytes = record.as_ssz_bytes();
        self.learn(record, false)
            .await
            .context("the record is refused")?;
        self.publish(Topic::Record, bytes);
        Ok(())
    }

    async fn learn(
        &self,
        record: SignedGatewayRecord,
        is_rationed: bool,
    ) -> Result<(), RecordError> {
        let address = record.message.address();
        let sequence = record.message.sequence;
        let network = self.clone();
        compute(move || {
            let shared = &network.0;
            let keys = shared.keys.borrow().clone();
            let candidate =
                network
                    .directory()
                    .consider(record, keys.len(), shared.testnet.record_domain())?;
            if is_rationed
                && !shared
                    .record_mentions
                    .have_room_for(&candidate.validators, Instant::now())
            {
                return Err(RecordError::TooFrequent);
            }
            let (gateway, validators) = candidate.verify(&keys)?;
            shared.record_mentions.add(&validators, Instant::now());
            let _one_at_a_time = shared
                .directory_update
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            let directory = network.directory().with_verified(gateway, &validators)?;
            shared.directory.send_replace(Arc::new(directory));
            Ok(())
        })
        .await?;
        info!(self.0.log, "Learned a gateway record"; "address" => %address, "sequence" => sequence);
        Ok(())
    }

    async fn learn_from(&self, peer: PeerId, record: SignedGatewayRecord) -> Checked {
        let bitmap = record.message.validators.to_vec();
        let check = async {
            self.learn(record, true)
                .await
                .map_or_else(RecordError::verdict, |()| Verdict::Accept)
        };
        self.check_claim(peer, bitmap, check).await
    }

    pub(crate) async fn on_record_gossip(self, bytes: Vec<u8>, ticket: Ticket) {
        let Ok(record) = SignedGatewayRecord::from_ssz_bytes(&bytes) else {
            return self.judge(ticket, Verdict::Reject);
        };
        drop(bytes);
        let checked = self.learn_from(ticket.peer, record).await;
        self.judge(ticket, checked.verdict);
    }

    pub(crate) async fn serve_records(&self, peer: PeerId, stream: &mut Stream) -> io::Result<()> {
        let digest = decode(&read_to_end(stream, size_of::<Root>()).await?)?;
        if !self.spend(peer, Quota::RecordRequests, 1) {
            return Ok(());
        }
        let network = self.clone();
        let (answer, _lease) = compute(move || network.records_for(peer, digest)).await;
        stream.write_all(&answer?).await
    }

    /// Answers a digest with the records, unless they have that digest. They are in random order,
    /// so that repeated requests get them all even if they do not fit in one answer.
    fn records_for(&self, peer: PeerId, digest: Root) -> (io::Result<Vec<u8>>, Lease) {
        let directory = self.directory();
        let mut gateways = Vec::new();
        if directory.digest() != digest {
            gateways.extend(directory.gateways());
        }
        gateways.shuffle(&mut rand::rng());
        let mut lease = self.0.rooms.answers.lease(peer);
        let mut size = 0;
        let fits = |record: &&SignedGatewayRecord| {
            let bytes = record.ssz_bytes_len() + ssz::BYTES_PER_LENGTH_OFFSET;
            size += bytes;
            snap::raw::max_compress_len(size) <= MAX_MESSAGE_BYTES
                && self
                    .ledger()
                    .spend(peer, Quota::RecordBytesServed, bytes as u64, Instant::now())
                && lease.grow(bytes)
        };
        let records: Vec<_> = gateways
            .iter()
            .map(|gateway| &gateway.record)
            .take_while(fits)
            .collect();
        (compress(&records.as_ssz_bytes()), lease)
    }

    pub(crate) async fn keep_records_complete(self) {
        let mut asked: Vec<(Link, JoinHandle<()>)> = Vec::new();
        loop {
            // A peer that does not answer must not hold up the next.
            asked.retain(|(_, task)| !task.is_finished());
            let mut links = self.links().await;
            links.retain(|link| {
                let alike = asked
                    .iter()
                    .filter(|(other, _)| other.is_outbound == link.is_outbound);
                alike.count() < PEERS_ASKED_AT_ONCE
                    && asked.iter().all(|(other, _)| other.peer != link.peer)
            });
            if let Some(link) = links.choose(&mut rand::rng()).copied() {
                let network = self.clone();
                let ask = async move {
                    if let Err(error) = network.fetch_records(link.peer).await {
                        debug!(network.0.log, "Could not fetch gateway records"; "peer" => %link.peer, "error" => %error);
                    }
                };
                asked.push((link, tokio::spawn(ask)));
            }
            let intervals = self
                .directory()
                .record_count()
                .div_ceil(RECORDS_PER_INTERVAL)
                .clamp(1, MAX_INTERVALS);
            tokio::time::sleep(about(COMPARE_INTERVAL * intervals as u32)).await;
        }
    }

    async fn fetch_records(&self, peer: PeerId) -> Result<()> {
        let directory = self.directory();
        let digest = compute(move || directory.digest()).await;
        let protocol = self.0.records_protocol.clone();
        let answer = self
            .exchange(peer, None, protocol, digest.as_slice(), MAX_MESSAGE_BYTES)
            .await?;
        let directory = self.directory();
        let mut useless = 0;
        for record in compute(move || records_not_in(&directory, &answer)).await? {
            let checked = self.learn_from(peer, record).await;
            useless += usize::from(checked.verdict != Verdict::Accept);
            if checked.verdict == Verdict::Reject {
                self.penalize(peer);
                bail!("one of them is invalid");
            } else if useless == USELESS_PER_ANSWER {
                bail!("too many of them are of no use");
            }
        }
        Ok(())
    }
}

fn records_not_in(directory: &Directory, answer: &[u8]) -> io::Result<Vec<SignedGatewayRecord>> {
    let mut records: Vec<SignedGatewayRecord> = decode(&decompress(answer)?)?;
    if !records.is_empty() {
        let held: HashSet<_> = directory
            .gateways()
            .map(|gateway| &gateway.record.signature)
            .collect();
        records.retain(|record| !held.contains(&record.signature));
    }
    Ok(records)
}

impl RecordError {
    fn verdict(self) -> Verdict {
        match self {
            Self::Validators(error) => bitmap_verdict(error),
            Self::Stale => Verdict::Suspect,
            // The sender counts over other periods.
            Self::TooFrequent => Verdict::Ignore,
            Self::GatewaySignature | Self::ValidatorSignature => Verdict::Reject,
        }
    }
}
