//! Containers whose fields depend on the fork.
//!
//! Such a container is one struct with the fields of the first fork. The fields that a later fork
//! appends are an *extension*: a struct of their own, in an `Option` of the struct before it. On
//! the wire, in the hash tree root and in JSON, the result is one flat container.
//!
//! A value knows its fork by which extensions it has, so encoding needs no context. Decoding is
//! told a [`Layout`]. Forks can only append fields: none can remove, reorder or retype one.

#[macro_use]
mod declare;
mod decode;
#[cfg(test)]
mod tests;

pub use decode::ForkedContainer;
use serde::{Deserialize, Deserializer};
use ssz::{DecodeError, SszDecoder, SszDecoderBuilder, SszEncoder};

/// A sequence of forks. It is [`ForkName`](crate::ForkName), except in tests.
pub(crate) trait Forks: Copy + Ord {
    const FIRST: Self;

    fn next(self) -> Option<Self>;
}

/// When a container has an extension, given that it has the struct that holds it.
#[derive(Clone, Copy)]
pub(crate) enum Added<F> {
    /// From this fork on.
    InFork(F),
    /// On a network with `WONDERBOOM_REGIONS`.
    WithRegions,
}

impl<F> Added<F> {
    pub(crate) fn fork(self) -> Option<F> {
        match self {
            Self::InFork(fork) => Some(fork),
            Self::WithRegions => None,
        }
    }
}

/// What decides which fields a container has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout<F> {
    pub(crate) fork: F,
    pub(crate) regions: bool,
}

impl<F: Forks> Layout<F> {
    pub(crate) fn has(self, added: Added<F>) -> bool {
        match added {
            Added::InFork(fork) => fork <= self.fork,
            Added::WithRegions => self.regions,
        }
    }

    /// Every layout, earliest fork first.
    fn all() -> impl Iterator<Item = Self> {
        std::iter::successors(Some(F::FIRST), |fork| fork.next())
            .flat_map(|fork| [false, true].map(|regions| Self { fork, regions }))
    }
}

/// A container or an extension. Each method handles the struct's own fields, and then its
/// extensions in the order of their declaration. `forked_container!` implements it.
pub(crate) trait Fields: Default + PartialEq {
    type Fork: Forks;

    /// The names of the struct's own fields.
    const NAMES: &[&str];

    /// The latest fork among the extensions that are present.
    fn latest_fork(&self) -> Option<Self::Fork>;

    /// The length of the fixed-size fields and of the other fields' offsets.
    fn fixed_part_len(&self) -> usize;

    /// The length of the fields and their offsets.
    fn encoded_len(&self) -> usize;

    fn append_fields(&self, encoder: &mut SszEncoder<'_>);

    fn push_field_roots(&self, roots: &mut Vec<[u8; 32]>);

    fn register_fields(
        builder: &mut SszDecoderBuilder<'_>,
        layout: Layout<Self::Fork>,
    ) -> Result<(), DecodeError>;

    fn decode_fields(
        decoder: &mut SszDecoder<'_>,
        layout: Layout<Self::Fork>,
    ) -> Result<Self, DecodeError>;

    /// Adds the extensions of `layout` that have no fields, and so leave no trace in JSON. Returns
    /// whether the value then has exactly the extensions of `layout`.
    fn conform_to(&mut self, layout: Layout<Self::Fork>) -> bool;
}

/// Decodes the SSZ of a container that has the given layout.
pub(crate) fn from_ssz_bytes<T: Fields>(
    bytes: &[u8],
    layout: Layout<T::Fork>,
) -> Result<T, DecodeError> {
    T::decode_fields(&mut split_fields::<T>(bytes, layout)?, layout)
}

/// Decodes with the earliest layout whose fixed part ends at the first offset in `bytes`. This is
/// for `ssz::Decode`, which has no context. It cannot tell apart two layouts whose fixed parts are
/// equally long.
pub(crate) fn from_ssz_bytes_of_any_fork<T: Fields>(bytes: &[u8]) -> Result<T, DecodeError> {
    let mut reported = None;
    for layout in Layout::all() {
        match split_fields::<T>(bytes, layout) {
            Ok(mut decoder) => return T::decode_fields(&mut decoder, layout),
            // `OffsetSkipsVariableBytes` only says that a layout is too short, so any later error
            // is more useful. Otherwise the first error is kept.
            Err(error) => {
                if let None | Some(DecodeError::OffsetSkipsVariableBytes(_)) = reported {
                    reported = Some(error);
                }
            }
        }
    }
    Err(reported.unwrap_or(DecodeError::NoMatchingVariant))
}

/// Checks the offsets, and cuts `bytes` into the fields of `layout`.
fn split_fields<T: Fields>(
    bytes: &[u8],
    layout: Layout<T::Fork>,
) -> Result<SszDecoder<'_>, DecodeError> {
    let mut builder = SszDecoderBuilder::new(bytes);
    T::register_fields(&mut builder, layout)?;
    builder.build()
}

/// Reads an extension from its container's JSON. It is `None` only if its first field is missing.
///
/// Serde's own flattened `Option` is `None` after any error, so a container with a faulty field
/// would pass for one of the fork before.
pub(crate) fn deserialize_extension<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Fields + Deserialize<'de>,
{
    let result = T::deserialize(deserializer);
    let Some(first) = T::NAMES.first() else {
        // An extension without fields shows only through the extensions that it holds.
        return result.map(|extension| (extension != T::default()).then_some(extension));
    };
    let missing = <D::Error as serde::de::Error>::missing_field(first);
    match result {
        Err(error) if error.to_string() == missing.to_string() => Ok(None),
        result => result.map(Some),
    }
}

/// [`Fields::conform_to`] for one extension.
pub(crate) fn conform_extension<T: Fields>(
    extension: &mut Option<T>,
    added: Added<T::Fork>,
    layout: Layout<T::Fork>,
) -> bool {
    if !layout.has(added) {
        return extension.is_none();
    }
    if T::NAMES.is_empty() {
        extension.get_or_insert_default();
    }
    extension
        .as_mut()
        .is_some_and(|extension| extension.conform_to(layout))
}

/// The bytes that a field adds to its container, its offset included.
pub(crate) fn field_len<T: ssz::Encode>(field: &T) -> usize {
    let offset = if T::is_ssz_fixed_len() {
        0
    } else {
        ssz::BYTES_PER_LENGTH_OFFSET
    };
    field.ssz_bytes_len().saturating_add(offset)
}
