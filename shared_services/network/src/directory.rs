//! Which gateway speaks for which validator.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use bitmap::{BitSet, roaring};
use bls::{KeyTable, Message, Signature};
use ethereum_hashing::hash_fixed;
use libp2p::PeerId;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};
use types::{Root, SignatureBytes, SignedGatewayRecord, ValidatorIndex};

use crate::identity::signer;
use crate::paged_table::PagedTable;

/// Whether all of these validators have signed `root` together.
pub(crate) fn is_signed_by(
    keys: &KeyTable,
    validators: &BitSet,
    root: Root,
    signature: &SignatureBytes,
) -> bool {
    Signature::from_bytes(signature).is_ok_and(|signature| {
        keys.sum(validators.iter())
            .is_ok_and(|key| signature.verify(&key, &Message::new(root)))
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
    #[error("one of its validators has signed too many records lately")]
    TooFrequent,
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

/// A record of sound form that would be some validator's latest. Its signatures have not been checked.
pub(crate) struct Candidate {
    record: SignedGatewayRecord,
    root: Root,
    pub(crate) validators: BitSet,
}

impl Candidate {
    pub(crate) fn verify(self, keys: &KeyTable) -> Result<(Gateway, BitSet), RecordError> {
        let Self {
            record,
            root,
            validators,
        } = self;
        let peer = signer(
            &record.message.key,
            root.as_slice(),
            &record.gateway_signature,
        )
        .ok_or(RecordError::GatewaySignature)?;
        if !is_signed_by(keys, &validators, root, &record.signature) {
            return Err(RecordError::ValidatorSignature);
        }
        Ok((
            Gateway {
                peer,
                address: record.message.address(),
                record,
                root,
            },
            validators,
        ))
    }
}

/// Copies share all that they have not changed, so a record costs what its own validators do.
#[derive(Debug, Clone, Default)]
pub struct Directory {
    by_validator: PagedTable<Arc<Gateway>>,
    /// The records that count for at least one validator.
    live: RedBlackTreeMapSync<Root, Arc<Gateway>>,
    by_root: Tally<Root>,
    by_peer: Tally<PeerId>,
    by_ip: Tally<IpAddr>,
    digest: OnceLock<Root>,
}

/// How many validators each has. None has zero.
#[derive(Debug, Clone)]
struct Tally<K: Eq + Hash>(HashTrieMapSync<K, usize>);

impl<K: Eq + Hash> Default for Tally<K> {
    fn default() -> Self {
        Self(HashTrieMapSync::new_sync())
    }
}

impl<K: Eq + Hash> Tally<K> {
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
    pub fn gateway_of(&self, validator: ValidatorIndex) -> Option<&Gateway> {
        self.by_validator.get(validator.as_usize()).map(Arc::as_ref)
    }

    pub fn speaks_for(&self, peer: &PeerId, validator: ValidatorIndex) -> bool {
        self.gateway_of(validator)
            .is_some_and(|gateway| gateway.peer == *peer)
    }

    pub fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        self.live.values().map(Arc::as_ref)
    }

    pub(crate) fn record_count(&self) -> usize {
        self.live.size()
    }

    /// How many validators the peer speaks for.
    pub(crate) fn validators_behind(&self, peer: &PeerId) -> usize {
        self.by_peer.of(peer)
    }

    pub(crate) fn has_gateway_at(&self, ip: IpAddr) -> bool {
        self.by_ip.of(&ip) > 0
    }

    /// Equal for two directories exactly if they hold the same records.
    pub(crate) fn digest(&self) -> Root {
        let roots = || self.live.keys().flat_map(|root| root.0).collect::<Vec<_>>();
        *self.digest.get_or_init(|| hash_fixed(&roots()).into())
    }

    /// This directory with one more record. The cheap checks come first.
    pub fn with(
        &self,
        record: SignedGatewayRecord,
        keys: &KeyTable,
        domain: Root,
    ) -> Result<Self, RecordError> {
        let (gateway, validators) = self.consider(record, keys.len(), domain)?.verify(keys)?;
        self.with_verified(gateway, &validators)
    }

    pub(crate) fn consider(
        &self,
        record: SignedGatewayRecord,
        registry_len: usize,
        domain: Root,
    ) -> Result<Candidate, RecordError> {
        let validators = roaring::decode(&record.message.validators, registry_len)?;
        let root = record.message.signing_root(domain);
        let rank = (record.message.sequence, root);
        if self.live.contains_key(&root)
            || !validators.iter().any(|index| self.yields_to(index, rank))
        {
            return Err(RecordError::Stale);
        }
        Ok(Candidate {
            record,
            root,
            validators,
        })
    }

    pub(crate) fn with_verified(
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
        let mut losers = HashMap::new();
        for index in validators
            .iter()
            .filter(|index| self.yields_to(*index, gateway.rank()))
        {
            gained += 1;
            if let Some(old) = next.by_validator.replace(index, gateway.clone()) {
                losers.entry(Arc::as_ptr(&old)).or_insert((old, 0)).1 -= 1;
            }
        }
        if gained == 0 {
            return Err(RecordError::Stale);
        }
        next.live.insert_mut(gateway.root, gateway.clone());
        for (gateway, change) in losers.into_values().chain([(gateway, gained)]) {
            next.by_root.add(gateway.root, change);
            next.by_peer.add(gateway.peer, change);
            next.by_ip.add(gateway.address.ip(), change);
            if next.by_root.of(&gateway.root) == 0 {
                next.live.remove_mut(&gateway.root);
            }
        }
        Ok(next)
    }

    fn yields_to(&self, validator: usize, rank: (u64, Root)) -> bool {
        self.by_validator
            .get(validator)
            .is_none_or(|old| old.rank() < rank)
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

    pub(crate) fn record(
        gateway: u8,
        sequence: u64,
        validators: Range<usize>,
    ) -> SignedGatewayRecord {
        let bitmap = roaring::encode(&BitSet::from_members(0, validators.clone()))
            .try_into()
            .unwrap();
        let message = GatewayRecord::new(
            sequence,
            identity(gateway).key(),
            ([127, 0, 0, gateway], 9000).into(),
            bitmap,
        );
        let root = message.signing_root(Root::ZERO);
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
        assert_eq!(forward.digest(), backward.digest());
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

    /// The expected directory is the specification's `get_directory`: the records in order of rank, each over the last.
    #[test]
    fn the_tallies_follow_any_sequence_of_records() {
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
                directory.digest(),
                hash_fixed(&Vec::from_iter(roots.iter().flat_map(|it| it.0)))
            );
            for number in 1..=6 {
                let count = winners.iter().flatten().filter(|it| it.1 == number).count();
                assert_eq!(
                    directory.validators_behind(&identity(number).peer_id()),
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

    /// Each entry that is copied holds its gateway once more.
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
