//! `tree`: the fanout, assignment and selection rules of spec/wonderboom/aggregation-tree.md.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use state_processing::State;
use tree::{CommitteeId, KeyedTree, SeatProof, Shape, Tree, TreeBasis, compute_fanout};
use types::{Preset, SignatureBytes, Slot, ValidatorIndex};

use crate::case::Case;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fanout {
    validators: u32,
    fanout: u64,
    widths: Vec<u32>,
    deadlines_ms: Vec<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Assignment {
    slot: Slot,
    row: Vec<ValidatorIndex>,
    committees: Vec<Committee>,
}

#[derive(PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Committee {
    level: u8,
    index: u32,
    span: (usize, usize),
    seats: Vec<ValidatorIndex>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Selection {
    slot: Slot,
    seats: Vec<Seat>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Seat {
    level: u8,
    index: u32,
    seat: u8,
    holder: ValidatorIndex,
    proof: SignatureBytes,
    selected: bool,
    valid: bool,
}

impl Seat {
    fn to_proof(&self) -> SeatProof {
        SeatProof {
            committee: CommitteeId {
                level: self.level,
                index: self.index,
            },
            seat: self.seat,
            proof: self.proof,
        }
    }
}

fn tree_at<P: Preset>(state: &State<P>, slot: Slot) -> Result<Tree> {
    Ok(tree::get_tree(
        Arc::new(TreeBasis::of_state(state, slot.epoch::<P>())?),
        slot,
    ))
}

pub(super) fn run_selection<P: Preset>(case: &Case<'_>) -> Result<()> {
    let state = case.state::<P>("pre")?;
    let Selection { slot, seats } = case.yaml("data")?;
    let keyed = KeyedTree::new(tree_at(&state, slot)?, state.keys().clone(), |kind| {
        state.get_domain(kind, slot.epoch::<P>())
    });
    let proofs: Vec<_> = seats.iter().map(Seat::to_proof).collect();
    for ((expected, proof), is_valid) in seats
        .iter()
        .zip(&proofs)
        .zip(keyed.are_valid_selection_proofs(&proofs))
    {
        let holder = keyed
            .tree()
            .get_seat_holders(proof.committee)
            .nth(proof.seat.into());
        let found = (holder, proof.is_selected(), is_valid);
        ensure!(
            found == (Some(expected.holder), expected.selected, expected.valid),
            "{proof:?} gives {found:?}"
        );
    }
    Ok(())
}

pub(super) fn run_fanout<P: Preset>(case: &Case<'_>) -> Result<()> {
    let config = case.config::<P>()?;
    let expected = case.yaml::<Fanout>("data")?;
    let fanout = compute_fanout(expected.validators, &config);
    ensure!(
        fanout == expected.fanout,
        "the fanout is {fanout}, not {}",
        expected.fanout
    );
    let shape = Shape::new(expected.validators, fanout).context("there is no such tree")?;
    ensure!(
        shape.widths() == expected.widths,
        "the widths are {:?}",
        shape.widths()
    );
    let deadlines = (0..=shape.top_level())
        .map(|level| shape.compute_deadline_ms(level, config.slot_duration_ms));
    ensure!(deadlines.eq(expected.deadlines_ms), "the deadlines differ");
    Ok(())
}

pub(super) fn run_assignment<P: Preset>(case: &Case<'_>) -> Result<()> {
    let state = case.state::<P>("pre")?;
    let expected = case.yaml::<Assignment>("data")?;
    let tree = tree_at(&state, expected.slot)?;
    let shape = tree.shape();

    ensure!(
        tree.shuffling().eq(expected.row),
        "the validators stand in another order"
    );
    let committee = |id @ CommitteeId { level, index }| Committee {
        level,
        index,
        span: (shape.get_span(id).start, shape.get_span(id).end),
        seats: tree.get_seat_holders(id).collect(),
    };
    ensure!(
        shape.committees().map(committee).eq(expected.committees),
        "the committees differ"
    );
    Ok(())
}
