//! Ethereum's request-response protocols, as [Phase 0] defines them and [Fulu] amends them.
//!
//! [Phase 0]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/p2p-interface.md
//! [Fulu]: https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/p2p-interface.md

pub(crate) mod chunks;
mod client;
mod messages;
mod methods;
mod server;

pub(crate) use client::RequestClient;
pub use messages::{BlockRequest, Metadata, Status};
pub(crate) use methods::Method;
pub(crate) use server::RequestServer;
pub use server::Responder;
