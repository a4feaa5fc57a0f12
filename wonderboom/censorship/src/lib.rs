//! How well votes resist censorship: in the paper's formulas, and measured.
//!
//! [`Analysis`] is the formulas. An [`Adversary`] makes the messages of all faulty validators for one
//! slot, following an [`Attack`]. [`measure`] runs it against the node's own aggregator and packer, and
//! a devnet runs it in a real gateway. Honest code knows nothing of it.

mod adversary;
mod analysis;
mod attack;
mod cast;
mod chain;
mod estimate;
mod harness;
mod latency;
mod pen;
mod signing;
mod stand_in;
mod tally;
mod tree_run;
mod windows;

pub use adversary::{Adversary, Conspiracy};
pub use analysis::{Analysis, Parameters, any_of, ethereum_loss};
pub use attack::{Attack, Proposing};
pub use harness::{Scenario, Victims, measure};
pub use latency::{Latencies, model_latencies};
pub use pen::{InteropKeys, Pen};
pub use tally::{Measurement, Modelled};
pub use windows::WindowModel;
