//! A container over four forks, compared with a plain derived struct for each of its layouts.
#![allow(unreachable_pub, reason = "the macros declare public structs")]

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ssz::{Decode, DecodeError, Encode};
use ssz_types::VariableList;
use tree_hash::TreeHash;
use typenum::U8;

use super::{Added, Fields, ForkedContainer, Forks, Layout, from_ssz_bytes};
use crate::{
    BeaconBlock, BeaconState, Config, Epoch, ForkName, Minimal, PresetName, RegionalBody,
    RegionalState, SignatureBytes, SignedBeaconBlock, Slot, WonderboomBody, WonderboomState,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TestFork {
    First,
    AddsList,
    /// Its field is as long as the offset that regions add.
    AddsNumber,
    AddsNothing,
}

impl Forks for TestFork {
    const FIRST: Self = Self::First;

    fn next(self) -> Option<Self> {
        match self {
            Self::First => Some(Self::AddsList),
            Self::AddsList => Some(Self::AddsNumber),
            Self::AddsNumber => Some(Self::AddsNothing),
            Self::AddsNothing => None,
        }
    }
}

type Bytes = VariableList<u8, U8>;

forked_container! {
    forks: TestFork;

    pub struct Forked<P> {
        slot: Slot,
        first: VariableList<u8, P::MaxCommitteesPerSlot>,
    } extensions {
        list: ListFields = Added::InFork(TestFork::AddsList),
    }

    pub struct ListFields {
        second: Bytes,
    } extensions {
        regional: RegionalFields = Added::WithRegions,
        number: NumberFields = Added::InFork(TestFork::AddsNumber),
    }

    pub struct RegionalFields {
        regions: Bytes,
    } extensions {}

    pub struct NumberFields {
        count: u32,
    } extensions {
        nothing: NoFields = Added::InFork(TestFork::AddsNothing),
    }

    pub struct NoFields {} extensions {}
}

/// Declares a derived container with the first fork's fields, and then these.
macro_rules! plain {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {
        containers! {$(
            pub struct $name {
                slot: Slot,
                first: VariableList<u8, typenum::U4>,
                $($field: $type,)*
            }
        )*}
    };
}

plain! {
    First {}
    WithList { second: Bytes }
    WithListAndRegions { second: Bytes, regions: Bytes }
    WithNumber { second: Bytes, count: u32 }
    WithRegionsAndNumber { second: Bytes, regions: Bytes, count: u32 }
}

/// A plain struct in which every field has a different value.
fn sample<Plain: DeserializeOwned>() -> Plain {
    let fields = json!({
        "slot": "7", "first": [1, 2], "second": [3], "regions": [4, 5, 6], "count": 9,
    });
    serde_json::from_value(fields).unwrap()
}

fn decode(bytes: &[u8], fork: TestFork, regions: bool) -> Result<Forked<Minimal>, DecodeError> {
    from_ssz_bytes(bytes, Layout { fork, regions })
}

fn read_json(json: &Value, fork: TestFork, regions: bool) -> Option<Forked<Minimal>> {
    let mut value: Forked<Minimal> = serde_json::from_value(json.clone()).ok()?;
    value.conform_to(Layout { fork, regions }).then_some(value)
}

fn assert_same_as<Plain>(fork: TestFork, regions: bool)
where
    Plain: Encode + Decode + TreeHash + Serialize + DeserializeOwned,
{
    let plain: Plain = sample();
    let bytes = plain.as_ssz_bytes();
    let forked = decode(&bytes, fork, regions).unwrap();
    assert_eq!(forked.fork_name(), fork);
    assert_eq!(forked.as_ssz_bytes(), bytes);
    assert_eq!(forked.ssz_bytes_len(), bytes.len());
    assert_eq!(forked.tree_hash_root(), plain.tree_hash_root());
    assert_eq!(
        serde_json::to_string(&forked).unwrap(),
        serde_json::to_string(&plain).unwrap()
    );
    assert_eq!(read_json(&json!(plain), fork, regions), Some(forked));

    // Damaged input is refused or read exactly as the derived decoder does it.
    let truncated = (0..bytes.len()).map(|len| bytes[..len].to_vec());
    let flipped = (0..bytes.len() * 8).map(|bit| {
        let mut bytes = bytes.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    for bytes in truncated.chain(flipped) {
        assert_eq!(
            decode(&bytes, fork, regions).map(|value| value.tree_hash_root()),
            Plain::from_ssz_bytes(&bytes).map(|value| value.tree_hash_root())
        );
    }
}

#[test]
fn each_layout_has_the_ssz_root_and_json_of_a_plain_struct() {
    assert_same_as::<First>(TestFork::First, false);
    assert_same_as::<First>(TestFork::First, true);
    assert_same_as::<WithList>(TestFork::AddsList, false);
    assert_same_as::<WithListAndRegions>(TestFork::AddsList, true);
    for fork in [TestFork::AddsNumber, TestFork::AddsNothing] {
        assert_same_as::<WithNumber>(fork, false);
        assert_same_as::<WithRegionsAndNumber>(fork, true);
    }
}

#[test]
fn decoding_without_the_fork_takes_the_earliest_layout_that_fits() {
    let guess = |bytes: Vec<u8>| Forked::<Minimal>::from_ssz_bytes(&bytes).unwrap();
    let first = guess(sample::<First>().as_ssz_bytes());
    assert_eq!(first.fork_name(), TestFork::First);
    let number = guess(sample::<WithNumber>().as_ssz_bytes());
    assert_eq!(number.fork_name(), TestFork::AddsNumber);

    // This count is also a valid offset, so the same bytes are a value of three layouts.
    let mut plain: WithNumber = sample();
    plain.count = plain.ssz_bytes_len() as u32;
    let bytes = plain.as_ssz_bytes();
    assert_eq!(guess(bytes.clone()).fork_name(), TestFork::AddsList);
    for fork in [TestFork::AddsNumber, TestFork::AddsNothing] {
        let told = decode(&bytes, fork, false).unwrap();
        assert_eq!(told.fork_name(), fork);
        assert_eq!(told.tree_hash_root(), plain.tree_hash_root());
    }
}

#[test]
fn the_fields_of_another_layout_are_refused() {
    let plain: WithList = sample();
    for (fork, regions) in [
        (TestFork::First, false),
        (TestFork::AddsList, true),
        (TestFork::AddsNumber, false),
        (TestFork::AddsNothing, false),
    ] {
        assert!(decode(&plain.as_ssz_bytes(), fork, regions).is_err());
        assert_eq!(read_json(&json!(plain), fork, regions), None);
    }
}

/// Checks `fulu` and `wonderboom`, which give a container of that fork at a slot.
fn assert_follows_schedule<T>(regions: bool, fulu: impl Fn(u64) -> T, wonderboom: impl Fn(u64) -> T)
where
    T: ForkedContainer + Encode + Decode + Serialize + PartialEq + Debug,
{
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_regions = regions;
    let read = |value: &T, config: &Config| {
        let bytes = value.as_ssz_bytes();
        let decoded = T::from_ssz_bytes_with_config(&bytes, config).ok()?;
        assert_eq!(&decoded, value);
        assert_eq!(T::from_ssz_bytes(&bytes).as_ref(), Ok(value));
        Some(())
    };
    assert!(read(&fulu(0), &config).is_some());
    assert!(read(&wonderboom(0), &config).is_some());
    assert!(read(&fulu(1), &config).is_none());

    config.wonderboom_fork_epoch = Epoch(2);
    assert!(read(&fulu(15), &config).is_some());
    assert!(read(&wonderboom(15), &config).is_none());
    assert!(read(&fulu(16), &config).is_none());
    assert!(read(&wonderboom(16), &config).is_some());
    assert!(T::from_ssz_bytes_with_config(&[0; 7], &config).is_err());

    let read_json = |fork| T::deserialize_for_fork(json!(wonderboom(16)), fork, &config).ok();
    assert_eq!(read_json(ForkName::Wonderboom), Some(wonderboom(16)));
    assert_eq!(read_json(ForkName::Fulu), None);

    config.wonderboom_regions = !regions;
    assert!(read(&wonderboom(16), &config).is_none());
}

#[test]
fn a_block_is_decoded_as_the_fork_of_its_slot() {
    for regions in [false, true] {
        let fulu = |slot| BeaconBlock::<Minimal> {
            slot: Slot(slot),
            ..BeaconBlock::default()
        };
        let wonderboom = |slot| {
            let mut block = fulu(slot);
            block.body.wonderboom = Some(WonderboomBody {
                regional: regions.then(RegionalBody::default),
                ..WonderboomBody::default()
            });
            block
        };
        let signed = |message| SignedBeaconBlock {
            message,
            signature: SignatureBytes::repeat_byte(1),
        };
        assert_follows_schedule(regions, fulu, wonderboom);
        assert_follows_schedule(
            regions,
            |slot| signed(fulu(slot)),
            |slot| signed(wonderboom(slot)),
        );
    }
}

#[test]
fn a_state_is_decoded_as_the_fork_of_its_slot() {
    for regions in [false, true] {
        let fulu = |slot| BeaconState::<Minimal> {
            slot: Slot(slot),
            ..BeaconState::default()
        };
        let wonderboom = |slot| BeaconState {
            wonderboom: Some(WonderboomState {
                regional: regions.then(RegionalState::default),
                ..WonderboomState::default()
            }),
            ..fulu(slot)
        };
        assert_follows_schedule(regions, fulu, wonderboom);
    }
}
