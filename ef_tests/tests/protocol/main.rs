//! Rewards and finality over long chains. Signatures are left out: the vectors cover them.
//!
//! The tests named `slow_*` are ignored by default, and `make test` runs them.
#![cfg(test)]

mod balance_model;
mod chain;
mod finality;
mod late_quorum;
mod leak;
mod network;
mod rewards;
mod safety;
