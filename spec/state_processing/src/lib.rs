//! The state transition of Fulu, and of the Wonderboom fork on top of it.
//!
//! Implements [Fulu's beacon
//! chain](https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/beacon-chain.md), and
//! `beacon-chain.md`, `fork.md` and `regions.md` in `spec/wonderboom/`.
//!
//! Functions carry the specification's names and work on a [`State`]: a `BeaconState` with its
//! configuration and the caches that make it fast. Nothing outside this crate can write to one, so
//! the caches cannot go stale. After an error the state is half changed: work on a clone, which is
//! cheap.
//!
//! Two things are left to the caller. Signatures are collected in [`Signatures`] and checked in one
//! batch at the end. And the execution layer is not asked about the payload.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

pub mod block;
mod compiled;
mod deprecated;
pub mod epoch;
mod error;
mod finality;
mod genesis;
mod proof_packing;
mod proofs;
mod regions;
mod signatures;
mod slot;
mod state;
mod upgrade;

pub use error::{BlockError, StateError};
pub use genesis::{consolidated_genesis_state, genesis_block, genesis_state};
pub use proof_packing::{can_prove, pack_proof};
pub use proofs::last_slot_to_prove;
pub use signatures::{Signatures, Signed};
pub use slot::{apply_block, process_slots, state_transition};
pub use state::{Committees, KeySums, State};
pub use upgrade::upgrade_to_wonderboom;
