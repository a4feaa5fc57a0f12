//! Gossipsub, with the topics and parameters of [Ethereum's gossip domain][phase0] and of
//! `spec/wonderboom/p2p-interface.md`.
//!
//! [phase0]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/p2p-interface.md

mod config;
mod control;
mod filter;
mod pending;
mod score_params;
mod scoring;
mod signed_report;
mod snappy;
mod subscriptions;
mod topics;

#[cfg(test)]
pub(crate) use config::Gossipsub;
pub(crate) use filter::FilteredGossipsub;
pub use pending::MessageId;
pub(crate) use pending::PendingMemory;
pub(crate) use score_params::Timing;
pub use signed_report::SignedReport;
pub(crate) use subscriptions::Subscriptions;
pub use topics::Topic;
