//! The containers, presets and configuration of Fulu and the Wonderboom fork.
//!
//! Containers and fields have the names that they have in `spec/wonderboom/` and in [Fulu's
//! specification](https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/beacon-chain.md).
//!
//! Wonderboom only appends fields, so [`BeaconState`] and [`BeaconBlockBody`] are each one struct
//! whose `wonderboom` field is `None` before the fork. [`ForkedContainer`] decodes them as a given
//! fork. The state's lists are persistent `milhouse` trees: a clone is cheap and shares cached
//! hashes.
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

/// An amount of ether, in units of 10^-9 ETH.
pub type Gwei = u64;
/// Identifies a network and its fork in gossip topics, requests and discovery.
pub type ForkDigest = alloy_primitives::FixedBytes<4>;
/// A fork version, which keeps one fork's signatures from being valid in another.
pub type Version = alloy_primitives::FixedBytes<4>;
