//! A withheld block completes a quorum that the online validators are one short of.

use types::{BitSet, DomainType, Slot, ValidatorIndex, VoteAggregate, VoteData};

use super::*;

const ONLINE: Range<u64> = 0..31;
const ATTACKER: Range<u64> = 31..32;
const TARGET: u64 = 6;

/// A block for `slot` on the node's head, with one more aggregate.
fn block_with(node: &mut Node, slot: u64, data: VoteData, voters: Range<u64>) -> Block {
    let votes = signed(node, data, voters);
    let mut block = node.propose(slot, 1).message.clone();
    block
        .body
        .wonderboom
        .as_mut()
        .unwrap()
        .vote_aggregates
        .push(votes)
        .unwrap();
    let mut state = node
        .chain
        .view()
        .advance(block.parent_root, Slot(slot))
        .unwrap();
    state_processing::block::process_block(
        &mut state,
        &block,
        &mut state_processing::Signatures::skip(),
    )
    .unwrap();
    block.state_root = state.root().unwrap();
    node.sign_block(block)
}

fn signed(node: &Node, data: VoteData, voters: Range<u64>) -> VoteAggregate {
    let signature = node.sign(
        voters.clone().map(ValidatorIndex),
        &data,
        DomainType::Vote,
        data.target.slot,
    );
    let bitmap = bitmap::roaring::encode_bitmap(&BitSet::from_members(
        0,
        voters.map(|index| index as usize),
    ));
    VoteAggregate::new(data, (bitmap::Encoding::Signers, bitmap), signature).unwrap()
}

/// A node that has run up to slot `TARGET`, and the online validators' vote in it.
fn stalled() -> (Node, VoteData) {
    let mut node = Node::new();
    node.run(1..4, EVERYONE);
    node.run(4..TARGET + 1, ONLINE);
    let data = node.chain.view().get_vote_data(Slot(TARGET)).unwrap();
    (node, data)
}

fn source(node: &Node, slot: u64) -> u64 {
    node.chain
        .view()
        .get_vote_data(Slot(slot))
        .unwrap()
        .source
        .slot
        .0
}

#[test]
fn the_blocks_stay_and_the_next_proposer_carries_the_proof_even_after_a_restart() {
    let (mut node, data) = stalled();
    // The online validators' votes are in a block that both branches share.
    node.run(7..8, ONLINE);
    let withheld = block_with(&mut node, 8, data, ATTACKER);
    node.vote(8, ONLINE);
    node.run(9..30, ONLINE);
    node.receive(&withheld, BlockSource::Gossip, false).unwrap();
    assert_eq!((node.slots(), source(&node, 30)), ([29, TARGET, 2], 3));

    let mut node = node.restart(30);
    assert_eq!(node.slots(), [29, TARGET, 2]);
    let carrying = node.run(30..31, ONLINE).remove(0);
    let carried = |block: &Block| {
        let aggregates = &block
            .message
            .body
            .wonderboom
            .as_ref()
            .unwrap()
            .vote_aggregates;
        aggregates
            .iter()
            .filter(|aggregate| aggregate.data == data)
            .count()
    };
    assert_eq!((carried(&carrying), source(&node, 30)), (2, TARGET));
    assert_eq!(carried(&node.run(31..32, ONLINE)[0]), 0);
    assert_eq!(node.restart(32).slots(), [31, TARGET, 2]);
}

#[test]
fn a_proof_that_another_branch_carried_is_carried_too() {
    let (mut node, data) = stalled();
    node.run(7..30, ONLINE);
    let late = block_with(&mut node, 30, data, 0..ATTACKER.end);
    node.vote(30, ONLINE);
    node.receive(&late, BlockSource::Gossip, false).unwrap();
    assert_eq!(
        node.run(31..32, ONLINE)[0].message.parent_root,
        late.message.parent_root
    );
    assert_eq!(source(&node, 31), TARGET);
}

#[test]
fn gossip_from_those_who_are_locked_out_moves_the_head_once_the_proof_is_overdue() {
    let (mut node, data) = stalled();
    let withheld = block_with(&mut node, 7, data, ATTACKER);
    node.vote(7, ONLINE);
    // By then the state has forgotten the target.
    node.run(66..68, ONLINE);
    node.receive(&withheld, BlockSource::Gossip, false).unwrap();
    for slot in 68..75 {
        node.on_slot(slot);
        assert_eq!(node.slots()[0], 67);
        let usual = node.chain.view().get_vote_data(Slot(slot)).unwrap();
        node.report(
            VoteData {
                source: data.target,
                ..usual
            },
            ONLINE,
            SeatBits::PUBLIC,
        );
    }
    assert_eq!(node.propose(75, 0).message.parent_root, root(&withheld));
}

#[test]
fn gateways_know_the_vote_for_a_block_whose_source_is_too_fragile_to_use() {
    let (mut node, data) = stalled();
    node.run(63..64, ONLINE);
    let fragile = block_with(&mut node, 64, data, EVERYONE);
    node.receive(&fragile, BlockSource::Gossip, true).unwrap();
    let view = node.chain.view();
    let vote = view.get_vote_data(Slot(64)).unwrap();
    assert_eq!(
        (vote.source, vote.target.root),
        (data.source, root(&fragile))
    );
    assert_eq!(view.known_votes(Slot(64))[0], vote);

    node.vote(64, ONLINE);
    node.on_slot(65);
    assert_eq!(source(&node, 65), TARGET);
}
