//! How well votes resist censorship: by the paper's formulas, and by measurement.
//!
//! - `model` has the formulas ([`Analysis`]), and the models of lost windows and of latency.
//! - `adversary` makes the messages of all faulty validators for one slot. An [`Adversary`] follows
//!   one named [`Attack`].
//! - `harness` runs an adversary against the node's own aggregator and packer ([`measure`]). A
//!   devnet runs the same adversary in a real gateway.
//! - `signing` signs for many validators at once, with BLS or with fast fake signatures.
//!
//! No honest crate depends on this one.

mod adversary;
mod deprecated;
mod harness;
mod model;
mod signing;

pub use adversary::attack::{Attack, Proposing};
pub use adversary::{Adversary, AdversaryConfig};
pub use deprecated::*;
pub use harness::measurement::{Measurement, ModelledLoss};
pub use harness::{Scenario, Victims, measure};
pub use model::analysis::{Analysis, Parameters, any_of, ethereum_loss};
pub use model::latency::{Latencies, model_latencies};
pub use model::windows::WindowModel;
pub use signing::{InteropKeys, Signer};
