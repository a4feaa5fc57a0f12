//! Everything that waits for a block.
//!
//! There are two groups of pools, each on its own worker thread: [`messages`] has attestations,
//! sync committee messages and operations, and [`votes`] has the tree's reports and region changes.
//! [`admission`] takes messages from gossip, the API and the slasher into the first group.

mod admission;
mod messages;
mod votes;

pub(crate) use admission::{BATCH, PoolAdmission};
pub(crate) use messages::{AdmissionResult, MessagePools, PrecheckedBatch, PublishRoute};
pub(crate) use votes::{ReportPoolError, VotePool};
