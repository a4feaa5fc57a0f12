//! Ethereum's request-response protocols, as [Phase 0] defines them and [Fulu] amends them.
//!
//! [Phase 0]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/p2p-interface.md
//! [Fulu]: https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/p2p-interface.md

pub(crate) mod chunks;
mod client;
mod goodbye;
mod messages;
mod methods;
mod pacing;
mod server;
mod sidecars;
mod status;

pub use client::PreparedBlockRequest;
pub(crate) use client::RequestClient;
pub use messages::{BlockRequest, Metadata, Status};
pub(crate) use methods::{MAX_CONCURRENT_REQUESTS, Method};
pub use server::Responder;
pub(crate) use server::{ChainRequest, RequestServer};
pub(crate) use status::Statuses;
