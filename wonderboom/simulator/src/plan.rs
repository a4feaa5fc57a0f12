//! The paper's cost model over all fanouts, and the load that a tree puts on each role.

use anyhow::{Context, Result};
use serde::Serialize;
use ssz::Encode;
use tree::{
    Aggregate, Bundle, CommitteeId, Lanes, Positions, REPRESENTATIVES, Report, SeatBits, Shape,
};
use types::{Config, PresetName, SignatureBytes, Slot, VoteData};

use crate::UnitCosts;
use crate::run::role_name;

/// The cost model's estimate for every fanout, and the network load of the best one.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The size of the validator set.
    pub validators: u32,
    /// The unit costs that the estimates rest on.
    pub costs: UnitCosts,
    /// The fanout with the lowest estimate.
    #[serde(flatten)]
    pub best: FanoutEstimate,
    /// The load on each role, with the best fanout.
    pub roles: Vec<RoleLoad>,
    /// Every valid fanout.
    pub fanouts: Vec<FanoutEstimate>,
}

/// The tree that one fanout gives, and its modelled time.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct FanoutEstimate {
    /// The size of a leaf group.
    pub fanout: u64,
    /// The levels of the tree, counting the proposer.
    pub depth: usize,
    /// Committees per level, leaves first.
    pub widths: Vec<u32>,
    /// The modelled time from a block to the next proposer, including the latency of the hops.
    pub total_ms: f64,
}

/// The traffic of one validator, seat or proposer in one slot.
///
/// It assumes that every sender is another gateway, and that reports above the leaves have two
/// lanes. Bytes are SSZ before compression. What goes by gossip counts once, and needs no
/// connection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RoleLoad {
    /// For example `leaf aggregator`.
    pub name: String,
    /// The bytes received.
    pub bytes_in: usize,
    /// The bytes sent. For the proposer, this is the block's bitmap budget.
    pub bytes_out: usize,
    /// The tree links to senders and to parents.
    pub connections: usize,
}

impl Plan {
    /// Evaluates the cost model for seats with this many cores, and this latency for each hop.
    pub fn new(validators: u32, cores: u64, latency_ms: u64, costs: UnitCosts) -> Result<Self> {
        let mut config = Config::of_preset(PresetName::Mainnet);
        config.wonderboom_cost_verify_ns = costs.verify_ns;
        config.wonderboom_cost_add_key_ns = costs.add_key_ns;
        config.wonderboom_cost_add_signature_ns = costs.add_signature_ns;
        config.wonderboom_cost_hop_ns = latency_ms.saturating_mul(1_000_000);
        config.wonderboom_cost_cores = cores;
        let candidate = |shape: &Shape| FanoutEstimate {
            fanout: shape.fanout(),
            depth: shape.depth(),
            widths: shape.widths().into(),
            total_ms: shape.compute_tree_cost(&config) as f64 / 1e6,
        };
        let best = Shape::new(validators, tree::compute_fanout(validators, &config))
            .context("a tree needs a validator")?;
        let fanouts = Shape::all(validators)
            .map(|shape| candidate(&shape))
            .collect();
        Ok(Self {
            validators,
            costs,
            best: candidate(&best),
            roles: loads(&best),
            fanouts,
        })
    }
}

fn loads(shape: &Shape) -> Vec<RoleLoad> {
    let votes = |committee| Aggregate {
        positions: Positions::new(shape.get_span(committee).len(), []),
        signature: SignatureBytes::ZERO,
    };
    let report_bytes = |committee: CommitteeId| {
        let lanes = Lanes {
            data: VoteData::default(),
            largest: votes(committee),
            random: (committee.level > 0).then(|| votes(committee)),
        };
        Report {
            slot: Slot(0),
            committee,
            seats: SeatBits::PUBLIC,
            proofs: Vec::new(),
            votes: vec![lanes],
        }
        .ssz_bytes_len()
    };
    let from_all_seats = |children: &mut dyn Iterator<Item = CommitteeId>| {
        REPRESENTATIVES * children.map(report_bytes).sum::<usize>()
    };
    let group = CommitteeId::leaf(0);
    let vote_bytes = Bundle {
        group: 0,
        data: VoteData::default(),
        votes: votes(group),
    }
    .ssz_bytes_len();

    let validator = RoleLoad {
        name: "validator".into(),
        bytes_in: 0,
        bytes_out: REPRESENTATIVES * vote_bytes,
        connections: REPRESENTATIVES,
    };
    let seat = |level| {
        let committee = CommitteeId { level, index: 0 };
        let senders = match level {
            0 => shape.get_span(group).len(),
            _ => REPRESENTATIVES * shape.get_children(committee).count(),
        };
        let bytes_in = match level {
            0 => senders * vote_bytes,
            _ => from_all_seats(&mut shape.get_children(committee)),
        };
        let parents = shape.parent(committee).map_or(0, |_| REPRESENTATIVES);
        let bytes_out = parents.max(1) * report_bytes(committee);
        RoleLoad {
            name: role_name(level.into(), shape.depth()),
            bytes_in,
            bytes_out,
            connections: senders + parents,
        }
    };
    let proposer = RoleLoad {
        name: "proposer".into(),
        bytes_in: from_all_seats(&mut shape.get_committees(shape.top_level())),
        bytes_out: state_processing::block::get_bitmap_budget(shape.validators() as usize),
        connections: 0,
    };
    [validator]
        .into_iter()
        .chain((0..=shape.top_level()).map(seat))
        .chain([proposer])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_example_costs_what_its_formula_says() {
        let costs = UnitCosts {
            verify_ns: 1_000_000,
            add_key_ns: 500,
            add_signature_ns: 2000,
        };
        let plan = Plan::new(1 << 20, 4, 100, costs).unwrap();
        let modelled = plan
            .fanouts
            .iter()
            .find(|candidate| candidate.fanout == 256)
            .unwrap()
            .total_ms;
        let checks = 1 + 4 * 256;
        let signatures = 256 + 3 * 16;
        let keys = (1 << 20) + 16 * (4096 + 65_536 + (1 << 20));
        let expected =
            (f64::from(checks) + f64::from(signatures) * 0.002 + f64::from(keys) * 0.0005) / 4.0
                + 400.0;
        assert!(
            (modelled - expected).abs() < 1e-3,
            "{modelled} against {expected}"
        );
        assert!(
            plan.fanouts
                .iter()
                .all(|candidate| candidate.total_ms >= plan.best.total_ms)
        );
    }

    #[test]
    fn loads_follow_from_the_ssz_layout() {
        // An aggregate is an offset, a signature and a bitlist. A bundle adds 4 + 80 + 4 bytes. A
        // report adds 8 + 5 + 16 + 4 + 4, an offset for its one entry, and 80 + 4 + 4 + 1 for that
        // entry's lanes.
        let aggregate = |positions: usize| 100 + positions / 8 + 1;
        let vote = 88 + aggregate(256);
        let leaf = 130 + aggregate(256);
        let lower = 130 + 2 * aggregate(4096);
        let top = 130 + 2 * aggregate(65_536);
        let found: Vec<_> = loads(&Shape::new(1 << 20, 256).unwrap())
            .iter()
            .map(|role| (role.bytes_in, role.bytes_out, role.connections))
            .collect();
        let expected = [
            (0, 16 * vote, 16),
            (256 * vote, 16 * leaf, 272),
            (256 * leaf, 16 * lower, 272),
            (256 * lower, top, 256),
            (256 * top, 9 << 17, 0),
        ];
        assert_eq!(found, expected);
    }
}
