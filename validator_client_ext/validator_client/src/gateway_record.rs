//! Keeping the validators' gateway record current. See "Gateway records" in
//! `spec/wonderboom/p2p-interface.md`.
//!
//! A record's sequence number is a counter. A timestamp would reveal when the operator started, and
//! so which beacon node is theirs.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::{ApprovedRecord, RecordRequest};
use bitmap::roaring;
use bls::Message;
use environment::{SlotClock, write_atomically};
use serde_json::Value;
use slog::{info, warn};
use ssz::{Decode, Encode};
use types::{GatewayRecord, Root, ValidatorIndex};

use crate::duties::DutiesService;
use crate::keyring::Keyring;

/// How far a sequence number may exceed the Unix time in milliseconds. This limit keeps rising, so
/// a compromised gateway cannot obtain a record that no later one can supersede.
const MAX_SEQUENCE_LEAD: u64 = 60_000;
/// How soon to try again while the gateway is not ready.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// The file with the last record that was signed. The next record supersedes it, even if a gateway
/// never published it.
#[derive(Clone)]
pub(crate) struct LastRecord(PathBuf);

impl LastRecord {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let last = Self(path.into());
        last.read()?;
        Ok(last)
    }

    fn read(&self) -> Result<Option<GatewayRecord>> {
        if !self.0.exists() {
            return Ok(None);
        }
        let path = self.0.display();
        let bytes = fs::read(&self.0).with_context(|| format!("cannot read {path}"))?;
        let record = GatewayRecord::from_ssz_bytes(&bytes).ok();
        record
            .with_context(|| format!("{path} is damaged; delete it to sign a new gateway record"))
            .map(Some)
    }

    /// Checks, stores and signs the record that the gateway requests. Its sequence number is above
    /// those that the gateway knows, and is raised here if the last signed record requires it.
    fn sign_next(
        &self,
        requested: GatewayRecord,
        keys: &Keyring,
        domain: Root,
    ) -> Result<ApprovedRecord> {
        let validators = keys.validators();
        ensure!(
            *requested.validators == roaring::encode_bitmap(&validators),
            "the gateway's record names other validators"
        );
        ensure!(
            requested.sequence <= SlotClock::unix_ms() + MAX_SEQUENCE_LEAD,
            "the gateway's sequence number is too far ahead"
        );
        // A gateway that has only restarted gets the same record again, which reveals nothing new.
        let after_last = self.read()?.map_or(0, |last| {
            let has_changed = last
                != GatewayRecord {
                    sequence: last.sequence,
                    ..requested.clone()
                };
            last.sequence.saturating_add(has_changed.into())
        });
        let message = GatewayRecord {
            sequence: requested.sequence.max(after_last),
            ..requested
        };
        write_atomically(&self.0, &message.as_ssz_bytes(), 0o644)?;
        let root = Message::new(message.compute_record_root(domain));
        let signature = keys.sign_aggregate(validators.iter().map(ValidatorIndex::from), &root);
        Ok(ApprovedRecord {
            message,
            signature: signature.context("there are no validators to sign")?,
        })
    }
}

impl DutiesService {
    /// Checks once a slot that the validators' record names the gateway, which may have moved or
    /// been replaced.
    pub(crate) async fn maintain_gateway_record(self: Arc<Self>, last: LastRecord) {
        let slot = Duration::from_millis(self.clock.slot_ms());
        let mut failed_in = None;
        loop {
            let outcome = self.renew_record(last.clone()).await;
            if outcome.is_ok() {
                failed_in = None;
                _ = tokio::time::timeout(slot, self.indices_resolved.notified()).await;
                continue;
            }
            // The gateway may still be starting, so a failure is logged only once it has lasted
            // into another slot.
            let now = self.clock.now();
            if failed_in.replace(now).is_some_and(|earlier| earlier < now) {
                self.record_outcome("register with the gateway", now, outcome);
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    async fn renew_record(&self, last: LastRecord) -> Result<()> {
        let validators = self.validators().await?;
        if validators.is_empty() {
            return Ok(());
        }
        let gateway = self.gateway.client()?;
        let request = RecordRequest {
            validators: roaring::encode_bitmap(&validators),
        };
        if let Some(requested) = gateway.record_to_sign(&request).await? {
            let address = requested.address();
            let domain = self.testnet.record_domain();
            let record = self
                .signer
                .call(move |signer| last.sign_next(requested, &signer.keys, domain))
                .await??;
            gateway.publish_record(&record).await?;
            info!(self.log, "Signed a gateway record"; "address" => %address, "validators" => validators.count());
            let node = self.node.ask("/eth/v1/node/identity", None).await;
            if node.is_ok_and(|identity| advertises_ip(&identity, address.ip())) {
                warn!(self.log, "The beacon node has the gateway's address, so the record gives it away"; "address" => %address.ip());
            }
        }
        Ok(())
    }
}

/// Whether a node's `/eth/v1/node/identity` lists `ip`. Loopback addresses do not count.
fn advertises_ip(identity: &Value, ip: IpAddr) -> bool {
    let lists = ["p2p_addresses", "discovery_addresses"].map(|name| identity.get(name)?.as_array());
    let mut ips = lists
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.as_str()?.split('/').nth(2)?.parse().ok());
    !ip.is_loopback() && ips.any(|other| other == Some(ip))
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use types::{BitSet, GatewayKey};

    use super::*;
    use crate::keys::Key;

    /// Starts a client with validators 2 to 5, requests a record, and returns its sequence number.
    fn sign(path: &Path, port: u16, requested: u64, named: Range<usize>) -> Result<u64> {
        let mut keys = Keyring::default().with_changes(Key::devnet(2..6), |_| true);
        let indices = Vec::from_iter(
            keys.all()
                .iter()
                .map(|key| key.public)
                .zip((2..).map(ValidatorIndex)),
        );
        keys.set_indices(indices);
        let bitmap = roaring::encode_bitmap(&BitSet::from_members(0, named))
            .try_into()
            .unwrap();
        let requested = GatewayRecord::new(
            requested,
            GatewayKey::ZERO,
            ([127, 0, 0, 1], port).into(),
            bitmap,
        );
        let record = LastRecord::open(path)?.sign_next(requested, &keys, Root::ZERO)?;
        Ok(record.message.sequence)
    }

    #[test]
    fn a_record_is_numbered_by_its_changes_and_not_by_the_clock() {
        let dir = tempfile::tempdir().unwrap();
        let number =
            |port, requested| sign(&dir.path().join("record"), port, requested, 2..6).unwrap();
        assert_eq!(number(1, 1), 1);
        assert_eq!(
            number(2, 1),
            2,
            "a move, to a gateway that has not received the last record"
        );
        assert_eq!(number(2, 1), 2, "a restart");
        assert_eq!(number(2, 7), 7, "another client has signed for these keys");
        let ceiling = SlotClock::unix_ms() + 60_000;
        assert_eq!(
            number(3, ceiling),
            ceiling,
            "the most that a gateway can ask for"
        );
        assert_eq!(number(4, 1), ceiling + 1);
    }

    #[test]
    fn a_shared_public_address_is_noticed() {
        let identity = serde_json::json!({
            "p2p_addresses": ["/ip4/127.0.0.1/tcp/9000"],
            "discovery_addresses": ["/ip6/2001:db8::7/udp/9000"],
        });
        let ips = ["2001:db8::7", "2001:db8::8", "127.0.0.1"];
        assert_eq!(
            ips.map(|ip| advertises_ip(&identity, ip.parse().unwrap())),
            [true, false, false]
        );
    }

    #[test]
    fn a_gateway_cannot_get_just_any_record_signed() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record");
        let error = |requested, named| sign(&path, 1, requested, named).unwrap_err().to_string();
        assert!(error(1, 2..7).contains("other validators"));
        assert!(error(SlotClock::unix_ms() + 3_600_000, 2..6).contains("too far ahead"));
        fs::write(&path, [1, 2, 3]).unwrap();
        assert!(error(1, 2..6).contains("record is damaged"));
    }
}
