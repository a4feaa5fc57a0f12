//! Puts the parts together, and runs them.
//!
//! `swarm` drives libp2p. It gives what peers send to `router`, which passes each message and
//! stream to one of the `components`, or queues it for the process in `events`. `network` is the
//! process's handle to them all.

mod components;
mod events;
mod network;
mod options;
mod router;
mod spawn;
mod swarm;
#[cfg(test)]
mod tests;

pub use events::Event;
pub use network::Network;
pub use options::{Options, Settings};
pub use spawn::try_spawn;
