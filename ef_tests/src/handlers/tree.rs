use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tree::{CommitteeId, Shape, Tree, TreeBasis, choose_fanout};
use types::{DomainType, Preset, Slot, ValidatorIndex};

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

pub(super) fn run_fanout<P: Preset>(case: &Case<'_>) -> Result<()> {
    let (config, expected) = (case.config::<P>()?, case.yaml::<Fanout>("data")?);
    let fanout = choose_fanout(expected.validators, &config);
    ensure!(fanout == expected.fanout, "the fanout is {fanout}, not {}", expected.fanout);
    let shape = Shape::new(expected.validators, fanout).context("there is no such tree")?;
    ensure!(shape.widths() == expected.widths, "the widths are {:?}", shape.widths());
    let deadlines = (0..=shape.top_level()).map(|level| shape.deadline_ms(level, config.slot_duration_ms));
    ensure!(deadlines.eq(expected.deadlines_ms), "the deadlines differ");
    Ok(())
}

pub(super) fn run_assignment<P: Preset>(case: &Case<'_>) -> Result<()> {
    let (state, expected) = (case.state::<P>("pre")?, case.yaml::<Assignment>("data")?);
    let epoch = expected.slot.epoch::<P>();
    let (seed, members) = (state.get_seed(epoch, DomainType::Vote)?, state.tree_members(epoch)?);
    let tree = Tree::new(
        Arc::new(TreeBasis::new(seed, P::SHUFFLE_ROUND_COUNT as u8, &members, state.config())?),
        expected.slot,
    );
    let shape = tree.shape();

    let members_of =
        |group| tree.validators_at(group, &tree.positions_where(group, |_| true)).collect::<Vec<_>>();
    ensure!(shape.level(0).flat_map(members_of).eq(expected.row), "the validators stand in another order");
    let committee = |id @ CommitteeId { level, index }| Committee {
        level,
        index,
        span: (shape.span(id).start, shape.span(id).end),
        seats: tree.seats(id).collect(),
    };
    ensure!(
        (0..=shape.top_level()).flat_map(|level| shape.level(level)).map(committee).eq(expected.committees),
        "the committees differ"
    );
    Ok(())
}
