//! Roaring bitmaps, the three encodings of signers, and SSZ bit lists.

use ::roaring::RoaringBitmap;
use bitmap::{BitSet, decode_signers, encode_signers, roaring};
use ssz::{Decode, Encode};
use tree_hash::TreeHash;

use crate::Parser;

/// The parsers of the `bitmaps` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "roaring_small",
        seeds: roaring_seeds::<VALIDATORS>,
        check: check_roaring::<VALIDATORS>,
    },
    Parser {
        name: "roaring_large",
        seeds: roaring_seeds::<MANY>,
        check: check_roaring::<MANY>,
    },
    Parser {
        name: "signers",
        seeds: signer_seeds,
        check: check_signers,
    },
    Parser {
        name: "bit_list",
        seeds: bit_list_seeds,
        check: check_bit_list,
    },
];

/// Five Roaring containers: from four on, a bitmap with runs has an offset header too. The last
/// container ends inside a byte.
const MANY: usize = (4 << 16) + 1003;
const VALIDATORS: usize = 203;

fn roaring_seeds<const LIMIT: usize>() -> Vec<Vec<u8>> {
    let sets = [
        vec![],
        vec![1, 5, 70_000, LIMIT - 1],
        Vec::from_iter((10..50).chain(65_530..65_600)),
        Vec::from_iter((0..5).flat_map(|key| (key << 16) + 7..(key << 16) + 30)),
        Vec::from_iter((0..9000).step_by(2)),
    ];
    let below_limit = |members: Vec<usize>| members.into_iter().filter(|member| *member < LIMIT);
    sets.map(|members| roaring::encode_bitmap(&BitSet::from_members(LIMIT, below_limit(members))))
        .into()
}

/// Compares our decoder with the `roaring` crate's. Ours is stricter, but must accept all that the
/// crate writes.
fn check_roaring<const LIMIT: usize>(bytes: &[u8]) -> bool {
    let ours = roaring::decode_bitmap(bytes, LIMIT);
    let Ok(theirs) = RoaringBitmap::deserialize_from(bytes) else {
        assert!(ours.is_err(), "the crate refuses what we take");
        return false;
    };
    let fits = theirs.max().is_none_or(|last| (last as usize) < LIMIT);
    if !fits {
        assert!(ours.is_err(), "a value is out of range");
        return false;
    }
    let mut expected = BitSet::empty(LIMIT);
    for value in &theirs {
        expected.insert(value as usize);
    }
    // Writing a large set would take most of the time.
    if LIMIT == VALIDATORS {
        assert_eq!(
            roaring::decode_bitmap(&roaring::encode_bitmap(&expected), LIMIT).as_ref(),
            Ok(&expected)
        );
    }
    let Ok(ours) = ours else { return false };
    assert!(ours == expected, "the crate reads other values");
    true
}

fn is_active(index: usize) -> bool {
    index % 50 != 7
}

fn signed_before(index: usize) -> bool {
    is_active(index) && !index.is_multiple_of(3)
}

fn validators_where(test: impl Fn(usize) -> bool) -> BitSet {
    BitSet::from_members(VALIDATORS, (0..VALIDATORS).filter(|index| test(*index)))
}

fn signer_seeds() -> Vec<Vec<u8>> {
    let listed = roaring::encode_bitmap(&BitSet::from_members(VALIDATORS, [1, 2, 3, 4, 5, 90]));
    (0..3)
        .map(|encoding| [&[encoding], listed.as_slice()].concat())
        .collect()
}

fn check_signers(input: &[u8]) -> bool {
    let Some((&encoding, bytes)) = input.split_first() else {
        return false;
    };
    let active = validators_where(is_active);
    let previous = validators_where(signed_before);
    let Ok(signers) = decode_signers(encoding, bytes, &active, Some(&previous)) else {
        return false;
    };
    let listed = RoaringBitmap::deserialize_from(bytes).unwrap();
    let expected = validators_where(|index| match (encoding, listed.contains(index as u32)) {
        (0, is_listed) => is_listed,
        (1, is_listed) => is_active(index) && !is_listed,
        (2, is_listed) => signed_before(index) != is_listed,
        _ => panic!("{encoding} is not an encoding"),
    });
    assert_eq!(signers, expected);
    assert!(!signers.is_empty() && signers.iter().all(is_active));
    let (smallest, written) = encode_signers(&signers, &active, Some(&previous));
    assert_eq!(
        decode_signers(smallest as u8, &written, &active, Some(&previous)),
        Ok(signers)
    );
    true
}

fn bit_list_seeds() -> Vec<Vec<u8>> {
    [0, 8, 64, 300]
        .map(|len| BitSet::from_members(len, (0..len).step_by(3)).as_ssz_bytes())
        .into()
}

fn check_bit_list(bytes: &[u8]) -> bool {
    let ours = BitSet::from_ssz_bytes(bytes);
    let theirs = ssz::BitList::<typenum::U1099511627776>::from_ssz_bytes(bytes);
    assert_eq!(ours.is_ok(), theirs.is_ok());
    let Ok(ours) = ours else { return false };
    let theirs = theirs.unwrap();
    assert!(
        (0..ours.len())
            .map(|index| ours.contains(index))
            .eq(theirs.iter())
    );
    assert_eq!(ours.tree_hash_root(), theirs.tree_hash_root());
    assert_eq!(ours.as_ssz_bytes(), bytes);
    true
}
