//! Tree messages and reports, followed into the seats and the packer, and the basis that trees are
//! drawn from.

use std::sync::{Arc, LazyLock};

use network::{SignedReport, TreeMessage};
use ssz::Encode;
use tree::{
    Aggregate, Aggregator, Bundle, CommitteeId, KeyedTree, Lanes, Packer, REPRESENTATIVES, Report,
    TreeBasis, get_tree,
};
use types::{
    Config, GatewaySignature, PresetName, Region, Representatives, Root, Slot, SlotCheckpoint,
    ValidatorIndex, VoteData, compute_signing_root,
};

use crate::Parser;
use crate::containers::read_ssz;
use crate::wire::{KEYS, sign};

/// The parsers of the `tree` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "message",
        seeds: message_seeds,
        check: check_message,
    },
    Parser {
        name: "report",
        seeds: report_seeds,
        check: check_report,
    },
    Parser {
        name: "basis",
        seeds: basis_seeds,
        check: check_basis,
    },
];

const SLOT: Slot = Slot(1);
const DATA: VoteData = VoteData {
    source: SlotCheckpoint {
        slot: Slot(0),
        root: Root::ZERO,
    },
    target: SlotCheckpoint {
        slot: SLOT,
        root: Root::ZERO,
    },
};

static TREE: LazyLock<Arc<KeyedTree>> = LazyLock::new(|| {
    let tree = get_tree(
        Arc::new(basis(KEYS.len() as u64, Representatives::Public)),
        SLOT,
    );
    Arc::new(KeyedTree::new(tree, KEYS.clone(), |_| Root::ZERO))
});

fn basis(validators: u64, representatives: Representatives) -> TreeBasis {
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fanout = 32;
    config.wonderboom_representatives = representatives;
    let members = Vec::from_iter((0..validators).map(|index| (ValidatorIndex(index), 32)));
    TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()
}

fn has_voted(validator: ValidatorIndex) -> bool {
    validator.0.is_multiple_of(2)
}

fn votes_under(committee: CommitteeId) -> Aggregate {
    let positions = TREE.tree().positions_where(committee, has_voted);
    let signature = sign(
        TREE.tree().validators_at(committee, &positions),
        compute_signing_root(&DATA, Root::ZERO),
    );
    Aggregate {
        positions,
        signature,
    }
}

fn report(committee: CommitteeId) -> Report {
    let lanes = Lanes {
        data: DATA,
        largest: votes_under(committee),
        random: Some(votes_under(committee)),
    };
    Report {
        slot: SLOT,
        committee,
        seats: [0, 3].into_iter().collect(),
        proofs: Vec::new(),
        votes: vec![lanes],
    }
}

fn message_seeds() -> Vec<Vec<u8>> {
    let bundles = vec![Bundle {
        group: 0,
        data: DATA,
        votes: votes_under(CommitteeId::leaf(0)),
    }];
    let reports = vec![report(CommitteeId::leaf(1))];
    let messages = [
        (bundles.clone(), Vec::new()),
        (Vec::new(), reports.clone()),
        (bundles, reports),
    ];
    messages
        .map(|(bundles, reports)| {
            TreeMessage {
                slot: SLOT,
                bundles,
                reports,
            }
            .as_ssz_bytes()
        })
        .into()
}

/// Whatever comes in, the seats forward only votes that were cast.
fn check_message(bytes: &[u8]) -> bool {
    let Some(message) = read_ssz::<TreeMessage>(bytes) else {
        return false;
    };
    let tree = TREE.tree();
    let mut aggregator = Aggregator::new(TREE.clone(), |_| true, [0; 32]);
    // The lookups whose results are unused are those that a gateway makes on unverified input.
    // They must not panic.
    for bundle in message.bundles {
        tree.validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions)
            .count();
        _ = aggregator.on_bundle(bundle);
    }
    TREE.are_representatives(&message.reports);
    for report in message.reports {
        tree.seats_where(report.committee, has_voted);
        _ = aggregator.on_report(report);
    }
    for level in 0..=tree.shape().top_level() {
        aggregator.on_deadline(level);
        for Report {
            committee, votes, ..
        } in aggregator.poll()
        {
            for Lanes {
                data,
                largest,
                random,
            } in votes
            {
                let mut voters = [largest].into_iter().chain(random);
                assert!(
                    data == DATA
                        && voters
                            .all(|it| tree.validators_at(committee, &it.positions).all(has_voted))
                );
            }
        }
    }
    true
}

fn report_seeds() -> Vec<Vec<u8>> {
    let shape = TREE.tree().shape();
    let signed = |committee| SignedReport {
        report: report(committee),
        signature: GatewaySignature::ZERO,
    };
    vec![Vec::from_iter(shape.get_committees(shape.top_level()).map(signed)).as_ssz_bytes()]
}

/// Whatever comes in, a proposer packs only votes that were cast.
fn check_report(bytes: &[u8]) -> bool {
    let Some(reports) = read_ssz::<Vec<SignedReport>>(bytes) else {
        return false;
    };
    let mut packer = Packer::new(TREE.clone(), [0; 32]);
    for SignedReport { report, .. } in reports {
        _ = packer.on_report(report);
    }
    for votes in packer.largest(|_| true) {
        assert!(votes.data == DATA && votes.signers.iter().map(Into::into).all(has_voted));
    }
    true
}

fn basis_seeds() -> Vec<Vec<u8>> {
    let regions = (0..70).map(|index| Region((index % 2 + 1) << 24)).collect();
    [
        basis(3, Representatives::Secret),
        basis(70, Representatives::Public).with_regions(regions),
    ]
    .map(|basis| basis.to_bytes())
    .into()
}

/// Every basis that is accepted gives a tree with each member at one position, and every seat
/// filled by a member.
fn check_basis(bytes: &[u8]) -> bool {
    let Ok(basis) = TreeBasis::from_bytes(bytes) else {
        return false;
    };
    assert!(basis.to_bytes() == bytes, "it is written back differently");
    let tree = get_tree(Arc::new(basis), SLOT);
    let mut members = Vec::from_iter(tree.shuffling());
    members.sort();
    assert!(members.is_sorted_by(|a, b| a < b));
    for committee in
        (0..=tree.shape().top_level()).flat_map(|level| tree.shape().get_committees(level))
    {
        let holders = tree.candidates(committee);
        assert!(
            holders.len() >= REPRESENTATIVES
                && holders.iter().all(|it| members.binary_search(it).is_ok())
        );
    }
    true
}
