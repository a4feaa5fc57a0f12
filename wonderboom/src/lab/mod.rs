//! The laboratory: the commands that study the protocol, and the adversaries that a devnet can run.
//!
//! An operator's commands meet it only as one flattened group of flags each, from [`args`].

pub(crate) mod args;
mod byzantine;
pub(crate) mod commands;
mod loopback_links;
mod output;
mod scenarios;
