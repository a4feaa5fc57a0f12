//! Mutated inputs for what this crate reads from peers.

use std::sync::Arc;

use bls::{KeyTable, Message, SecretKey};
use mutator::fuzz;
use ssz::{Decode, Encode};
use tree::*;
use types::*;

use crate::chunks::*;
use crate::directory::tests::{VALIDATORS, record};
use crate::{BootNode, Directory, SignedReport, Status, TreeMessage, codec};

fn keys(count: usize) -> KeyTable {
    let mut keys = KeyTable::default();
    keys.extend(&Vec::from_iter(
        (0..count as u64).map(|index| SecretKey::interop(index).public_key().to_bytes()),
    ))
    .unwrap();
    keys
}

#[test]
fn fuzz_request_codecs() {
    let payloads = [&[7; 300][..], b"", b"a short one"];
    let answer = payloads.map(|ssz| chunk(SUCCESS, Some([1, 2, 3, 4].into()), ssz).unwrap()).concat();
    let cut_short = [answer.clone(), chunk(RESOURCE_UNAVAILABLE, None, b"no more").unwrap()].concat();
    fuzz(20_000, &[answer, cut_short], |bytes| {
        let chunks = read_chunks(bytes, true, 4, 400);
        chunks.inspect(|it| assert!(it.len() <= 4 && it.concat().len() <= 400)).is_ok()
    });
    fuzz(20_000, &payloads.map(|ssz| codec::compress(ssz).unwrap()), |bytes| {
        codec::decompress(bytes).inspect(|it| assert!(it.len() <= codec::MAX_MESSAGE_BYTES)).is_ok()
    });
    fuzz(20_000, &["127.0.0.1:9000".into(), "/ip6/::1/tcp/9000".into()], |bytes| {
        String::from_utf8_lossy(bytes).parse::<BootNode>().is_ok()
    });
}

/// SSZ has one encoding for a value, so whatever is read must be written back the same.
#[test]
fn fuzz_payloads() {
    fn round_trips<T: Encode + Decode>(seed: T) {
        fuzz(5000, &[seed.as_ssz_bytes()], |bytes| {
            codec::decode::<T>(bytes).inspect(|value| assert_eq!(value.as_ssz_bytes(), bytes)).is_ok()
        });
    }
    let largest = Aggregate { positions: Positions::new(70, [1, 69]), signature: SignatureBytes::ZERO };
    let report = Report {
        slot: Slot(1),
        committee: CommitteeId::leaf(1),
        seats: [3].into_iter().collect(),
        proofs: vec![SignatureBytes::ZERO],
        votes: vec![Lanes { data: VoteData::default(), random: Some(largest.clone()), largest }],
    };
    round_trips(SignedReport { report, signature: GatewaySignature::ZERO });
    round_trips(Status::default());
    round_trips((Slot(1), 128u64, 1u64));
    round_trips(vec![Root::ZERO; 3]);
    round_trips(vec![record(1, 5, 0..8), record(2, 6, 3..4)]);
}

#[test]
fn fuzz_records() {
    let (keys, seeds) = (keys(VALIDATORS), [record(1, 5, 0..8), record(2, 6, 3..4)]);
    fuzz(5000, &seeds.each_ref().map(Encode::as_ssz_bytes), |bytes| {
        let Ok(record) = SignedGatewayRecord::from_ssz_bytes(bytes) else { return false };
        assert_eq!(
            Directory::default().with(record.clone(), &keys, Root::ZERO).is_ok(),
            seeds.contains(&record)
        );
        true
    });
}

/// Whatever comes in, the seats forward only votes that were cast.
#[test]
fn fuzz_tree_messages() {
    let (mut config, members) = (
        Config::devnet(PresetName::Minimal),
        Vec::from_iter((0..96).map(|index| (ValidatorIndex(index), 32))),
    );
    config.wonderboom_fanout = 32;
    let tree = Tree::new(Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()), Slot(1));
    let keyed = Arc::new(KeyedTree::new(tree, keys(96), |_| Root::ZERO));
    let (tree, data) = (
        keyed.tree(),
        VoteData { target: SlotCheckpoint { slot: Slot(1), root: Root::ZERO }, ..VoteData::default() },
    );
    let has_voted = |validator: ValidatorIndex| validator.0.is_multiple_of(2);
    let votes = |group| {
        let positions = tree.positions_where(CommitteeId::leaf(group), has_voted);
        let secrets = Vec::from_iter(
            tree.validators_at(CommitteeId::leaf(group), &positions).map(|index| SecretKey::interop(index.0)),
        );
        let signature = SecretKey::sum(&secrets)
            .unwrap()
            .sign(&Message::new(compute_signing_root(&data, Root::ZERO)))
            .to_bytes();
        Aggregate { positions, signature }
    };
    let lanes = Lanes { data, largest: votes(1), random: Some(votes(1)) };
    let report = Report {
        slot: Slot(1),
        committee: CommitteeId::leaf(1),
        seats: [0, 3].into_iter().collect(),
        proofs: Vec::new(),
        votes: vec![lanes],
    };
    let seed = TreeMessage {
        slot: Slot(1),
        bundles: vec![Bundle { group: 0, data, votes: votes(0) }],
        reports: vec![report],
    };

    let mut forwarded = 0;
    fuzz(1000, &[seed.as_ssz_bytes()], |bytes| {
        let Ok(message) = TreeMessage::from_ssz_bytes(bytes) else { return false };
        let (mut aggregator, mut packer) =
            (Aggregator::new(keyed.clone(), |_| true, [0; 32]), Packer::new(keyed.clone(), [0; 32]));
        for bundle in message.bundles {
            tree.validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions).count();
            _ = aggregator.on_bundle(bundle);
        }
        keyed.are_proven(&message.reports);
        for report in message.reports {
            _ = (
                tree.seats_where(report.committee, has_voted),
                packer.on_report(report.clone()),
                aggregator.on_report(report),
            );
        }
        for level in 0..=tree.shape().top_level() {
            aggregator.on_deadline(level);
            for (committee, lanes) in aggregator
                .poll()
                .into_iter()
                .flat_map(|report| report.votes.into_iter().map(move |it| (report.committee, it)))
            {
                assert!(
                    lanes.data == data
                        && tree.validators_at(committee, &lanes.largest.positions).all(has_voted)
                );
                forwarded += 1;
            }
        }
        assert!(packer.largest(|_| true).is_empty());
        true
    });
    assert!(forwarded > 2);
}
