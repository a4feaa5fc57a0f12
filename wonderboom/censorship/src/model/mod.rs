//! Figures that are calculated rather than measured.

pub(crate) mod analysis;
pub(crate) mod latency;
pub(crate) mod stake_drift;
pub(crate) mod windows;
