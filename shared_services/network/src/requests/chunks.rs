//! The `ssz_snappy` encoding of Ethereum's requests and responses: a length, then Snappy frames.

use std::io::{self, ErrorKind, Read, Write};

use types::ForkDigest;

use crate::codec::MAX_MESSAGE_BYTES;

// The result codes with which a chunk begins.
pub(crate) const SUCCESS: u8 = 0;
pub(crate) const INVALID_REQUEST: u8 = 1;
pub(crate) const SERVER_ERROR: u8 = 2;
pub(crate) const RESOURCE_UNAVAILABLE: u8 = 3;
const MAX_ERROR_BYTES: usize = 256;

// The two kinds of Snappy frame that hold data, each after a checksum.
const COMPRESSED_FRAME: u8 = 0;
const UNCOMPRESSED_FRAME: u8 = 1;
const CHECKSUM_BYTES: usize = 4;
const STREAM_IDENTIFIER: &[u8] = b"\xff\x06\0\0sNaPpY";

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason.into())
}

/// Appends the length of `ssz`, and then its Snappy frames.
pub(crate) fn write_payload(out: &mut Vec<u8>, ssz: &[u8]) -> io::Result<()> {
    out.extend(unsigned_varint::encode::usize(
        ssz.len(),
        &mut unsigned_varint::encode::usize_buffer(),
    ));
    let mut frames = snap::write::FrameEncoder::new(out);
    frames.write_all(ssz)?;
    frames.flush()
}

/// Takes one payload of at most `limit` bytes off the front of `bytes`.
pub(crate) fn read_payload(bytes: &mut &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let (len, rest) =
        unsigned_varint::decode::usize(bytes).map_err(|error| invalid(error.to_string()))?;
    if len > limit {
        return Err(invalid(format!(
            "a payload of {len} bytes is above the limit of {limit}"
        )));
    }
    let (frames, rest) = split_frames(rest, len)?;
    *bytes = rest;
    let mut ssz = Vec::new();
    snap::read::FrameDecoder::new(frames)
        .read_to_end(&mut ssz)
        .map_err(|error| invalid(error.to_string()))?;
    Ok(ssz)
}

/// Splits off the Snappy frames that hold exactly `len` bytes, judging by their headers.
fn split_frames(bytes: &[u8], len: usize) -> io::Result<(&[u8], &[u8])> {
    let cut_short = || invalid("a payload is cut short");
    let mut rest = bytes.strip_prefix(STREAM_IDENTIFIER).unwrap_or(bytes);
    let mut missing = len;
    while missing > 0 {
        let ([kind, a, b, c], body) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let size = u32::from_le_bytes([*a, *b, *c, 0]) as usize;
        let (body, next) = body.split_at_checked(size).ok_or_else(cut_short)?;
        let data = body.get(CHECKSUM_BYTES..).unwrap_or_default();
        let held = match *kind {
            COMPRESSED_FRAME => {
                snap::raw::decompress_len(data).map_err(|error| invalid(error.to_string()))?
            }
            UNCOMPRESSED_FRAME => data.len(),
            _ => 0,
        };
        missing = missing
            .checked_sub(held)
            .ok_or_else(|| invalid("a payload is longer than it says"))?;
        rest = next;
    }
    let used = bytes.len() - rest.len();
    if used > snap::raw::max_compress_len(len) {
        return Err(invalid("a payload takes too many bytes for its length"));
    }
    Ok(bytes.split_at(used))
}

/// Decodes a whole request, which is one payload of at most `limit` bytes.
pub(super) fn read_request(mut bytes: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let ssz = read_payload(&mut bytes, limit)?;
    if !bytes.is_empty() {
        return Err(invalid("the request goes on past its end"));
    }
    Ok(ssz)
}

/// Encodes one chunk of a response. A block has its fork's digest as context bytes.
pub(crate) fn encode_chunk(
    code: u8,
    digest: Option<ForkDigest>,
    ssz: &[u8],
) -> io::Result<Vec<u8>> {
    let mut out = vec![code];
    if let Some(digest) = digest {
        out.extend(digest);
    }
    write_payload(&mut out, ssz)?;
    Ok(out)
}

/// Decodes the payloads of a whole response, which may add up to `limit` bytes.
///
/// An error chunk is an error only if it comes first. Otherwise it just ends the response.
pub(crate) fn read_chunks(
    mut bytes: &[u8],
    has_digests: bool,
    max_chunks: usize,
    mut limit: usize,
) -> io::Result<Vec<Vec<u8>>> {
    let mut payloads = Vec::new();
    while let Some(code) = bytes.split_off_first() {
        if *code != SUCCESS {
            let message = String::from_utf8_lossy(&read_payload(&mut bytes, MAX_ERROR_BYTES)?)
                .escape_debug()
                .to_string();
            return if payloads.is_empty() {
                Err(io::Error::other(format!(
                    "the peer answered {code}: {message}"
                )))
            } else {
                Ok(payloads)
            };
        }
        if payloads.len() == max_chunks
            || (has_digests && bytes.split_off(..size_of::<ForkDigest>()).is_none())
        {
            return Err(invalid("the answer goes on past its end"));
        }
        let payload = read_payload(&mut bytes, limit.min(MAX_MESSAGE_BYTES))?;
        limit -= payload.len();
        payloads.push(payload);
    }
    Ok(payloads)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Put together from the format's definition: the length, Snappy's stream identifier, and one
    /// uncompressed frame with the masked CRC-32C of "123456789", whose plain CRC is 0xe3069283.
    fn nine_bytes() -> Vec<u8> {
        let checksum = 0xe306_9283u32
            .rotate_right(15)
            .wrapping_add(0xa282_ead8)
            .to_le_bytes();
        [
            &[9][..],
            b"\xff\x06\0\0sNaPpY",
            &[1, 13, 0, 0],
            &checksum,
            b"123456789",
        ]
        .concat()
    }

    #[test]
    fn chunks_have_the_standard_form() {
        let expected = [&[0, 1, 2, 3, 4][..], &nine_bytes()].concat();
        assert_eq!(
            encode_chunk(SUCCESS, Some([1, 2, 3, 4].into()), b"123456789").unwrap(),
            expected
        );
        assert_eq!(
            read_chunks(&expected.repeat(2), true, 2, 18).unwrap(),
            [b"123456789"; 2]
        );
    }

    #[test]
    fn a_payload_of_many_frames_leaves_the_next_chunk_whole() {
        let long: Vec<u8> = (0..200_000u32).map(|number| (number % 251) as u8).collect();
        let response = [&long[..], b"", b"end"]
            .map(|ssz| encode_chunk(SUCCESS, None, ssz).unwrap())
            .concat();
        assert_eq!(
            read_chunks(&response, false, 3, 1 << 20).unwrap(),
            [long, Vec::new(), b"end".into()]
        );
    }

    #[test]
    fn a_request_is_exactly_as_long_as_it_says() {
        let error = |bytes: &[u8]| read_request(bytes, 100).unwrap_err().to_string();
        let frames = &nine_bytes()[1..];
        assert_eq!(read_request(&nine_bytes(), 100).unwrap(), b"123456789");
        assert!(error(&[&[8], frames].concat()).contains("longer than it says"));
        assert!(error(&[&[10], frames].concat()).contains("cut short"));
        assert!(error(&[&[9], frames, &[0]].concat()).contains("past its end"));
        // `max_compressed_len(9)` is 42, and the two frames take 27.
        let padded = |padding: u8| {
            let filler = [
                &[0xfe, padding - 4, 0, 0][..],
                &vec![0; padding as usize - 4],
            ]
            .concat();
            [&[9], &frames[..10], &filler, &frames[10..]].concat()
        };
        assert!(read_request(&padded(15), 100).is_ok());
        assert!(error(&padded(16)).contains("too many bytes"));
        // Encoders differ on whether an empty payload has a stream identifier.
        for empty in [&[0][..], b"\0\xff\x06\0\0sNaPpY"] {
            assert_eq!(read_request(empty, 100).unwrap(), b"");
        }
    }

    #[test]
    fn a_response_is_held_to_its_limits() {
        let one = encode_chunk(SUCCESS, None, b"123456789").unwrap();
        let error = |bytes: &[u8], chunks, limit| {
            read_chunks(bytes, false, chunks, limit)
                .unwrap_err()
                .to_string()
        };
        assert!(error(&one.repeat(2), 2, 17).contains("above the limit"));
        assert!(error(&one.repeat(2), 1, 18).contains("past its end"));
        assert!(read_chunks(&one[..one.len() - 1], false, 1, 9).is_err());
        assert_eq!(
            error(&encode_chunk(INVALID_REQUEST, None, b"no").unwrap(), 1, 9),
            "the peer answered 1: no"
        );
    }
}
