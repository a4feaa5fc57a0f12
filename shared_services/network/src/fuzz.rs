//! What the fuzzers check of this crate's private parsers. A check says whether its input was taken.
#![allow(clippy::unwrap_used)]

use crate::chunks::*;
use crate::codec;

const PAYLOADS: [&[u8]; 3] = [&[7; 300], b"", b"a short one"];
const MAX_CHUNKS: usize = 4;
const MAX_BYTES: usize = 400;

fn answer(payloads: &[impl AsRef<[u8]>], has_digests: bool) -> Vec<u8> {
    let digest = has_digests.then_some([1, 2, 3, 4].into());
    payloads
        .iter()
        .flat_map(|ssz| chunk(SUCCESS, digest, ssz.as_ref()).unwrap())
        .collect()
}

pub fn chunk_seeds() -> Vec<Vec<u8>> {
    let refusal = chunk(RESOURCE_UNAVAILABLE, None, b"no more").unwrap();
    vec![
        answer(&PAYLOADS, true),
        [answer(&PAYLOADS, false), refusal].concat(),
    ]
}

/// An answer keeps to its limits, and reads the same after it has been written again.
pub fn check_chunks(bytes: &[u8]) -> bool {
    let is_taken = |has_digests| {
        let read = |bytes: &[u8]| read_chunks(bytes, has_digests, MAX_CHUNKS, MAX_BYTES);
        let Ok(payloads) = read(bytes) else {
            return false;
        };
        assert!(payloads.len() <= MAX_CHUNKS && payloads.concat().len() <= MAX_BYTES);
        assert_eq!(read(&answer(&payloads, has_digests)).unwrap(), payloads);
        true
    };
    is_taken(true) | is_taken(false)
}

pub fn snappy_seeds() -> Vec<Vec<u8>> {
    PAYLOADS.map(|ssz| codec::compress(ssz).unwrap()).into()
}

pub fn check_snappy(bytes: &[u8]) -> bool {
    let Ok(message) = codec::decompress(bytes) else {
        return false;
    };
    assert!(message.len() <= codec::MAX_MESSAGE_BYTES);
    assert!(codec::decompress(&codec::compress(&message).unwrap()).unwrap() == message);
    true
}

#[test]
fn fuzz_chunks_and_snappy() {
    mutator::fuzz(5000, &chunk_seeds(), check_chunks);
    mutator::fuzz(5000, &snappy_seeds(), check_snappy);
}
