//! Requests for blobs and data columns.
//!
//! A node refuses any block that has blobs. So it holds every sidecar of its chain, and the true
//! response to each of these requests is empty.

use std::io::{self, ErrorKind};

use ssz_derive::Decode;
use types::constants::{MAX_REQUEST_BLOCKS_DENEB, NUMBER_OF_COLUMNS};
use types::{Root, Slot};

use crate::codec::decode;

#[derive(Decode)]
struct DataColumnsByRange {
    _start_slot: Slot,
    _count: u64,
    columns: Vec<u64>,
}

#[derive(Decode)]
struct DataColumnsByRootIdentifier {
    _block_root: Root,
    columns: Vec<u64>,
}

fn check_length<T>(list: &[T], limit: u64) -> io::Result<()> {
    if list.len() as u64 > limit {
        let reason = format!("a list of {} is above the limit of {limit}", list.len());
        return Err(io::Error::new(ErrorKind::InvalidData, reason));
    }
    Ok(())
}

pub(super) fn check_blobs_by_range(request: &[u8]) -> io::Result<()> {
    decode::<(Slot, u64)>(request).map(drop)
}

pub(super) fn check_blobs_by_root(request: &[u8]) -> io::Result<()> {
    decode::<Vec<(Root, u64)>>(request).map(drop)
}

pub(super) fn check_columns_by_range(request: &[u8]) -> io::Result<()> {
    let range: DataColumnsByRange = decode(request)?;
    check_length(&range.columns, NUMBER_OF_COLUMNS)
}

pub(super) fn check_columns_by_root(request: &[u8]) -> io::Result<()> {
    let identifiers: Vec<DataColumnsByRootIdentifier> = decode(request)?;
    check_length(&identifiers, MAX_REQUEST_BLOCKS_DENEB)?;
    identifiers
        .iter()
        .try_for_each(|identifier| check_length(&identifier.columns, NUMBER_OF_COLUMNS))
}
