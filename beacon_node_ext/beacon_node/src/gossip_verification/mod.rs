//! The gossip rules for attestations, aggregates and operations that need only the chain's view:
//! [Fulu's], and those of spec/wonderboom/p2p-interface.md. Messages from the API pass the same
//! checks.
//!
//! A precheck returns the message's signatures unverified, so that the pools can drop duplicates
//! first and verify the rest in one batch. Blocks are verified in `chain::block_verification`. Sync
//! committee messages and reports are checked in their pools, which hold the committees.
//!
//! [Fulu's]: https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/p2p-interface.md

pub(crate) mod attestations;
mod context;
mod error;
mod message;
mod operations;
mod shuffling_cache;

pub(crate) use context::{LazySignatureSet, VerificationContext, current_slots};
pub(crate) use error::{MessageError, classify_error, require_new, require_valid};
pub(crate) use message::{Operation, PoolMessage};
pub(crate) use operations::{is_slashable_across_fork, is_slashable_attestation_data};
pub(crate) use shuffling_cache::ShufflingCache;
