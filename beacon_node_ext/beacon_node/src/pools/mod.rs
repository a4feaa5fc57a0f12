mod admission;
mod messages;
mod votes;

pub(crate) use admission::{BATCH, PoolAdmission};
pub(crate) use messages::{AdmissionResult, MessagePools, PrecheckedBatch, PublishRoute};
pub(crate) use votes::VotePool;
