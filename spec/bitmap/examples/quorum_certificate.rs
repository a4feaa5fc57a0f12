//! The signers of a quorum certificate, as a HotStuff-style chain would put them in its blocks.
//!
//! `cargo run -p wonderboom-bitmap --example quorum_certificate`

use wonderboom_bitmap::{BitSet, EncodingError, decode_signers, encode_signers};

const REPLICAS: usize = 100_000;

fn main() -> Result<(), EncodingError> {
    let everyone = BitSet::full(REPLICAS);
    let mut previous = None;
    // All sign; then a seventh drop out; then they stay out, and one more joins them.
    let views: [fn(&usize) -> bool; 3] = [
        |_| true,
        |replica| replica % 7 != 0,
        |replica| replica % 7 != 0 && *replica != 1,
    ];
    for (view, signs) in views.into_iter().enumerate() {
        let signers = BitSet::from_members(REPLICAS, (0..REPLICAS).filter(signs));
        let (encoding, bytes) = encode_signers(&signers, &everyone, previous.as_ref());
        let received = decode_signers(encoding as u8, &bytes, &everyone, previous.as_ref())?;
        assert_eq!(received, signers);
        println!(
            "view {view}: {} signers in {} bytes, as {encoding:?}",
            received.count(),
            bytes.len()
        );
        previous = Some(received);
    }
    Ok(())
}
