//! Validators that vote or attest twice, or around an earlier vote.

use network::TreeMessage;
use types::*;

use crate::harness::*;
use crate::peer::*;
use crate::signing::sign;

#[test]
fn double_and_surround_voters_are_slashed_and_nobody_else() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --offline 1/16",
    );
    // The last group is wrong or odd each time, but never slashable.
    let twice = [60, 127];
    let around = [61, 190];
    let innocent = [62, 255];
    let testnet = devnet.testnet();
    let gateway = seated(
        &devnet,
        &runtime,
        [127, 0, 60, 1],
        &[twice, around, innocent].concat(),
    );
    let send = |devnet: &Devnet, operator, slot, bundles| {
        let (peer, address) = gateway_of(&gateway, devnet, operator).unwrap();
        gateway.send_tree_message(
            peer,
            address,
            TreeMessage {
                slot: Slot(slot),
                bundles,
                reports: Vec::new(),
            },
        );
    };
    devnet.until(20, |line| line.justified_slot > 0);

    let slot = devnet.now() + 1;
    let (tree, honest) = runtime.block_on(tree_and_vote(&devnet, slot));
    let other = VoteData {
        target: SlotCheckpoint {
            root: Root::repeat_byte(1),
            ..honest.target
        },
        ..honest
    };
    for operator in 0..4 {
        let votes = [
            (if operator < 2 { honest } else { other }, twice),
            (honest, around),
            (other, innocent),
        ];
        send(
            &devnet,
            operator,
            slot,
            votes
                .iter()
                .flat_map(|(data, voters)| bundles(&testnet, &tree, *data, voters))
                .collect(),
        );
    }
    let (tree, next) = runtime.block_on(tree_and_vote(&devnet, slot + 1));
    let votes = [
        (
            VoteData {
                source: SlotCheckpoint::default(),
                ..next
            },
            around,
        ),
        (
            VoteData {
                source: honest.source,
                ..next
            },
            innocent,
        ),
    ];
    for operator in 0..4 {
        send(
            &devnet,
            operator,
            slot + 1,
            votes
                .iter()
                .flat_map(|(data, voters)| bundles(&testnet, &tree, *data, voters))
                .collect(),
        );
    }

    wait_for("the slashings", || {
        (devnet.slashed(1).len() >= 4).then_some(())
    });
    let caught_in = devnet.now();
    devnet.until(40, |line| line.finalized_slot > caught_in);
    assert!(
        (0..4).all(|operator| devnet.slashed(operator) == [60, 61, 127, 190]),
        "{:?}",
        devnet.slashed(0)
    );
    devnet.interrupt();
}

#[test]
fn a_double_attester_that_one_node_sees_is_slashed_by_all() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 2 --fork-epoch 100"));
    let testnet = devnet.testnet();
    // The validators attest honestly themselves. These are for a block that nobody has.
    let slot = Slot(
        devnet
            .until(10, |line| line.slot > 1 && line.block_root.is_some())
            .slot,
    );
    let target = Checkpoint {
        epoch: testnet.epoch_of(slot),
        root: Root::ZERO,
    };
    let data = AttestationData {
        slot,
        target,
        ..AttestationData::default()
    };
    let offenders = [3, 100, 200];
    let seconds = offenders.map(|index| SingleAttestation {
        committee_index: 0,
        attester_index: ValidatorIndex(index),
        data,
        signature: sign(
            &[index],
            &data,
            testnet.domain(DomainType::BeaconAttester, slot),
        ),
    });
    devnet.post(0, "/eth/v2/beacon/pool/attestations", &seconds);

    wait_for("the slashings", || {
        (devnet.slashed(1).len() >= offenders.len()).then_some(())
    });
    assert_eq!(devnet.slashed(1), offenders);
    devnet.interrupt();
}
