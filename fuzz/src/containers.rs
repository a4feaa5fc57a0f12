//! Blocks and all else that validators sign, in SSZ and in JSON.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ssz::{Decode, Encode};
use tree_hash::TreeHash;
use types::ForkName::{Fulu, Wonderboom};
use types::{
    BeaconBlockBody, ForkName, Minimal, RegionalBody, SignedAggregateAndProof, SignedBeaconBlock,
    SignedContributionAndProof, SignedGatewayRecord, SignedRegionChange, SingleAttestation,
    SyncBundle, SyncCommitteeMessage, WonderboomBody,
};

use crate::{Parser, vectors};

pub(crate) trait Container:
    Debug + PartialEq + Encode + Decode + TreeHash + Serialize + DeserializeOwned
{
}
impl<T: Debug + PartialEq + Encode + Decode + TreeHash + Serialize + DeserializeOwned> Container
    for T
{
}

/// An SSZ and a JSON parser for each type, seeded from the `ssz_static` vectors of the listed
/// forks.
macro_rules! parsers {
    ($($name:literal: $type:ty, $forks:expr;)*) => {
        &[
            $(Parser { name: $name, seeds: || ssz_seeds($name, &$forks), check: check_ssz::<$type> },)*
            $(Parser {
                name: concat!($name, "_json"),
                seeds: || as_json::<$type>(ssz_seeds($name, &$forks)),
                check: check_json::<$type>,
            },)*
            Parser { name: "body_json", seeds: body_seeds, check: check_body_json },
        ]
    };
}

/// The parsers of the `containers` target.
pub const PARSERS: &[Parser] = parsers! {
    "SignedBeaconBlock": SignedBeaconBlock<Minimal>, [Fulu, Wonderboom];
    "SingleAttestation": SingleAttestation, [Fulu];
    "SignedAggregateAndProof": SignedAggregateAndProof<Minimal>, [Fulu];
    "SyncCommitteeMessage": SyncCommitteeMessage, [Fulu];
    "SignedContributionAndProof": SignedContributionAndProof<Minimal>, [Fulu];
    "SyncBundle": SyncBundle<Minimal>, [Wonderboom];
    "SignedGatewayRecord": SignedGatewayRecord, [Wonderboom];
    "SignedRegionChange": SignedRegionChange, [Wonderboom];
};

/// The three shortest of a sample for each fork, since the fuzzer's inputs grow as long as its
/// longest seed.
fn ssz_seeds(name: &str, forks: &[ForkName]) -> Vec<Vec<u8>> {
    let of_fork = |fork: &ForkName| {
        let cases = vectors::sample(vectors::cases(*fork, &format!("ssz_static/{name}")), 24);
        let mut seeds: Vec<_> = cases
            .map(|case| vectors::ssz(&case, "serialized").unwrap())
            .collect();
        seeds.sort_by_key(Vec::len);
        seeds.dedup_by_key(|seed| seed.len());
        seeds.into_iter().take(3)
    };
    forks.iter().flat_map(of_fork).collect()
}

pub(crate) fn as_json<T: Container>(seeds: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    seeds
        .iter()
        .map(|bytes| serde_json::to_vec(&T::from_ssz_bytes(bytes).unwrap()).unwrap())
        .collect()
}

/// SSZ has one encoding for a value, so whatever is read must be written back the same.
pub(crate) fn read_ssz<T: Encode + Decode>(bytes: &[u8]) -> Option<T> {
    let value = T::from_ssz_bytes(bytes).ok()?;
    assert!(
        value.as_ssz_bytes() == bytes,
        "it is written back differently"
    );
    assert_eq!(value.ssz_bytes_len(), bytes.len());
    Some(value)
}

fn check_ssz<T: Container>(bytes: &[u8]) -> bool {
    let Some(value) = read_ssz::<T>(bytes) else {
        return false;
    };
    assert_eq!(
        serde_json::from_slice::<T>(&serde_json::to_vec(&value).unwrap()).unwrap(),
        value
    );
    true
}

pub(crate) fn check_json<T: Container>(text: &[u8]) -> bool {
    let Ok(value) = serde_json::from_slice::<T>(text) else {
        return false;
    };
    let again = T::from_ssz_bytes(&value.as_ssz_bytes()).unwrap();
    assert_eq!(again.tree_hash_root(), value.tree_hash_root());
    assert_eq!(again, value);
    true
}

fn body_seeds() -> Vec<Vec<u8>> {
    let forked = |regional| {
        Some(WonderboomBody {
            regional,
            ..WonderboomBody::default()
        })
    };
    let body = |wonderboom| BeaconBlockBody::<Minimal> {
        wonderboom,
        ..BeaconBlockBody::default()
    };
    let bodies = [None, forked(None), forked(Some(RegionalBody::default()))].map(body);
    bodies.map(|body| serde_json::to_vec(&body).unwrap()).into()
}

/// A body's fork is inferred from its fields, so a malformed field must not make the body parse as
/// an earlier fork's.
fn check_body_json(text: &[u8]) -> bool {
    let Ok(body) = serde_json::from_slice::<BeaconBlockBody<Minimal>>(text) else {
        return false;
    };
    if let Ok(serde_json::Value::Object(fields)) = serde_json::from_slice(text) {
        assert_eq!(
            body.wonderboom.is_some(),
            fields.contains_key("vote_aggregates")
        );
        assert_eq!(
            body.regional().is_some(),
            body.wonderboom.is_some() && fields.contains_key("region_changes")
        );
    }
    check_ssz::<BeaconBlockBody<Minimal>>(&body.as_ssz_bytes())
}
