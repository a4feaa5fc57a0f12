//! Which gateway speaks for which validator.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use bitmap::{BitSet, roaring};
use bls::{KeyTable, Message, Signature};
use ethereum_hashing::hash_fixed;
use libp2p::PeerId;
use types::{Root, SignatureBytes, SignedGatewayRecord, ValidatorIndex};

use crate::identity::signer;

/// Whether all of these validators have signed `root` together.
pub(crate) fn is_signed_by(
    keys: &KeyTable,
    validators: &BitSet,
    root: Root,
    signature: &SignatureBytes,
) -> bool {
    Signature::from_bytes(signature).is_ok_and(|signature| {
        keys.sum(validators.iter()).is_ok_and(|key| signature.verify(&key, &Message::new(root)))
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    #[error("its validators are invalid: {0}")]
    Validators(#[from] roaring::Error),
    #[error("it is not the latest record of any validator")]
    Stale,
    #[error("the gateway's signature is invalid")]
    GatewaySignature,
    #[error("the validators' signature is invalid")]
    ValidatorSignature,
}

/// A record whose signatures have been checked.
#[derive(Debug)]
pub struct Gateway {
    pub peer: PeerId,
    pub address: SocketAddr,
    pub(crate) record: SignedGatewayRecord,
    root: Root,
}

impl Gateway {
    pub fn sequence(&self) -> u64 {
        self.record.message.sequence
    }

    /// The root breaks ties, so that all nodes agree whatever order records came in.
    fn rank(&self) -> (u64, Root) {
        (self.sequence(), self.root)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Directory {
    by_validator: Vec<Option<Arc<Gateway>>>,
    /// The records that count for at least one validator.
    live: BTreeMap<Root, Arc<Gateway>>,
}

impl Directory {
    pub fn gateway_of(&self, validator: ValidatorIndex) -> Option<&Gateway> {
        self.by_validator.get(validator.as_usize())?.as_deref()
    }

    pub fn speaks_for(&self, peer: &PeerId, validator: ValidatorIndex) -> bool {
        self.gateway_of(validator).is_some_and(|gateway| gateway.peer == *peer)
    }

    pub fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        self.live.values().map(Arc::as_ref)
    }

    /// Equal for two directories exactly if they hold the same records.
    pub(crate) fn digest(&self) -> Root {
        hash_fixed(&self.live.keys().flat_map(|root| root.0).collect::<Vec<_>>()).into()
    }

    /// This directory with one more record. The cheap checks come first.
    pub fn with(
        &self,
        record: SignedGatewayRecord,
        keys: &KeyTable,
        domain: Root,
    ) -> Result<Self, RecordError> {
        let (message, root) = (&record.message, record.message.signing_root(domain));
        let validators = roaring::decode(&message.validators, keys.len())?;
        let is_newer = |index: &usize| {
            self.gateway_of((*index).into()).is_none_or(|old| old.rank() < (message.sequence, root))
        };
        let moved = BitSet::from_members(0, validators.iter().filter(is_newer));
        if moved.is_empty() {
            return Err(RecordError::Stale);
        }
        let peer = signer(&message.key, root.as_slice(), &record.gateway_signature)
            .ok_or(RecordError::GatewaySignature)?;
        if !is_signed_by(keys, &validators, root, &record.signature) {
            return Err(RecordError::ValidatorSignature);
        }

        let gateway = Arc::new(Gateway { peer, address: message.address(), record, root });
        let mut next = self.clone();
        next.by_validator.resize(next.by_validator.len().max(moved.len()), None);
        for (_, entry) in next.by_validator.iter_mut().enumerate().filter(|(index, _)| moved.contains(*index))
        {
            *entry = Some(gateway.clone());
        }
        next.live.insert(root, gateway);
        let in_use: HashSet<_> = next.by_validator.iter().flatten().map(Arc::as_ptr).collect();
        next.live.retain(|_, gateway| in_use.contains(&Arc::as_ptr(gateway)));
        Ok(next)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::ops::Range;

    use bls::SecretKey;
    use types::GatewayRecord;

    use super::*;
    use crate::Identity;

    pub(crate) const VALIDATORS: usize = 32;

    pub(crate) fn identity(number: u8) -> Identity {
        Identity::from_secret(&[number; 32]).unwrap()
    }

    pub(crate) fn record(gateway: u8, sequence: u64, validators: Range<usize>) -> SignedGatewayRecord {
        let bitmap = roaring::encode(&BitSet::from_members(0, validators.clone())).try_into().unwrap();
        let message = GatewayRecord::new(
            sequence,
            identity(gateway).key(),
            ([127, 0, 0, gateway], 9000).into(),
            bitmap,
        );
        let root = message.signing_root(Root::ZERO);
        let secrets: Vec<_> = validators.map(|index| SecretKey::interop(index as u64)).collect();
        let signature = SecretKey::sum(&secrets).unwrap().sign(&Message::new(root)).to_bytes();
        identity(gateway).endorse(message, signature, Root::ZERO)
    }

    pub(crate) fn directory(records: &[SignedGatewayRecord]) -> Result<Directory, RecordError> {
        let mut keys = KeyTable::default();
        let pubkeys: Vec<_> =
            (0..VALIDATORS as u64).map(|index| SecretKey::interop(index).public_key().to_bytes()).collect();
        keys.extend(&pubkeys).unwrap();
        records.iter().try_fold(Directory::default(), |directory, record| {
            directory.with(record.clone(), &keys, Root::ZERO)
        })
    }

    #[test]
    fn each_validator_follows_its_latest_record_whatever_the_order() {
        let (old, new) = (record(1, 5, 0..8), record(2, 6, 4..12));
        let (forward, backward) =
            (directory(&[old.clone(), new.clone()]).unwrap(), directory(&[new, old]).unwrap());
        assert_eq!(forward.digest(), backward.digest());
        let addresses =
            [3, 4, 12].map(|index| Some(backward.gateway_of(ValidatorIndex(index))?.address.to_string()));
        assert_eq!(addresses, [Some("127.0.0.1:9000".into()), Some("127.0.0.2:9000".into()), None]);
        assert!(forward.speaks_for(&identity(2).peer_id(), ValidatorIndex(4)));
    }

    #[test]
    fn a_replaced_record_is_dropped_and_cannot_be_replayed() {
        let (old, new) = (record(1, 5, 0..8), record(2, 6, 0..8));
        assert_eq!(directory(&[old.clone(), new.clone()]).unwrap().gateways().count(), 1);
        assert_eq!(directory(&[old.clone(), new, old]).unwrap_err(), RecordError::Stale);
    }

    #[test]
    fn both_sides_must_sign() {
        let (good, other) = (record(1, 5, 0..8), record(1, 5, 0..7));
        let unsigned = SignedGatewayRecord { signature: other.signature, ..good.clone() };
        let unwanted = SignedGatewayRecord { gateway_signature: other.gateway_signature, ..good };
        assert_eq!(directory(&[unsigned]).unwrap_err(), RecordError::ValidatorSignature);
        assert_eq!(directory(&[unwanted]).unwrap_err(), RecordError::GatewaySignature);
        assert!(matches!(directory(&[record(1, 5, 30..33)]), Err(RecordError::Validators(_))));
    }
}
