//! Keys that share a vote watermark.

use std::collections::BTreeMap;

use redb::{ReadableTable, Table, WriteTransaction};
use types::PublicKeyBytes;

use crate::watermark::{Watermark, merge};
use crate::{COHORTS, Error, KEY_COHORTS};

type Cohorts<'a> = Table<'a, u64, (u64, Option<Watermark>)>;

pub(crate) struct Cohort {
    pub(crate) id: u64,
    /// Places in the list of keys.
    pub(crate) keys: Vec<usize>,
}

pub(crate) fn vote_watermark(
    key_cohorts: &Table<'_, [u8; 48], u64>,
    cohorts: &Cohorts<'_>,
    key: &PublicKeyBytes,
) -> Result<Option<Watermark>, Error> {
    let Some(id) = key_cohorts.get(key.0)? else {
        return Ok(None);
    };
    Ok(cohorts.get(id.value())?.ok_or(Error::Damaged)?.value().1)
}

fn next_id(table: &Cohorts<'_>) -> Result<u64, Error> {
    Ok(table
        .last()?
        .map_or(0, |(id, _)| id.value().saturating_add(1)))
}

/// Moves each key whose watermark must rise to a new cohort, which it shares with those that come out equal.
pub(crate) fn raise_watermarks(
    txn: &WriteTransaction,
    votes: BTreeMap<PublicKeyBytes, Watermark>,
) -> Result<(), Error> {
    let mut key_cohorts = txn.open_table(KEY_COHORTS)?;
    let mut table = txn.open_table(COHORTS)?;
    let mut groups: BTreeMap<Watermark, Vec<PublicKeyBytes>> = BTreeMap::new();
    for (key, vote) in votes {
        let old = vote_watermark(&key_cohorts, &table, &key)?;
        if old != Some(merge(old, vote)) {
            groups.entry(merge(old, vote)).or_default().push(key);
        }
    }
    for (watermark, keys) in groups {
        let id = next_id(&table)?;
        table.insert(id, (keys.len() as u64, Some(watermark)))?;
        for key in keys {
            if let Some(left) = key_cohorts.insert(key.0, id)?.map(|id| id.value()) {
                let (size, latest) = table.get(left)?.ok_or(Error::Damaged)?.value();
                table.insert(left, (size.saturating_sub(1), latest))?;
            }
        }
    }
    Ok(())
}

/// Groups the keys by their history. Where only part of a cohort is present, that part leaves it
/// with a copy of the watermark, so the absent keys keep the history that they really have.
pub(crate) fn form_cohorts(
    txn: &WriteTransaction,
    keys: &[PublicKeyBytes],
) -> Result<Vec<Cohort>, Error> {
    let mut key_cohorts = txn.open_table(KEY_COHORTS)?;
    let mut table = txn.open_table(COHORTS)?;
    let mut groups: BTreeMap<Option<u64>, Vec<usize>> = BTreeMap::new();
    for (place, key) in keys.iter().enumerate() {
        groups
            .entry(key_cohorts.get(key.0)?.map(|id| id.value()))
            .or_default()
            .push(place);
    }

    let mut cohorts = Vec::new();
    for (old_id, places) in groups {
        let present = places.len() as u64;
        let mut watermark = None;
        if let Some(id) = old_id {
            let (size, latest) = table.get(id)?.ok_or(Error::Damaged)?.value();
            if size == present {
                cohorts.push(Cohort { id, keys: places });
                continue;
            }
            table.insert(id, (size.saturating_sub(present), latest))?;
            watermark = latest;
        }
        let id = next_id(&table)?;
        table.insert(id, (present, watermark))?;
        for key in places.iter().filter_map(|place| keys.get(*place)) {
            key_cohorts.insert(key.0, id)?;
        }
        cohorts.push(Cohort { id, keys: places });
    }
    Ok(cohorts)
}
