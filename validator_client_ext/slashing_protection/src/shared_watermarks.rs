//! Vote watermarks that are shared by all keys with the same voting history.

use std::collections::BTreeMap;

use redb::{ReadableTable, Table, WriteTransaction};
use types::PublicKeyBytes;

use crate::watermark::{Watermark, merge};
use crate::{Error, SHARED_WATERMARK_IDS, SHARED_WATERMARKS};

type SharedWatermarks<'a> = Table<'a, u64, (u64, Option<Watermark>)>;

/// The loaded keys that share the watermark `id`.
pub(crate) struct KeyGroup {
    pub(crate) id: u64,
    /// Indices into the list of loaded keys.
    pub(crate) keys: Vec<usize>,
}

pub(crate) fn vote_watermark(
    shared_ids: &Table<'_, [u8; 48], u64>,
    shared: &SharedWatermarks<'_>,
    key: &PublicKeyBytes,
) -> Result<Option<Watermark>, Error> {
    let Some(id) = shared_ids.get(key.0)? else {
        return Ok(None);
    };
    Ok(shared.get(id.value())?.ok_or(Error::Damaged)?.value().1)
}

fn next_id(table: &SharedWatermarks<'_>) -> Result<u64, Error> {
    Ok(table
        .last()?
        .map_or(0, |(id, _)| id.value().saturating_add(1)))
}

/// Raises each key's watermark to cover its entry in `votes`. A key whose watermark changes moves
/// to a new shared one, together with the keys that end up with the same value.
pub(crate) fn raise_watermarks(
    txn: &WriteTransaction,
    votes: BTreeMap<PublicKeyBytes, Watermark>,
) -> Result<(), Error> {
    let mut shared_ids = txn.open_table(SHARED_WATERMARK_IDS)?;
    let mut table = txn.open_table(SHARED_WATERMARKS)?;
    let mut groups: BTreeMap<Watermark, Vec<PublicKeyBytes>> = BTreeMap::new();
    for (key, vote) in votes {
        let old = vote_watermark(&shared_ids, &table, &key)?;
        if old != Some(merge(old, vote)) {
            groups.entry(merge(old, vote)).or_default().push(key);
        }
    }
    for (watermark, keys) in groups {
        let id = next_id(&table)?;
        table.insert(id, (keys.len() as u64, Some(watermark)))?;
        for key in keys {
            if let Some(old_id) = shared_ids.insert(key.0, id)?.map(|id| id.value()) {
                let (size, latest) = table.get(old_id)?.ok_or(Error::Damaged)?.value();
                table.insert(old_id, (size.saturating_sub(1), latest))?;
            }
        }
    }
    Ok(())
}

/// Groups `keys` by shared watermark. If only some of a watermark's keys are loaded, those get a
/// copy of it, so that their later votes are not recorded for the absent keys.
pub(crate) fn group_keys(
    txn: &WriteTransaction,
    keys: &[PublicKeyBytes],
) -> Result<Vec<KeyGroup>, Error> {
    let mut shared_ids = txn.open_table(SHARED_WATERMARK_IDS)?;
    let mut table = txn.open_table(SHARED_WATERMARKS)?;
    let mut groups: BTreeMap<Option<u64>, Vec<usize>> = BTreeMap::new();
    for (key_index, key) in keys.iter().enumerate() {
        groups
            .entry(shared_ids.get(key.0)?.map(|id| id.value()))
            .or_default()
            .push(key_index);
    }

    let mut key_groups = Vec::new();
    for (old_id, key_indices) in groups {
        let present = key_indices.len() as u64;
        let mut watermark = None;
        if let Some(id) = old_id {
            let (size, latest) = table.get(id)?.ok_or(Error::Damaged)?.value();
            if size == present {
                key_groups.push(KeyGroup {
                    id,
                    keys: key_indices,
                });
                continue;
            }
            table.insert(id, (size.saturating_sub(present), latest))?;
            watermark = latest;
        }
        let id = next_id(&table)?;
        table.insert(id, (present, watermark))?;
        for key in key_indices
            .iter()
            .filter_map(|key_index| keys.get(*key_index))
        {
            shared_ids.insert(key.0, id)?;
        }
        key_groups.push(KeyGroup {
            id,
            keys: key_indices,
        });
    }
    Ok(key_groups)
}
