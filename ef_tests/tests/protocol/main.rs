//! Rewards and finality over long chains. Signatures are left out: the vectors cover them.
#![cfg(test)]

mod chain;
mod finality;
mod late_quorum;
mod leak;
mod ledger;
mod network;
mod rewards;
mod safety;
