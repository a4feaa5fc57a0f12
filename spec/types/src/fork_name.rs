//! The forks that this client knows.

use std::fmt;

use crate::forked::Forks;

/// A consensus fork. Earlier forks compare as less. It is written in lower case, as in the Beacon
/// API's `version` field.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ForkName {
    /// The earliest fork that this client runs.
    Fulu,
    /// Every validator votes in every slot.
    Wonderboom,
}

impl Forks for ForkName {
    const FIRST: Self = Self::Fulu;

    fn next(self) -> Option<Self> {
        match self {
            Self::Fulu => Some(Self::Wonderboom),
            Self::Wonderboom => None,
        }
    }
}

impl fmt::Display for ForkName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fulu => "fulu",
            Self::Wonderboom => "wonderboom",
        })
    }
}
