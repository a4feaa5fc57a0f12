//! Times one slot's aggregation, from a block's arrival to the next proposer's packed result.
//!
//! In [`simulate`], a validator, one seat on each level of the tree and the proposer run in turn,
//! on real signatures and encoded messages. What all other validators send is generated beforehand,
//! and each seat's output is part of the next one's input.
//!
//! Beside it are the paper's cost model ([`Plan`]), the cost of forged reports ([`ForgedSlot`]) and
//! that of the state transition ([`time_state_transition`]).

mod costs;
mod deprecated;
mod engines;
mod forged;
mod plan;
mod run;
mod timing;
mod transition;
mod validator_set;
mod workload;

use anyhow::Result;
use serde::Serialize;

pub use costs::UnitCosts;
pub use deprecated::*;
pub use forged::forgeries::Forgery;
pub use forged::{ForgedSlot, ForgeryCost, Recipient};
pub use plan::{FanoutEstimate, Plan, RoleLoad};
pub use run::simulate;
pub use transition::{TransitionTimes, time_plain_aggregation, time_state_transition};
pub use validator_set::ValidatorSet;

/// Which implementation of aggregation is timed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// The node's own code.
    Tuned,
    /// The paper's algorithms: every message and lane is verified once.
    Paper,
    /// The paper engine's checks on Ethereum's 2048 committees of an epoch, all in one slot.
    Ethereum,
}

/// What [`simulate`] runs.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The implementation to time.
    pub engine: Engine,
    /// How many validators send a valid vote. The rest send an invalid signature.
    pub present: usize,
    /// The size of a leaf group, or 0 to let the cost model choose.
    pub fanout: u64,
    /// The threads for the timed work.
    pub threads: usize,
    /// The time that is added to the total for each hop.
    pub latency_ms: u64,
    /// Fixes the tree and the messages.
    pub seed: u64,
    /// The number of slots to take the median of.
    pub runs: usize,
}

/// The time and the work that one slot took. Each figure is the median of the runs.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct SlotTimes {
    /// The size of the validator set.
    pub validators: usize,
    /// The size of a leaf group.
    pub fanout: u64,
    /// The levels of the tree, counting the proposer. A vote makes this many hops.
    pub depth: usize,
    /// The validators whose vote is in the packed result.
    pub included: usize,
    /// The sum of the times in `roles`.
    pub compute_ms: f64,
    /// The time that the messages took over real links; zero without them.
    pub transfer_ms: f64,
    /// Computing, transfer, and the latency of every hop.
    pub total_ms: f64,
    /// The work before the slot, which is not part of the total.
    pub prepare_ms: f64,
    /// The signature checks of all roles together.
    pub pairing_checks: u64,
    /// The public keys that all roles together added or subtracted.
    pub key_additions: u64,
    /// The validator, the seat on each level, and the proposer, in that order.
    pub roles: Vec<RoleTime>,
}

/// The computing time of one step on a vote's way to the block.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RoleTime {
    /// For example `leaf aggregator`.
    pub name: String,
    /// From its encoded input to its encoded output.
    pub compute_ms: f64,
}

/// Real network links between gateways, for timing the transfer of messages too.
pub trait Links: Sync {
    /// Sends encoded messages to the seat on `level`: bundles on level 0, and reports above it.
    /// Returns them in the order of their arrival.
    fn carry(&self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<Vec<u8>>>;
}
