//! Times one slot's aggregation, from a block's arrival to the next proposer's packed result.
//!
//! One seat of each role runs in turn, on real signatures and encoded messages. What all other
//! validators send is fabricated, and each seat's output is among the next one's input.

mod costs;
mod forged_slot;
mod forgeries;
mod paper;
mod plan;
mod run;
mod timing;
mod transition;
mod tuned;
mod workload;
mod world;

use anyhow::Result;
pub use costs::UnitCosts;
pub use forged_slot::{Checker, ForgedSlot, ForgeryCost};
pub use forgeries::Forgery;
pub use plan::{Candidate, Plan, RoleLoad};
pub use run::simulate;
use serde::Serialize;
pub use transition::{TransitionTimes, time_plain_aggregation, time_state_transition};
pub use world::World;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// The node's own code.
    Tuned,
    /// The paper's algorithms: every message and lane is verified once.
    Paper,
    /// The same checks on Ethereum's 2048 subcommittees, all in one slot.
    Ethereum,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub engine: Engine,
    /// How many validators send a valid vote.
    pub present: usize,
    pub fanout: u64,
    pub threads: usize,
    pub latency_ms: u64,
    pub seed: u64,
    pub runs: usize,
}

/// Each figure is the median of the runs.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    pub validators: usize,
    pub fanout: u64,
    pub depth: usize,
    pub included: usize,
    pub compute_ms: f64,
    /// The time that the messages took over real links; zero without them.
    pub transfer_ms: f64,
    pub total_ms: f64,
    pub prepare_ms: f64,
    pub pairing_checks: u64,
    pub key_additions: u64,
    pub roles: Vec<RoleTime>,
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RoleTime {
    pub name: String,
    pub compute_ms: f64,
}

/// Real links between gateways.
pub trait Links: Sync {
    /// Sends encoded bundles, on level 0, or reports to a seat. Returns them as they arrived.
    fn carry(&self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<Vec<u8>>>;
}
