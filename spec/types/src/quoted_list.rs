//! The JSON form of the state's lists of integers: a list of strings.

use std::fmt::Display;

use serde::de::Error;
use serde::{Deserializer, Serializer};
use ssz::TryFromIter;

pub(crate) fn serialize<'a, S: Serializer, T: Display + 'a>(
    list: impl IntoIterator<Item = &'a T>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(list.into_iter().map(T::to_string))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>, L, T>(deserializer: D) -> Result<L, D::Error>
where
    L: TryFromIter<T>,
    T: TryFrom<u64, Error: Display>,
{
    let numbers = serde_utils::quoted_u64_vec::deserialize(deserializer)?;
    let items: Vec<T> = numbers
        .into_iter()
        .map(T::try_from)
        .collect::<Result<_, _>>()
        .map_err(D::Error::custom)?;
    L::try_from_iter(items).map_err(|error| D::Error::custom(format!("{error:?}")))
}
