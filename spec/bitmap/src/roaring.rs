//! The portable 32-bit Roaring format, and the consensus rules for it.
//!
//! Implements `spec/wonderboom/bitmaps.md`. Writing is left to the `roaring` crate.

use ::roaring::RoaringBitmap;

use crate::BitSet;
pub use crate::deprecated::roaring::*;

const COOKIE_WITHOUT_RUNS: u32 = 12346;
const COOKIE_WITH_RUNS: u32 = 12347;
/// With the run cookie, fewer containers than this come without offsets.
const MIN_CONTAINERS_FOR_OFFSETS: usize = 4;
const MAX_ARRAY_CARDINALITY: usize = 4096;
const CONTAINER_SPAN: usize = 1 << 16;

/// The rule that a bitmap breaks. Each variant has that rule's name in the specification.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the bitmap ends early")]
    Truncated,
    #[error("{0} is not a Roaring cookie")]
    UnknownCookie(u32),
    #[error("{0} containers are more than there are keys")]
    TooManyContainers(usize),
    #[error("the padding bits of the run flags are not zero")]
    PaddingBits,
    #[error("container key {key} is not above the one before it")]
    UnsortedKeys { key: usize },
    #[error("container {key} starts at byte {actual}, but its offset says {declared}")]
    WrongOffset {
        key: usize,
        declared: usize,
        actual: usize,
    },
    #[error("container {key} holds {actual} values, but its header says {declared}")]
    WrongCardinality {
        key: usize,
        declared: usize,
        actual: usize,
    },
    #[error("the values of container {key} do not increase")]
    UnsortedValues { key: usize },
    #[error("a run in container {key} does not leave a gap after the one before it")]
    RunsTouch { key: usize },
    #[error("a run in container {key} goes past 65535")]
    RunOverflow { key: usize },
    #[error("{0} bytes follow the last container")]
    TrailingBytes(usize),
    #[error("the bitmap names {value}, but only values below {limit} exist")]
    OutOfRange { value: usize, limit: usize },
}

/// The smallest serialization of `set` that the `roaring` crate finds.
pub fn encode_bitmap(set: &BitSet) -> Vec<u8> {
    let mut bitmap = RoaringBitmap::from_lsb0_bytes(0, &set.to_bytes());
    bitmap.optimize();
    let mut bytes = Vec::with_capacity(bitmap.serialized_size());
    // Writing to a vector cannot fail.
    let _ = bitmap.serialize_into(&mut bytes);
    bytes
}

/// Checks `bytes` against every rule and returns its values as a set of length `limit`.
/// Time and memory are bounded by `limit` and the input's length.
pub fn decode_bitmap(bytes: &[u8], limit: usize) -> Result<BitSet, Error> {
    let mut input = Reader(bytes);
    let (count, run_flags) = read_cookie(&mut input)?;
    let mut headers = Reader(input.take(count.saturating_mul(4))?);
    let has_offsets = run_flags.is_none() || count >= MIN_CONTAINERS_FOR_OFFSETS;
    let offsets_len = if has_offsets {
        count.saturating_mul(4)
    } else {
        0
    };
    let mut offsets = Reader(input.take(offsets_len)?);

    let mut values = Values {
        bytes: vec![0; limit.div_ceil(8)],
        limit,
    };
    let mut previous_key = None;
    for position in 0..count {
        let key = headers.u16()?;
        let declared = headers.u16()?.saturating_add(1);
        if previous_key
            .replace(key)
            .is_some_and(|previous| previous >= key)
        {
            return Err(Error::UnsortedKeys { key });
        }
        if has_offsets {
            let declared = offsets.u32()? as usize;
            let actual = bytes.len().saturating_sub(input.0.len());
            if declared != actual {
                return Err(Error::WrongOffset {
                    key,
                    declared,
                    actual,
                });
            }
        }
        let has_runs = run_flags
            .as_ref()
            .is_some_and(|flags| flags.contains(position));
        read_container(&mut input, key, has_runs, declared, &mut values)?;
    }
    match input.0.len() {
        0 => Ok(BitSet::from_bytes(limit, &values.bytes)),
        extra => Err(Error::TrailingBytes(extra)),
    }
}

/// The number of containers and, with the run cookie, which of them hold runs.
fn read_cookie(input: &mut Reader<'_>) -> Result<(usize, Option<BitSet>), Error> {
    let cookie = input.u32()?;
    if cookie == COOKIE_WITHOUT_RUNS {
        let count = input.u32()? as usize;
        return if count > CONTAINER_SPAN {
            Err(Error::TooManyContainers(count))
        } else {
            Ok((count, None))
        };
    }
    if cookie & 0xffff != COOKIE_WITH_RUNS {
        return Err(Error::UnknownCookie(cookie));
    }
    let count = ((cookie >> 16) as usize).saturating_add(1);
    let flags = BitSet::from_bytes(count.next_multiple_of(8), input.take(count.div_ceil(8))?);
    if flags.iter().any(|position| position >= count) {
        return Err(Error::PaddingBits);
    }
    Ok((count, Some(flags)))
}

/// Adds one container to `values`, and checks that it holds the `declared` number of them.
fn read_container(
    input: &mut Reader<'_>,
    key: usize,
    has_runs: bool,
    declared: usize,
    values: &mut Values,
) -> Result<(), Error> {
    let actual = if has_runs {
        read_run_container(input, key, values)?
    } else if declared <= MAX_ARRAY_CARDINALITY {
        read_array_container(input, key, declared, values)?
    } else {
        values.copy_container(key, input.take(CONTAINER_SPAN / 8)?)?
    };
    if actual != declared {
        return Err(Error::WrongCardinality {
            key,
            declared,
            actual,
        });
    }
    Ok(())
}

fn read_array_container(
    input: &mut Reader<'_>,
    key: usize,
    count: usize,
    values: &mut Values,
) -> Result<usize, Error> {
    let mut previous = None;
    for _ in 0..count {
        let low = input.u16()?;
        if previous
            .replace(low)
            .is_some_and(|previous| previous >= low)
        {
            return Err(Error::UnsortedValues { key });
        }
        values.insert_run(key, low, low)?;
    }
    Ok(count)
}

fn read_run_container(
    input: &mut Reader<'_>,
    key: usize,
    values: &mut Values,
) -> Result<usize, Error> {
    let mut cardinality = 0usize;
    let mut earliest_start = 0;
    for _ in 0..input.u16()? {
        let first = input.u16()?;
        let extra = input.u16()?;
        let last = first.saturating_add(extra);
        if first < earliest_start {
            return Err(Error::RunsTouch { key });
        }
        if last >= CONTAINER_SPAN {
            return Err(Error::RunOverflow { key });
        }
        values.insert_run(key, first, last)?;
        cardinality = cardinality.saturating_add(extra).saturating_add(1);
        earliest_start = last.saturating_add(2);
    }
    Ok(cardinality)
}

/// The decoded bits. Containers start on byte boundaries, so dense ones are copied whole.
struct Values {
    bytes: Vec<u8>,
    limit: usize,
}

impl Values {
    fn check(&self, value: usize) -> Result<(), Error> {
        if value < self.limit {
            Ok(())
        } else {
            Err(Error::OutOfRange {
                value,
                limit: self.limit,
            })
        }
    }

    fn insert_run(&mut self, key: usize, first: usize, last: usize) -> Result<(), Error> {
        let first = key << 16 | first;
        let last = key << 16 | last;
        self.check(last)?;
        let head = 0xffu8 << (first % 8);
        let tail = !(0xfeu8 << (last % 8));
        match self.bytes.get_mut(first / 8..=last / 8).unwrap_or_default() {
            [] => {}
            [only] => *only |= head & tail,
            [start, middle @ .., end] => {
                *start |= head;
                middle.fill(0xff);
                *end |= tail;
            }
        }
        Ok(())
    }

    fn copy_container(&mut self, key: usize, bits: &[u8]) -> Result<usize, Error> {
        if let Some((offset, byte)) = bits.iter().enumerate().rfind(|(_, byte)| **byte != 0) {
            self.check(key << 16 | offset << 3 | byte.ilog2() as usize)?;
        }
        self.bytes
            .iter_mut()
            .skip(key << 13)
            .zip(bits)
            .for_each(|(to, from)| *to = *from);
        Ok(bits.iter().map(|byte| byte.count_ones() as usize).sum())
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..len).ok_or(Error::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.take(N)?.try_into().map_err(|_| Error::Truncated)
    }

    fn u16(&mut self) -> Result<usize, Error> {
        self.array().map(u16::from_le_bytes).map(usize::from)
    }

    fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_le_bytes)
    }
}
