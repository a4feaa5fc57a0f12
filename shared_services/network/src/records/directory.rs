//! Which gateway speaks for which validator.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use bitmap::{BitSet, roaring};
use bls::KeyTable;
use ethereum_hashing::hash_fixed;
use gossip_validation::{GatewayKeys, RecordError, verify_gateway_record};
use libp2p::PeerId;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};
use types::{GatewayKey, Root, SignedGatewayRecord, ValidatorIndex};

use super::paged_table::PagedTable;

/// A gateway, as a verified record describes it.
#[derive(Debug)]
pub struct Gateway {
    /// The peer id of the record's key.
    pub peer: PeerId,
    /// Where it takes tree messages.
    pub address: SocketAddr,
    pub(super) record: SignedGatewayRecord,
    root: Root,
}

impl Gateway {
    /// The record's sequence number. For each validator, the highest wins.
    pub fn sequence(&self) -> u64 {
        self.record.message.sequence
    }

    /// The root breaks ties, so that all nodes agree whatever order records came in.
    fn rank(&self) -> (u64, Root) {
        (self.sequence(), self.root)
    }
}

/// A well-formed record that would be some validator's latest, if its signatures are valid.
pub(super) struct UnverifiedRecord {
    record: SignedGatewayRecord,
    root: Root,
    pub(super) validators: BitSet,
}

impl UnverifiedRecord {
    /// Verifies the signatures, and returns the gateway and its validators.
    pub(super) fn verify(self, keys: &KeyTable) -> Result<(Gateway, BitSet), RecordError> {
        let gateway = Gateway {
            peer: verify_gateway_record(&self.record, self.root, &self.validators, keys)?,
            address: self.record.message.address(),
            record: self.record,
            root: self.root,
        };
        Ok((gateway, self.validators))
    }
}

/// Each validator's latest gateway record: the specification's `get_directory`, built one record at
/// a time.
///
/// It is immutable, and its versions share what has not changed, so the cost of adding a record
/// grows only with that record's validators.
#[derive(Debug, Clone, Default)]
pub struct Directory {
    by_validator: PagedTable<Arc<Gateway>>,
    /// The records that are the latest of at least one validator, by signing root.
    live: RedBlackTreeMapSync<Root, Arc<Gateway>>,
    by_root: ValidatorCounts<Root>,
    by_peer: ValidatorCounts<PeerId>,
    by_ip: ValidatorCounts<IpAddr>,
    digest: OnceLock<Root>,
}

/// The number of validators for each key. Keys with none are removed.
#[derive(Debug, Clone)]
struct ValidatorCounts<K: Eq + Hash>(HashTrieMapSync<K, usize>);

impl<K: Eq + Hash> Default for ValidatorCounts<K> {
    fn default() -> Self {
        Self(HashTrieMapSync::new_sync())
    }
}

impl<K: Eq + Hash> ValidatorCounts<K> {
    fn of(&self, key: &K) -> usize {
        self.0.get(key).copied().unwrap_or(0)
    }

    fn add(&mut self, key: K, change: isize) {
        match self.of(&key).saturating_add_signed(change) {
            0 => _ = self.0.remove_mut(&key),
            count => self.0.insert_mut(key, count),
        }
    }
}

impl Directory {
    /// The gateway in a validator's latest record, if it has one.
    pub fn gateway_of(&self, validator: ValidatorIndex) -> Option<&Gateway> {
        self.by_validator.get(validator.as_usize()).map(Arc::as_ref)
    }

    /// Whether `peer` is the gateway in the validator's latest record.
    pub fn speaks_for(&self, peer: &PeerId, validator: ValidatorIndex) -> bool {
        self.gateway_of(validator)
            .is_some_and(|gateway| gateway.peer == *peer)
    }

    /// The gateway of each live record. One that has several records appears once for each.
    pub fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        self.live.values().map(Arc::as_ref)
    }

    pub(crate) fn record_count(&self) -> usize {
        self.live.size()
    }

    /// How many validators the peer speaks for.
    pub(crate) fn validator_count_of(&self, peer: &PeerId) -> usize {
        self.by_peer.of(peer)
    }

    /// Whether a live record has this address.
    pub(crate) fn has_gateway_at(&self, ip: IpAddr) -> bool {
        self.by_ip.of(&ip) > 0
    }

    /// A hash that is equal for two directories exactly if they hold the same records.
    pub(super) fn compute_records_digest(&self) -> Root {
        let roots = || self.live.keys().flat_map(|root| root.0).collect::<Vec<_>>();
        *self.digest.get_or_init(|| hash_fixed(&roots()).into())
    }

    /// Verifies a record, and returns this directory with it added. The cheap checks come first.
    ///
    /// `keys` are the registry's, and `domain` is the signing domain of gateway records.
    pub fn with(
        &self,
        record: SignedGatewayRecord,
        keys: &KeyTable,
        domain: Root,
    ) -> Result<Self, RecordError> {
        let (gateway, validators) = self
            .check_is_latest(record, keys.len(), domain)?
            .verify(keys)?;
        self.with_verified(gateway, &validators)
    }

    /// Checks that a record is well formed and is some validator's latest, but not its signatures.
    pub(super) fn check_is_latest(
        &self,
        record: SignedGatewayRecord,
        registry_len: usize,
        domain: Root,
    ) -> Result<UnverifiedRecord, RecordError> {
        let validators = roaring::decode_bitmap(&record.message.validators, registry_len)?;
        let root = record.message.compute_record_root(domain);
        let rank = (record.message.sequence, root);
        if self.live.contains_key(&root)
            || !validators
                .iter()
                .any(|index| self.is_newer_for(index, rank))
        {
            return Err(RecordError::Stale);
        }
        Ok(UnverifiedRecord {
            record,
            root,
            validators,
        })
    }

    /// This directory with a verified record added. Another may have outranked it in the meantime.
    pub(super) fn with_verified(
        &self,
        gateway: Gateway,
        validators: &BitSet,
    ) -> Result<Self, RecordError> {
        let gateway = Arc::new(gateway);
        let mut next = Self {
            digest: OnceLock::new(),
            ..self.clone()
        };
        let mut gained = 0;
        // The records that lose validators, each with the change in its count.
        let mut changes = HashMap::new();
        for index in validators
            .iter()
            .filter(|index| self.is_newer_for(*index, gateway.rank()))
        {
            gained += 1;
            if let Some(old) = next.by_validator.replace(index, gateway.clone()) {
                let (_, change) = changes.entry(old.root).or_insert((old, 0));
                *change -= 1;
            }
        }
        if gained == 0 {
            return Err(RecordError::Stale);
        }
        next.live.insert_mut(gateway.root, gateway.clone());
        for (gateway, change) in changes.into_values().chain([(gateway, gained)]) {
            next.by_root.add(gateway.root, change);
            next.by_peer.add(gateway.peer, change);
            next.by_ip.add(gateway.address.ip(), change);
            if next.by_root.of(&gateway.root) == 0 {
                next.live.remove_mut(&gateway.root);
            }
        }
        Ok(next)
    }

    /// Whether a record of this rank would replace the validator's current one.
    fn is_newer_for(&self, validator: usize, rank: (u64, Root)) -> bool {
        self.by_validator
            .get(validator)
            .is_none_or(|old| old.rank() < rank)
    }
}

impl GatewayKeys for Directory {
    fn gateway_key(&self, validator: ValidatorIndex) -> Option<&GatewayKey> {
        Some(&self.gateway_of(validator)?.record.message.key)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::ops::Range;

    use bls::{Message, SecretKey};
    use types::{GatewayRecord, SignatureBytes};

    use super::*;
    use crate::Identity;

    const VALIDATORS: usize = 32;

    pub(crate) fn identity(number: u8) -> Identity {
        Identity::from_secret(&[number; 32]).unwrap()
    }

    pub(crate) fn record(
        gateway: u8,
        sequence: u64,
        validators: Range<usize>,
    ) -> SignedGatewayRecord {
        let bitmap = roaring::encode_bitmap(&BitSet::from_members(0, validators.clone()))
            .try_into()
            .unwrap();
        let message = GatewayRecord::new(
            sequence,
            identity(gateway).key(),
            ([127, 0, 0, gateway], 9000).into(),
            bitmap,
        );
        let root = message.compute_record_root(Root::ZERO);
        let secrets: Vec<_> = validators
            .map(|index| SecretKey::interop(index as u64))
            .collect();
        let signature = SecretKey::sum(&secrets)
            .unwrap()
            .sign(&Message::new(root))
            .to_bytes();
        identity(gateway).endorse(message, signature, Root::ZERO)
    }

    pub(crate) fn keys() -> KeyTable {
        let mut keys = KeyTable::default();
        let pubkeys: Vec<_> = (0..VALIDATORS as u64)
            .map(|index| SecretKey::interop(index).public_key().to_bytes())
            .collect();
        keys.extend(&pubkeys).unwrap();
        keys
    }

    pub(crate) fn directory(records: &[SignedGatewayRecord]) -> Result<Directory, RecordError> {
        let keys = keys();
        records
            .iter()
            .try_fold(Directory::default(), |directory, record| {
                directory.with(record.clone(), &keys, Root::ZERO)
            })
    }

    #[test]
    fn each_validator_follows_its_latest_record_whatever_the_order() {
        let old = record(1, 5, 0..8);
        let new = record(2, 6, 4..12);
        let forward = directory(&[old.clone(), new.clone()]).unwrap();
        let backward = directory(&[new, old]).unwrap();
        assert_eq!(
            forward.compute_records_digest(),
            backward.compute_records_digest()
        );
        let addresses = [3, 4, 12].map(|index| {
            Some(
                backward
                    .gateway_of(ValidatorIndex(index))?
                    .address
                    .to_string(),
            )
        });
        assert_eq!(
            addresses,
            [
                Some("127.0.0.1:9000".into()),
                Some("127.0.0.2:9000".into()),
                None
            ]
        );
        assert!(forward.speaks_for(&identity(2).peer_id(), ValidatorIndex(4)));
    }

    #[test]
    fn a_replaced_record_is_dropped_and_cannot_be_replayed() {
        let old = record(1, 5, 0..8);
        let new = record(2, 6, 0..8);
        assert_eq!(
            directory(&[old.clone(), new.clone()])
                .unwrap()
                .gateways()
                .count(),
            1
        );
        assert_eq!(
            directory(&[old.clone(), new, old]).unwrap_err(),
            RecordError::Stale
        );
    }

    /// The expected directory is the specification's `get_directory`, which applies all the records
    /// in order of rank.
    #[test]
    fn the_counts_follow_any_sequence_of_records() {
        use rand::{Rng, SeedableRng};
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        let mut directory = Directory::default();
        let mut records = Vec::new();
        for round in 0..200 {
            let first = rng.random_range(0..VALIDATORS);
            let named = first..rng.random_range(first + 1..=VALIDATORS.min(first + 9));
            let number = rng.random_range(1..=6);
            let sequence = round / 4 + rng.random_range(0..10);
            let root = Root::from(rng.random::<[u8; 32]>());
            let gateway = unverified(number, sequence, root);
            let next = directory.with_verified(gateway, &BitSet::from_members(0, named.clone()));
            directory = next.unwrap_or(directory);

            records.push((sequence, root, number, named));
            records.sort_by_key(|(sequence, root, ..)| (*sequence, *root));
            let mut winners = [None; VALIDATORS];
            for (_, root, number, named) in &records {
                winners[named.clone()].fill(Some((*root, *number)));
            }
            let roots =
                std::collections::BTreeSet::from_iter(winners.iter().flatten().map(|it| it.0));
            assert!(directory.gateways().map(|gateway| &gateway.root).eq(&roots));
            assert_eq!(
                directory.compute_records_digest(),
                hash_fixed(&Vec::from_iter(roots.iter().flat_map(|it| it.0)))
            );
            for number in 1..=6 {
                let count = winners.iter().flatten().filter(|it| it.1 == number).count();
                assert_eq!(
                    directory.validator_count_of(&identity(number).peer_id()),
                    count
                );
                assert_eq!(
                    directory.has_gateway_at([127, 0, 0, number].into()),
                    count > 0
                );
            }
        }
    }

    fn unverified(number: u8, sequence: u64, root: Root) -> Gateway {
        let address = ([127, 0, 0, number], 9000).into();
        let message = GatewayRecord::new(
            sequence,
            identity(number).key(),
            address,
            Default::default(),
        );
        let record = SignedGatewayRecord {
            message,
            signature: SignatureBytes::ZERO,
            gateway_signature: Default::default(),
        };
        Gateway {
            peer: identity(number).peer_id(),
            address,
            record,
            root,
        }
    }

    /// Each entry that is copied adds one to its gateway's reference count.
    #[test]
    fn a_move_copies_one_page_however_many_validators_and_gateways_there_are() {
        let gateway = |sequence, root: usize| {
            unverified(1, sequence, Root::left_padding_from(&root.to_be_bytes()))
        };
        let mut before = Directory::default()
            .with_verified(gateway(1, 0), &BitSet::full(1 << 17))
            .unwrap();
        for index in 1..=1000 {
            before = before
                .with_verified(gateway(2, index), &BitSet::from_members(0, [index]))
                .unwrap();
        }
        let holders = || before.live.values().map(Arc::strong_count).sum::<usize>();
        let held = holders();
        let after = before
            .with_verified(gateway(2, 2000), &BitSet::from_members(0, [70_000]))
            .unwrap();
        assert_eq!(holders() - held, 255);
        assert_eq!((before.record_count(), after.record_count()), (1001, 1002));
    }

    #[test]
    fn both_sides_must_sign() {
        let good = record(1, 5, 0..8);
        let other = record(1, 5, 0..7);
        let unsigned = SignedGatewayRecord {
            signature: other.signature,
            ..good.clone()
        };
        let unwanted = SignedGatewayRecord {
            gateway_signature: other.gateway_signature,
            ..good
        };
        assert_eq!(
            directory(&[unsigned]).unwrap_err(),
            RecordError::ValidatorSignature
        );
        assert_eq!(
            directory(&[unwanted]).unwrap_err(),
            RecordError::GatewaySignature
        );
        assert!(matches!(
            directory(&[record(1, 5, 30..33)]),
            Err(RecordError::Validators(_))
        ));
    }
}
