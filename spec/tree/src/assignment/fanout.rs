//! The paper's cost model, in integers so that all nodes agree on the fanout.

use types::Config;
use types::constants::{MAX_FANOUT, MIN_FANOUT};

use super::shape::{REPRESENTATIVES, Shape};

/// The configured fanout or, if that is zero, the one that is fastest in the paper's cost model.
pub fn compute_fanout(validators: u32, config: &Config) -> u64 {
    if config.wonderboom_fanout != 0 {
        return config.wonderboom_fanout;
    }
    let shapes =
        Shape::all(validators).map(|shape| (shape.compute_tree_cost(config), shape.fanout()));
    shapes.min().map_or(MIN_FANOUT, |(_, fanout)| fanout)
}

impl Shape {
    /// The shape for each valid fanout, smallest fanout first.
    pub fn all(validators: u32) -> impl Iterator<Item = Self> {
        (MIN_FANOUT..=MAX_FANOUT)
            .step_by(REPRESENTATIVES)
            .filter_map(move |fanout| Self::new(validators, fanout))
    }

    /// The modelled time in nanoseconds from a block's arrival until the next proposer has the
    /// votes, if every representative verifies every message.
    #[allow(
        clippy::arithmetic_side_effects,
        reason = "64-bit costs and a 32-bit count stay far below 128 bits"
    )]
    pub fn compute_tree_cost(&self, config: &Config) -> u128 {
        let verify = u128::from(config.wonderboom_cost_verify_ns);
        let add_key = u128::from(config.wonderboom_cost_add_key_ns);
        let add_signature = u128::from(config.wonderboom_cost_add_signature_ns);
        let hop = u128::from(config.wonderboom_cost_hop_ns);
        let cores = u128::from(config.wonderboom_cost_cores.max(1));
        let validators = u128::from(self.validators());
        let fanout = u128::from(self.fanout());
        let representatives = REPRESENTATIVES as u128;
        let arity = fanout / representatives;
        let block_check = validators * add_key + verify;
        let leaf = fanout * (verify + add_signature);
        let above = (1..self.depth() as u32).map(|height| {
            fanout * verify
                + arity * add_signature
                + validators.min(fanout * arity.pow(height)) * representatives * add_key
        });
        (block_check + leaf + above.sum::<u128>()) / cores + hop * self.depth() as u128
    }
}
