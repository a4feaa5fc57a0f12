//! What peers send, apart from the tree: request chunks, compressed gossip, topics and gateway
//! records.

use std::ops::Range;
use std::sync::LazyLock;

use bitmap::roaring;
use bls::{KeyTable, Message, SecretKey};
use network::{Directory, Identity, Metadata, Status, Topic};
use ssz::Encode;
use types::{BitSet, GatewayRecord, Root, SignatureBytes, SignedGatewayRecord, ValidatorIndex};

use crate::containers::read_ssz;
use crate::{Parser, texts};

/// The parsers of the `wire` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "status",
        seeds: || vec![Status::default().as_ssz_bytes()],
        check: |bytes| read_ssz::<Status>(bytes).is_some(),
    },
    Parser {
        name: "metadata",
        seeds: || vec![vec![1; 25]],
        check: |bytes| read_ssz::<Metadata>(bytes).is_some(),
    },
    Parser {
        name: "topic",
        seeds: || texts(["sync_bundle", "sync_committee_3"]),
        check: check_topic,
    },
    Parser {
        name: "records",
        seeds: || vec![RECORDS.as_ssz_bytes()],
        check: check_records,
    },
    #[cfg(fuzzing)]
    Parser {
        name: "chunks",
        seeds: network::fuzz::chunk_seeds,
        check: network::fuzz::check_chunks,
    },
    #[cfg(fuzzing)]
    Parser {
        name: "snappy",
        seeds: network::fuzz::snappy_seeds,
        check: network::fuzz::check_snappy,
    },
];

/// The keys of the first 96 devnet validators.
pub(crate) static KEYS: LazyLock<KeyTable> = LazyLock::new(|| {
    let mut keys = KeyTable::default();
    keys.extend(&Vec::from_iter(
        (0..96).map(|index| SecretKey::interop(index).public_key().to_bytes()),
    ))
    .unwrap();
    keys
});

static RECORDS: LazyLock<Vec<SignedGatewayRecord>> =
    LazyLock::new(|| vec![record(1, 0..8), record(2, 3..4)]);

pub(crate) fn sign(validators: impl Iterator<Item = ValidatorIndex>, root: Root) -> SignatureBytes {
    let secrets = Vec::from_iter(validators.map(|index| SecretKey::interop(index.0)));
    SecretKey::sum(&secrets)
        .unwrap()
        .sign(&Message::new(root))
        .to_bytes()
}

fn record(number: u8, validators: Range<usize>) -> SignedGatewayRecord {
    let identity = Identity::from_secret(&[number; 32]).unwrap();
    let bitmap = roaring::encode_bitmap(&BitSet::from_members(0, validators.clone()))
        .try_into()
        .unwrap();
    let message = GatewayRecord::new(
        number.into(),
        identity.key(),
        ([127, 0, 0, number], 9000).into(),
        bitmap,
    );
    let signature = sign(
        validators.map(Into::into),
        message.compute_record_root(Root::ZERO),
    );
    identity.endorse(message, signature, Root::ZERO)
}

fn check_topic(bytes: &[u8]) -> bool {
    let name = String::from_utf8_lossy(bytes);
    let Ok(topic) = name.parse::<Topic>() else {
        return false;
    };
    assert_eq!(topic.to_string(), name);
    true
}

/// Only the records that were signed get into a directory.
fn check_records(bytes: &[u8]) -> bool {
    let Some(records) = read_ssz::<Vec<SignedGatewayRecord>>(bytes) else {
        return false;
    };
    for record in records {
        let was_signed = RECORDS.contains(&record);
        assert_eq!(
            Directory::default().with(record, &KEYS, Root::ZERO).is_ok(),
            was_signed
        );
    }
    true
}
