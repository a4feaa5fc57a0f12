//! The former names of released items.

/// The former name of [`FanoutEstimate`](crate::FanoutEstimate).
#[deprecated(note = "use `FanoutEstimate`")]
pub type Candidate = crate::FanoutEstimate;

/// The former name of [`SlotTimes`](crate::SlotTimes).
#[deprecated(note = "use `SlotTimes`")]
pub type Outcome = crate::SlotTimes;

/// The former name of [`ValidatorSet`](crate::ValidatorSet).
#[deprecated(note = "use `ValidatorSet`")]
pub type World = crate::ValidatorSet;
