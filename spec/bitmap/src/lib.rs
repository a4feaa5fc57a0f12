//! Sets of validators, in memory and in blocks. Implements `spec/wonderboom/bitmaps.md`.
//!
//! In memory a set is a dense bitfield, [`BitSet`]: at a million validators that is 128 KiB, and
//! set operations run a word at a time. In a block it is a portable 32-bit Roaring bitmap in one
//! of three [`Encoding`]s.
//!
//! Which byte strings are valid bitmaps is a consensus rule, so [`roaring::decode_bitmap`] applies
//! those rules itself, whatever a library would accept.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

mod bit_set;
mod deprecated;
mod encoding;
pub mod roaring;

pub use bit_set::BitSet;
pub use encoding::{Encoding, EncodingError, decode_signers, encode_signers};
