//! The Roaring rules, the three encodings and the SSZ form of a set.
#![cfg(test)]

use rand::{Rng, SeedableRng, rngs::StdRng};
use ssz::{Decode, Encode};
use tree_hash::TreeHash;
use wonderboom_bitmap::roaring::{Error, decode_bitmap, encode_bitmap};
use wonderboom_bitmap::{BitSet, Encoding, EncodingError, decode_signers, encode_signers};

const MILLION: usize = 1 << 20;

/// A bitmap written out as 16-bit words.
fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// One run container with key 0, under the run cookie.
fn runs(flags: u8, cardinality: u16, runs: &[u16]) -> Vec<u8> {
    [
        words(&[12347, 0]),
        vec![flags],
        words(&[0, cardinality - 1, runs.len() as u16 / 2]),
        words(runs),
    ]
    .concat()
}

fn members(bytes: &[u8]) -> Result<Vec<usize>, Error> {
    decode_bitmap(bytes, MILLION).map(|set| set.iter().collect())
}

/// Ranges of empty, sparse, dense and full bits, so that every container kind occurs.
fn random_set(rng: &mut StdRng) -> BitSet {
    let len = rng.random_range(1..300_000);
    let densities: Vec<f64> = (0..10)
        .map(|_| [0.0, 0.01, 0.5, 0.999, 1.0][rng.random_range(0..5)])
        .collect();
    BitSet::from_members(
        len,
        (0..len).filter(|i| rng.random_bool(densities[i / 50_000])),
    )
}

#[test]
fn any_cookie_and_container_kind_is_valid() {
    let array = words(&[12346, 0, 1, 0, 0, 2, 16, 0, 5, 6, 9]);
    let array_under_run_cookie = [words(&[12347, 0]), vec![0], words(&[0, 2, 5, 6, 9])].concat();
    for bytes in [array, array_under_run_cookie, runs(1, 3, &[5, 1, 9, 0])] {
        assert_eq!(members(&bytes), Ok(vec![5, 6, 9]));
    }
    assert_eq!(members(&words(&[12346, 0, 0, 0])), Ok(vec![]));
    assert_eq!(members(&runs(1, 1, &[65535, 0])), Ok(vec![65535]));
}

#[test]
fn each_rule_has_its_error() {
    let dense = [words(&[12346, 0, 1, 0, 0, 4096, 16, 0]), vec![0x01; 8192]].concat();
    let cases = [
        (vec![], Error::Truncated),
        (words(&[12346, 0, 1, 0, 0, 1, 16, 0, 5]), Error::Truncated),
        (
            words(&[12346, 1, 0, 0]),
            Error::UnknownCookie(12346 + 65536),
        ),
        (words(&[12346, 0, 1, 1]), Error::TooManyContainers(65537)),
        (runs(3, 1, &[5, 0]), Error::PaddingBits),
        (
            words(&[12346, 0, 2, 0, 1, 0, 1, 0, 24, 0, 26, 0, 5, 6]),
            Error::UnsortedKeys { key: 1 },
        ),
        (
            words(&[12346, 0, 1, 0, 0, 0, 17, 0, 5]),
            Error::WrongOffset {
                key: 0,
                declared: 17,
                actual: 16,
            },
        ),
        (
            words(&[12346, 0, 1, 0, 0, 1, 16, 0, 5, 5]),
            Error::UnsortedValues { key: 0 },
        ),
        (
            runs(1, 3, &[5, 1]),
            Error::WrongCardinality {
                key: 0,
                declared: 3,
                actual: 2,
            },
        ),
        (
            runs(1, 1, &[]),
            Error::WrongCardinality {
                key: 0,
                declared: 1,
                actual: 0,
            },
        ),
        (
            dense,
            Error::WrongCardinality {
                key: 0,
                declared: 4097,
                actual: 8192,
            },
        ),
        (runs(1, 3, &[5, 1, 7, 0]), Error::RunsTouch { key: 0 }),
        (runs(1, 2, &[65535, 1]), Error::RunOverflow { key: 0 }),
        (words(&[12346, 0, 0, 0, 0]), Error::TrailingBytes(2)),
        (
            words(&[12346, 0, 1, 0, 16, 0, 16, 0, 0]),
            Error::OutOfRange {
                value: MILLION,
                limit: MILLION,
            },
        ),
    ];
    for (bytes, error) in cases {
        assert_eq!(members(&bytes), Err(error));
    }
}

#[test]
fn what_the_library_writes_is_valid() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..60 {
        let set = random_set(&mut rng);
        assert_eq!(decode_bitmap(&encode_bitmap(&set), set.len()), Ok(set));
    }
    // The boundary between array and bitset containers, and sets with no bits at all.
    for count in [0, 1, 4095, 4096, 4097] {
        for len in [count * 2, 65536, 70_000] {
            let set = BitSet::from_members(len, (0..count).map(|i| i * 2));
            assert_eq!(
                decode_bitmap(&encode_bitmap(&set), len),
                Ok(set),
                "{count} of {len}"
            );
        }
    }
}

#[test]
fn a_mutated_bitmap_is_refused_or_read_as_the_library_reads_it() {
    let mut rng = StdRng::seed_from_u64(2);
    let mut accepted = 0;
    for _ in 0..20 {
        let valid = encode_bitmap(&random_set(&mut rng));
        for _ in 0..200 {
            let mut bytes = valid.clone();
            let at = rng.random_range(0..bytes.len().min(200));
            bytes[at] ^= 1 << rng.random_range(0..8);
            if let Ok(ours) = members(&bytes) {
                let theirs = roaring::RoaringBitmap::deserialize_from(&bytes[..]).unwrap();
                assert!(theirs.iter().map(|value| value as usize).eq(ours));
                accepted += 1;
            }
        }
    }
    assert!(accepted > 0);
}

#[test]
fn the_smallest_encoding_is_chosen() {
    let everyone = BitSet::from_members(MILLION, 0..MILLION);
    let half = BitSet::from_members(MILLION, (0..MILLION).step_by(2));
    let mut half_and_one = half.clone();
    half_and_one.insert(1);
    // An empty bitmap is a cookie and a count. One value adds a header, an offset and itself.
    let cases = [
        (&everyone, Encoding::Absentees, 8),
        (
            &BitSet::from_members(MILLION, [7]),
            Encoding::Signers,
            8 + 4 + 4 + 2,
        ),
        (&half_and_one, Encoding::Difference, 8 + 4 + 4 + 2),
    ];
    for (signers, expected, size) in cases {
        let (encoding, bytes) = encode_signers(signers, &everyone, Some(&half));
        assert_eq!((encoding, bytes.len()), (expected, size));
        assert_eq!(
            decode_signers(encoding as u8, &bytes, &everyone, Some(&half)).as_ref(),
            Ok(signers)
        );
    }
}

#[test]
fn signers_must_be_active_and_exist() {
    let active = BitSet::from_members(4, [0, 1]);
    let read = |encoding, listed: &[usize]| {
        decode_signers(
            encoding,
            &encode_bitmap(&BitSet::from_members(4, listed.iter().copied())),
            &active,
            None,
        )
    };
    assert_eq!(read(0, &[1, 2]), Err(EncodingError::Inactive(2)));
    assert_eq!(read(1, &[3]), Err(EncodingError::Inactive(3)));
    assert_eq!(read(0, &[]), Err(EncodingError::NoSigners));
    assert_eq!(read(1, &[0, 1]), Err(EncodingError::NoSigners));
    assert_eq!(read(2, &[0]), Err(EncodingError::NoPreviousAggregate));
    assert_eq!(read(3, &[0]), Err(EncodingError::UnknownEncoding(3)));
}

#[test]
fn a_bit_set_is_an_ssz_bitlist() {
    for len in [0, 1, 7, 8, 63, 64, 65, 255, 256, 257, 1000] {
        let set = BitSet::from_members(len, (0..len).filter(|i| i % 3 != 1));
        let mut list = ssz::BitList::<typenum::U1099511627776>::with_capacity(len).unwrap();
        set.iter().for_each(|i| list.set(i, true).unwrap());
        assert_eq!(set.as_ssz_bytes(), list.as_ssz_bytes());
        assert_eq!(set.tree_hash_root(), list.tree_hash_root());
        assert_eq!(BitSet::from_ssz_bytes(&list.as_ssz_bytes()), Ok(set));
    }
    assert!(BitSet::from_ssz_bytes(&[1, 0]).is_err());
}

#[test]
fn a_set_can_be_added_at_any_offset() {
    let mut rng = StdRng::seed_from_u64(3);
    for (offset, len) in [
        (0, 64),
        (1, 63),
        (1, 64),
        (64, 1),
        (63, 130),
        (200, 0),
        (70, 300),
    ] {
        let mut set = BitSet::from_words(256, || rng.random());
        let other = BitSet::from_words(len, || rng.random());
        let expected = BitSet::from_members(
            256.max(offset + len),
            set.iter().chain(other.iter().map(|member| member + offset)),
        );
        set.union_at(offset, &other);
        assert_eq!(set, expected, "{len} bits at {offset}");
    }
}
