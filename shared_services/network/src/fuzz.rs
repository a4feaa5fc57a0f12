//! Fuzz targets for this crate's private parsers. Each check returns whether its input parsed.
#![allow(clippy::unwrap_used)]

use crate::codec;
use crate::requests::chunks::{RESOURCE_UNAVAILABLE, SUCCESS, encode_chunk, read_chunks};

const PAYLOADS: [&[u8]; 3] = [&[7; 300], b"", b"a short one"];
const MAX_CHUNKS: usize = 4;
const MAX_BYTES: usize = 400;

fn response(payloads: &[impl AsRef<[u8]>], has_digests: bool) -> Vec<u8> {
    let digest = has_digests.then_some([1, 2, 3, 4].into());
    payloads
        .iter()
        .flat_map(|ssz| encode_chunk(SUCCESS, digest, ssz.as_ref()).unwrap())
        .collect()
}

/// Valid responses, for [`check_chunks`] to start from.
pub fn chunk_seeds() -> Vec<Vec<u8>> {
    let refusal = encode_chunk(RESOURCE_UNAVAILABLE, None, b"no more").unwrap();
    vec![
        response(&PAYLOADS, true),
        [response(&PAYLOADS, false), refusal].concat(),
    ]
}

/// Asserts that a decoded response is within its limits, and survives a round trip.
pub fn check_chunks(bytes: &[u8]) -> bool {
    let parses = |has_digests| {
        let read = |bytes: &[u8]| read_chunks(bytes, has_digests, MAX_CHUNKS, MAX_BYTES);
        let Ok(payloads) = read(bytes) else {
            return false;
        };
        assert!(payloads.len() <= MAX_CHUNKS && payloads.concat().len() <= MAX_BYTES);
        assert_eq!(read(&response(&payloads, has_digests)).unwrap(), payloads);
        true
    };
    parses(true) | parses(false)
}

/// Valid compressed messages, for [`check_snappy`] to start from.
pub fn snappy_seeds() -> Vec<Vec<u8>> {
    PAYLOADS.map(|ssz| codec::compress(ssz).unwrap()).into()
}

/// Asserts that a decompressed message is within its limit, and survives a round trip.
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
