//! A range of validator indices, written as `FROM..TO`.

use std::ops::Range;

/// The largest network that any command accepts.
pub(crate) const MAX_VALIDATORS: u64 = 1 << 24;

pub(crate) fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let range = text
        .split_once("..")
        .and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    let fits = |range: &Range<u64>| range.start <= range.end && range.end <= MAX_VALIDATORS;
    range.filter(fits).ok_or(format!(
        "a range is FROM..TO, with FROM <= TO <= {MAX_VALIDATORS}"
    ))
}
