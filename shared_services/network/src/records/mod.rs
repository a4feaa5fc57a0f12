//! Gateway records, which tell where each validator's tree messages go.
//!
//! This implements "Gateway records" and the `records` protocol of
//! `spec/wonderboom/p2p-interface.md`. New records spread by gossip, and each node asks its peers
//! for any that it has missed.

mod directory;
mod paged_table;
mod store;
mod sync;
mod verification_queue;

#[cfg(test)]
pub(crate) use directory::tests as fixtures;
pub use directory::{Directory, Gateway};
pub(crate) use store::RecordStore;
pub(crate) use sync::RecordSync;
pub(crate) use verification_queue::{Refusal, VerificationQueue, Verifier};
