//! Keeping the validators' gateway record in force.
//!
//! Records are numbered by counting them. A time in a record would tell when the
//! operator started, and so which beacon node is theirs.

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

use crate::duties::Duties;
use crate::keyring::Keyring;

/// How far past the time in milliseconds a record's number may be. The ceiling rises, so a compromised
/// gateway cannot ask for a record that nothing will outrank.
const MAX_SEQUENCE_LEAD: u64 = 60_000;
/// How soon to try again while the gateway is not ready.
const RETRY: Duration = Duration::from_millis(200);

/// The last record that was signed. The next outranks it, even if a gateway has kept it back.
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

    /// `asked` has a number above those of the records that the gateway knows.
    fn sign_next(
        &self,
        asked: GatewayRecord,
        keys: &Keyring,
        domain: Root,
    ) -> Result<ApprovedRecord> {
        let validators = keys.validators();
        ensure!(
            *asked.validators == roaring::encode(&validators),
            "the gateway's record names other validators"
        );
        ensure!(
            asked.sequence <= SlotClock::unix_ms() + MAX_SEQUENCE_LEAD,
            "the gateway's sequence number is too far ahead"
        );
        // A gateway that has only restarted gets the same record again, which is no news to anyone.
        let after_last = self.read()?.map_or(0, |last| {
            let has_changed = last
                != GatewayRecord {
                    sequence: last.sequence,
                    ..asked.clone()
                };
            last.sequence.saturating_add(has_changed.into())
        });
        let message = GatewayRecord {
            sequence: asked.sequence.max(after_last),
            ..asked
        };
        write_atomically(&self.0, &message.as_ssz_bytes(), 0o644)?;
        let root = Message::new(message.signing_root(domain));
        let signature = keys.sign_together(validators.iter().map(ValidatorIndex::from), &root);
        Ok(ApprovedRecord {
            message,
            signature: signature.context("there are no validators to sign")?,
        })
    }
}

impl Duties {
    /// Checks once a slot that the gateway's record stands, as it may have moved or been replaced.
    pub(crate) async fn keep_record_in_force(self: Arc<Self>, last: LastRecord) {
        let slot = Duration::from_millis(self.clock.slot_ms());
        let mut failed_in = None;
        loop {
            let outcome = self.renew_record(last.clone()).await;
            if outcome.is_ok() {
                failed_in = None;
                _ = tokio::time::timeout(slot, self.identified.notified()).await;
                continue;
            }
            // A gateway that is still starting is no cause for a warning. One that fails for a slot is.
            let now = self.clock.now();
            if failed_in.replace(now).is_some_and(|earlier| earlier < now) {
                self.report("register with the gateway", now, outcome);
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn renew_record(&self, last: LastRecord) -> Result<()> {
        let validators = self.validators().await?;
        if validators.is_empty() {
            return Ok(());
        }
        let gateway = self.gateway.client()?;
        let request = RecordRequest {
            validators: roaring::encode(&validators),
        };
        if let Some(asked) = gateway.record_to_sign(&request).await? {
            let address = asked.address();
            let domain = self.testnet.record_domain();
            let record = self
                .signer
                .call(move |signer| last.sign_next(asked, &signer.keys, domain))
                .await??;
            gateway.publish_record(&record).await?;
            info!(self.log, "Signed a gateway record"; "address" => %address, "validators" => validators.count());
            let node = self.node.ask("/eth/v1/node/identity", None).await;
            if node.is_ok_and(|identity| shows_in_public(&identity, address.ip())) {
                warn!(self.log, "The beacon node has the gateway's address, so the record gives it away"; "address" => %address.ip());
            }
        }
        Ok(())
    }
}

fn shows_in_public(identity: &Value, ip: IpAddr) -> bool {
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

    /// A client that holds validators 2 to 5 starts, and is asked for a record. Gives its number.
    fn sign(path: &Path, port: u16, asked: u64, named: Range<usize>) -> Result<u64> {
        let mut keys = Keyring::default().changed(Key::devnet(2..6), |_| true);
        let indices = Vec::from_iter(
            keys.all()
                .iter()
                .map(|key| key.public)
                .zip((2..).map(ValidatorIndex)),
        );
        keys.register(indices);
        let bitmap = roaring::encode(&BitSet::from_members(0, named))
            .try_into()
            .unwrap();
        let asked = GatewayRecord::new(
            asked,
            GatewayKey::ZERO,
            ([127, 0, 0, 1], port).into(),
            bitmap,
        );
        let record = LastRecord::open(path)?.sign_next(asked, &keys, Root::ZERO)?;
        Ok(record.message.sequence)
    }

    #[test]
    fn a_record_is_numbered_by_its_changes_and_not_by_the_clock() {
        let dir = tempfile::tempdir().unwrap();
        let number = |port, asked| sign(&dir.path().join("record"), port, asked, 2..6).unwrap();
        assert_eq!(number(1, 1), 1);
        assert_eq!(
            number(2, 1),
            2,
            "a move, to a gateway that has not heard of the last record"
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
            ips.map(|ip| shows_in_public(&identity, ip.parse().unwrap())),
            [true, false, false]
        );
    }

    #[test]
    fn a_gateway_cannot_get_just_any_record_signed() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record");
        let error = |asked, named| sign(&path, 1, asked, named).unwrap_err().to_string();
        assert!(error(1, 2..7).contains("other validators"));
        assert!(error(SlotClock::unix_ms() + 3_600_000, 2..6).contains("too far ahead"));
        fs::write(&path, [1, 2, 3]).unwrap();
        assert!(error(1, 2..6).contains("record is damaged"));
    }
}
