//! Messages from one gateway to another: the `tree` protocol of
//! `spec/wonderboom/p2p-interface.md`.

mod message;
mod protocol;

pub use message::TreeMessage;
pub(crate) use protocol::TreeLinks;
