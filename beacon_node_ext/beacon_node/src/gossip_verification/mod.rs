pub(crate) mod attestations;
mod context;
mod error;
mod message;
mod operations;
mod shuffling_cache;

pub(crate) use context::{LazySignatureSet, VerificationContext};
pub(crate) use error::{MessageError, classify_error, require_new, require_valid};
pub(crate) use message::{Operation, PoolMessage};
pub(crate) use operations::{is_slashable_across_fork, is_slashable_attestation_data};
pub(crate) use shuffling_cache::ShufflingCache;
