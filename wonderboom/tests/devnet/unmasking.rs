//! A proposer that gives each node its own version of a block.

use network::{Role, Topic};
use ssz::{Decode, Encode};
use types::*;

use crate::attackers::{publish, seal};
use crate::harness::*;
use crate::peer::join;
use crate::signing::sign;

#[test]
fn a_block_for_each_node_gets_the_same_vote_from_all_and_its_proposer_slashed() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    // Each operator's last 16 validators are offline, and the test plays them.
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 192 --preset minimal --slot-seconds 4 --nodes 3 --offline 1/4",
    );
    let testnet = devnet.testnet();
    let nodes = devnet.addresses("beacon_p2p");
    let join_one = |(node, host)| join(&testnet, Role::BeaconNode, [127, 0, 78, host], 0, &[node]);
    let peers: Vec<_> =
        runtime.block_on(async { nodes.iter().copied().zip(1..).map(join_one).collect() });
    let (slot, proposer) = wait_for("a slot of the test's", || {
        let slot = devnet.now().max(1) + 1;
        let duties = devnet.get(
            0,
            &format!("/eth/v1/validator/duties/proposer/{}", slot / 8),
        )?;
        let proposer = number(&duties[slot as usize % 8]["validator_index"]);
        (proposer % 64 >= 48 && slot == devnet.now() + 1).then_some((Slot(slot), proposer))
    });

    let reveal = sign(
        &[proposer],
        &slot.epoch::<Minimal>(),
        testnet.domain(DomainType::Randao, slot),
    );
    let version = |number: u8| {
        let graffiti = Root::repeat_byte(number);
        let block = devnet.ssz(&format!(
            "/eth/v3/validator/blocks/{slot}?randao_reveal={reveal}&graffiti={graffiti}"
        ));
        seal(
            &testnet,
            BeaconBlock::<Minimal>::from_ssz_bytes(&block).unwrap(),
        )
    };
    let versions = [0, 1, 2].map(version);
    let sends = peers
        .iter()
        .zip(&versions)
        .map(|((peer, _), block)| publish(peer, Topic::Block, block.as_ssz_bytes()));
    assert_eq!(
        runtime.block_on(futures::future::join_all(sends)),
        [true; 3]
    );

    let parent = versions[0].message.parent_root;
    for operator in 0..3 {
        let vote = wait_for("the vote", || {
            let log = devnet.log(operator, "validator_client");
            let is_vote = |line: &&str| {
                line.contains("Voted") && line.split(", ").any(|it| it == format!("slot: {slot}"))
            };
            log.lines().find(is_vote).map(String::from)
        });
        assert!(vote.contains(&format!("head: {parent}")), "{vote}");
    }
    devnet.until(40, |line| line.slot > slot.0 && line.block_root.is_some());
    assert_eq!(
        wait_for("the slashing", || Some(devnet.slashed(0))
            .filter(|it| !it.is_empty())),
        [proposer]
    );
    devnet.interrupt();
}
