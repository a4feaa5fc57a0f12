//! What each peer may use, and what happens to one that misbehaves.
//!
//! The scores here lead to bans. They are separate from gossipsub's scores, in `gossip`, which only
//! decide whom a node exchanges gossip with.

mod backoff;
mod connection_limits;
mod link;
mod manager;
mod memory;
mod peer_db;
mod profiles;
mod rate_limiter;

pub(crate) use connection_limits::ConnectionLimits;
pub use link::Link;
pub(crate) use manager::PeerManager;
pub(crate) use memory::{MemoryPool, Reservation};
pub(crate) use peer_db::BAN_DURATION;
pub(crate) use profiles::Client;
pub(crate) use rate_limiter::{Quota, RateLimited};
