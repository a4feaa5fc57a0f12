//! Raw (unframed) Snappy, which gossip, tree messages and records use, and SSZ decoding.

use std::io;

/// The limit on a message, both before and after decompression.
pub(crate) const MAX_MESSAGE_BYTES: usize = types::constants::MAX_PAYLOAD_SIZE as usize;

pub(crate) fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    check_size(bytes.len())?;
    Ok(snap::raw::Encoder::new().compress_vec(bytes)?)
}

pub(crate) fn decompress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    check_size(snap::raw::decompress_len(bytes)?)?;
    Ok(snap::raw::Decoder::new().decompress_vec(bytes)?)
}

fn check_size(len: usize) -> io::Result<()> {
    if len > MAX_MESSAGE_BYTES {
        return Err(io::Error::other(format!(
            "a message of {len} bytes is above the limit of {MAX_MESSAGE_BYTES}"
        )));
    }
    Ok(())
}

/// Decodes SSZ from a peer. The error has the kind `InvalidData`, which marks it as the peer's
/// fault.
pub(crate) fn decode<T: ssz::Decode>(bytes: &[u8]) -> io::Result<T> {
    T::from_ssz_bytes(bytes).map_err(|error| {
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("malformed message: {error:?}"),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_message_cannot_decompress_to_an_oversized_one() {
        let bomb = snap::raw::Encoder::new()
            .compress_vec(&vec![0; MAX_MESSAGE_BYTES + 1])
            .unwrap();
        assert!(
            decompress(&bomb)
                .unwrap_err()
                .to_string()
                .contains("above the limit")
        );
        assert_eq!(decompress(&compress(b"vote").unwrap()).unwrap(), b"vote");
    }
}
