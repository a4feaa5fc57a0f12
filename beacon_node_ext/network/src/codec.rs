//! The wire form of every message: one SSZ value in raw Snappy.

use std::io;
use std::marker::PhantomData;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};
use ssz::{Decode, Encode};

/// The limit on a message, both before and after decompression.
pub(crate) const MAX_MESSAGE_BYTES: usize = 10 << 20;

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

/// Requests of type `Q`, each answered by a list of byte strings.
pub(crate) struct Codec<Q>(PhantomData<fn() -> Q>);

impl<Q> Default for Codec<Q> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Q> Clone for Codec<Q> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

async fn read<T: Decode>(stream: impl AsyncRead + Unpin) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(MAX_MESSAGE_BYTES as u64).read_to_end(&mut bytes).await?;
    T::from_ssz_bytes(&decompress(&bytes)?)
        .map_err(|error| io::Error::other(format!("malformed message: {error:?}")))
}

impl<Q: Encode + Decode + Send> request_response::Codec for Codec<Q> {
    type Protocol = StreamProtocol;
    type Request = Q;
    type Response = Vec<Vec<u8>>;

    async fn read_request<S: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut S,
    ) -> io::Result<Q> {
        read(stream).await
    }

    async fn read_response<S: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut S,
    ) -> io::Result<Self::Response> {
        read(stream).await
    }

    async fn write_request<S: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut S,
        request: Q,
    ) -> io::Result<()> {
        let bytes = compress(&request.as_ssz_bytes())?;
        stream.write_all(&bytes).await
    }

    async fn write_response<S: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut S,
        items: Self::Response,
    ) -> io::Result<()> {
        // Items that do not fit are left for the peer's next request.
        let mut size = 0;
        let fits = |item: &Vec<u8>| {
            size += item.len() + ssz::BYTES_PER_LENGTH_OFFSET;
            snap::raw::max_compress_len(size) <= MAX_MESSAGE_BYTES
        };
        let bytes = compress(&items.into_iter().take_while(fits).collect::<Vec<_>>().as_ssz_bytes())?;
        stream.write_all(&bytes).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_message_cannot_unpack_to_a_large_one() {
        let bomb = snap::raw::Encoder::new().compress_vec(&vec![0; MAX_MESSAGE_BYTES + 1]).unwrap();
        assert!(decompress(&bomb).unwrap_err().to_string().contains("above the limit"));
        assert_eq!(decompress(&compress(b"vote").unwrap()).unwrap(), b"vote");
    }
}
