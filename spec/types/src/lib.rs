//! The containers, presets and configuration of Fulu and the Wonderboom fork.
//!
//! Containers and fields have the specification's names. Wonderboom only appends fields, so [`BeaconState`] and
//! [`BeaconBlockBody`] are each one struct whose `wonderboom` field is `None` before the fork.
//! The state's lists are persistent `milhouse` trees: a clone is cheap and shares cached hashes.
//!
//! Keys and signatures are held as bytes; nothing here checks them.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

#[macro_use]
mod choices;
#[macro_use]
mod container;
#[macro_use]
mod forked;

mod attestation;
mod block;
mod config;
pub mod constants;
mod deprecated;
mod execution;
mod fork_name;
mod gateway_record;
mod numbers;
mod operations;
mod preset;
mod quoted_list;
mod region;
pub mod shuffle;
mod signing;
mod state;
mod sync_committee;
mod validator;
mod vote;

pub use alloy_primitives::{Address, B256 as Root, U256};
pub use attestation::*;
pub use bitmap::BitSet;
pub use block::*;
pub use bls::{PublicKeyBytes, SignatureBytes};
pub use config::*;
pub use execution::*;
pub use fork_name::ForkName;
pub use forked::ForkedContainer;
pub use gateway_record::*;
pub use numbers::*;
pub use operations::*;
pub use preset::*;
pub use region::*;
pub use signing::*;
pub use state::*;
pub use sync_committee::*;
pub use validator::*;
pub use vote::*;

pub type Gwei = u64;
pub type ForkDigest = alloy_primitives::FixedBytes<4>;
pub type Version = alloy_primitives::FixedBytes<4>;
