//! What representatives accept and forward.

use std::sync::Arc;

use types::{SignatureBytes, Slot, VoteData};
use wonderboom_tree::lab::Rule;
use wonderboom_tree::{
    Aggregate, Aggregator, Bundle, CommitteeId, KeyedTree, Lanes, Packer, Positions, Refusal,
    Report, SeatBits,
};

use crate::fixture::*;

const GROUP: CommitteeId = CommitteeId { level: 0, index: 0 };
const PARENT: CommitteeId = CommitteeId { level: 1, index: 0 };

/// Runs a slot with four gateways, of which the first `online` take part. Returns the packer and
/// the number of deadlines that had to pass.
fn run_slot(
    keyed: &Arc<KeyedTree>,
    online: u64,
    vote: impl Fn(u64, CommitteeId, Positions) -> (VoteData, Aggregate),
) -> (Packer, u8) {
    let tree = keyed.tree();
    let mut gateways: Vec<_> = (0..online)
        .map(|me| Aggregator::new(keyed.clone(), |index| index.0 % 4 == me, [me as u8; 32]))
        .collect();
    for (sender, group) in (0..online).flat_map(|sender| {
        tree.shape()
            .get_committees(0)
            .map(move |group| (sender, group))
    }) {
        let (data, votes) = vote(
            sender,
            group,
            tree.positions_where(group, |index| index.0 % 4 == sender),
        );
        gateways.iter_mut().for_each(|gateway| {
            _ = gateway.on_bundle(Bundle {
                group: group.index,
                data,
                votes: votes.clone(),
            })
        });
    }
    let mut packer = Packer::new(keyed.clone(), [9; 32]);
    let mut deadlines = 0;
    let mut published = false;
    loop {
        let reports: Vec<_> = gateways.iter_mut().flat_map(Aggregator::poll).collect();
        if reports.is_empty() && published {
            return (packer, deadlines);
        } else if reports.is_empty() {
            gateways
                .iter_mut()
                .for_each(|gateway| gateway.on_deadline(deadlines));
            deadlines += 1;
        }
        for report in reports {
            gateways
                .iter_mut()
                .for_each(|gateway| _ = gateway.on_report(report.clone()));
            published |= packer.on_report(report).is_ok();
        }
    }
}

/// An aggregator that holds every seat.
fn everywhere(keyed: &Arc<KeyedTree>, secret: u8) -> Aggregator {
    Aggregator::new(keyed.clone(), |_| true, [secret; 32])
}

/// The reports of `PARENT`, when its first child's seats have sent `reports` and the leaf
/// committees have received no bundles.
fn forwarded(keyed: &Arc<KeyedTree>, secret: u8, reports: &[Report]) -> Vec<Report> {
    forwarded_under(Rule::Full, keyed, secret, reports)
}

fn forwarded_under(
    rule: Rule,
    keyed: &Arc<KeyedTree>,
    secret: u8,
    reports: &[Report],
) -> Vec<Report> {
    let tree = keyed.tree();
    let in_child = |index| tree.candidates(GROUP).contains(&index);
    let mut aggregator =
        Aggregator::new(keyed.clone(), |index| !in_child(index), [secret; 32]).with_rule(rule);
    reports
        .iter()
        .for_each(|report| aggregator.on_report(report.clone()).unwrap());
    aggregator.on_deadline(1);
    std::iter::from_fn(|| Some(aggregator.poll()).filter(|sent| !sent.is_empty()))
        .flatten()
        .filter(|sent| sent.committee == PARENT)
        .collect()
}

#[test]
fn a_full_tree_finishes_without_a_deadline() {
    let keyed = keyed(|_| 32);
    let (mut packer, deadlines) = run_slot(&keyed, 4, |_, group, own| {
        (data(1), signed(keyed.tree(), group, data(1), own))
    });
    assert_eq!(deadlines, 0);
    assert_eq!(
        packer
            .largest(|_| true)
            .iter()
            .map(verified)
            .collect::<Vec<_>>(),
        [Vec::from_iter(0..VALIDATORS)]
    );
}

#[test]
fn silent_senders_and_wrong_signatures_cost_only_their_own_votes() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let (mut packer, deadlines) = run_slot(&keyed, 3, |sender, group, own| {
        match (sender, group.index % 2) {
            (2, 0) => (data(1), forged(tree, group, own)),
            (2, _) => (
                data(1),
                Aggregate {
                    positions: own,
                    signature: SignatureBytes::repeat_byte(0xff),
                },
            ),
            _ => (data(1), signed(tree, group, data(1), own)),
        }
    });
    assert_eq!(deadlines, 3);
    assert_eq!(
        verified(&packer.largest(|_| true)[0]),
        Vec::from_iter((0..VALIDATORS).filter(|index| index % 4 < 2))
    );
}

#[test]
fn split_votes_arrive_side_by_side() {
    let keyed = keyed(|_| 32);
    let (mut packer, _) = run_slot(&keyed, 4, |sender, group, own| {
        let data = data(if sender == 0 { 2 } else { 1 });
        (data, signed(keyed.tree(), group, data, own))
    });
    let largest: Vec<_> = packer
        .largest(|_| true)
        .iter()
        .map(|votes| (votes.data, verified(votes).len()))
        .collect();
    assert_eq!(largest, [(data(1), 192), (data(2), 64)]);
}

#[test]
fn junk_displaces_neither_the_heaviest_nor_a_known_block() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let mut aggregator = everywhere(&keyed, 0);
    aggregator.add_known_data(data(2));
    let junk = (0..5).map(|n| (data(10 + n), 6 + 3 * usize::from(n)..9 + 3 * usize::from(n)));
    for (data, positions) in [(data(1), 0..5), (data(2), 5..6)].into_iter().chain(junk) {
        aggregator
            .on_bundle(Bundle {
                group: 0,
                data,
                votes: signed(tree, GROUP, data, at(tree, GROUP, positions)),
            })
            .unwrap();
    }
    // This has more signers than any other, and is invalid.
    aggregator
        .on_bundle(Bundle {
            group: 0,
            data: data(3),
            votes: forged(tree, GROUP, at(tree, GROUP, 21..32)),
        })
        .unwrap();
    let sent: Vec<_> = aggregator.poll()[0]
        .votes
        .iter()
        .map(|lanes| lanes.data)
        .collect();
    assert_eq!(sent, [data(1), data(2), data(10), data(11)]);
}

#[test]
fn checking_ahead_does_not_shut_out_later_bundles() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let mut aggregator = everywhere(&keyed, 0);
    let votes = |positions| signed(tree, GROUP, data(1), at(tree, GROUP, positions));
    for positions in [0..10, 10..20, 20..32] {
        assert!(aggregator.poll().is_empty());
        aggregator
            .on_bundle(Bundle {
                group: 0,
                data: data(1),
                votes: votes(positions),
            })
            .unwrap();
        aggregator.verify_ahead();
    }
    assert_eq!(
        aggregator.poll(),
        [report(GROUP, 0..16, data(1), votes(0..32))]
    );
}

#[test]
fn the_largest_is_the_valid_aggregate_with_the_most_stake() {
    let whale = keyed(|_| 32)
        .tree()
        .validators_at(GROUP, &Positions::new(32, [31]))
        .next()
        .unwrap();
    let keyed = keyed(|index| if index == whale.as_usize() { 2048 } else { 32 });
    let tree = keyed.tree();
    let reports = [
        report(
            GROUP,
            0..8,
            data(1),
            signed(tree, GROUP, data(1), at(tree, GROUP, 0..31)),
        ),
        report(
            GROUP,
            [8],
            data(1),
            signed(tree, GROUP, data(1), at(tree, GROUP, [31])),
        ),
        report(
            GROUP,
            9..16,
            data(1),
            forged(tree, GROUP, at(tree, GROUP, 0..32)),
        ),
    ];
    let sent = forwarded(&keyed, 0, &reports);
    assert!(!sent.is_empty());
    assert!(
        sent.iter()
            .all(|sent| sent.votes[0].largest
                == signed(tree, PARENT, data(1), at(tree, PARENT, [31])))
    );
}

#[test]
fn the_random_lane_is_drawn_by_seat_among_valid_senders() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let votes =
        |committee, positions| signed(tree, committee, data(1), at(tree, committee, positions));
    // Nine honest seats agree and have the victim, at position 0. Three censors differ from each
    // other, and their aggregates are subsets of the largest. Four seats send forgeries.
    let mut reports = vec![report(GROUP, 0..9, data(1), votes(GROUP, 0..20))];
    reports.extend((0..3).map(|n| {
        report(
            GROUP,
            [9 + n],
            data(1),
            votes(GROUP, 1..32 - usize::from(n)),
        )
    }));
    reports.push(report(
        GROUP,
        12..16,
        data(1),
        forged(tree, GROUP, at(tree, GROUP, 0..2)),
    ));

    let mut draws = 0;
    let mut with_victim = 0;
    for sent in (0..60).flat_map(|secret| forwarded(&keyed, secret, &reports)) {
        let Lanes {
            largest, random, ..
        } = &sent.votes[0];
        assert_eq!(*largest, votes(PARENT, 1..32));
        assert!(
            random
                .as_ref()
                .is_none_or(|random| *random == votes(PARENT, 0..20))
        );
        draws += sent.seats.iter().count();
        with_victim += random.as_ref().map_or(0, |_| sent.seats.iter().count());
    }
    // 9 of 12 valid seats. A draw among distinct aggregates would give a quarter.
    assert!(
        draws > 600 && (70..80).contains(&(100 * with_victim / draws)),
        "{with_victim} of {draws}"
    );
}

#[test]
fn the_papers_rule_never_draws_the_largest_and_the_plain_one_never_draws() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let reports = [(0, 0..20), (1, 19..32)].map(|(seat, positions)| {
        report(
            GROUP,
            [seat],
            data(1),
            signed(tree, GROUP, data(1), at(tree, GROUP, positions)),
        )
    });
    let has_random_lane = |rule| {
        let sent = (0..4).flat_map(|secret| forwarded_under(rule, &keyed, secret, &reports));
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            sent.map(|sent| sent.votes[0].random.is_some()),
        ))
    };
    assert_eq!(
        [Rule::LargestOnly, Rule::Paper, Rule::Full].map(has_random_lane),
        [vec![false], vec![true], vec![false, true]]
    );
}

#[test]
fn malformed_repeated_and_late_messages_are_refused() {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let mut aggregator = everywhere(&keyed, 0);
    let votes = signed(tree, GROUP, data(1), at(tree, GROUP, 0..4));
    let bundle = Bundle {
        group: 0,
        data: data(1),
        votes: votes.clone(),
    };
    let with = |positions| Bundle {
        votes: Aggregate {
            positions,
            ..votes.clone()
        },
        ..bundle.clone()
    };
    assert_eq!(
        aggregator.on_bundle(Bundle {
            data: VoteData::default(),
            ..bundle.clone()
        }),
        Err(Refusal::WrongSlot(Slot(0)))
    );
    assert_eq!(
        aggregator.on_bundle(Bundle {
            group: 8,
            ..bundle.clone()
        }),
        Err(Refusal::NotListening(CommitteeId::leaf(8)))
    );
    assert_eq!(
        aggregator.on_bundle(with(Positions::new(32, []))),
        Err(Refusal::BadPositions)
    );
    assert_eq!(
        aggregator.on_bundle(with(Positions::new(33, [32]))),
        Err(Refusal::BadPositions)
    );
    assert_eq!(aggregator.on_bundle(bundle.clone()), Ok(()));
    assert_eq!(
        aggregator.on_bundle(with(Positions::new(32, 3..6))),
        Err(Refusal::Repeated)
    );

    let good = report(GROUP, 0..2, data(1), votes.clone());
    let nowhere = CommitteeId {
        level: 200,
        index: u32::MAX,
    };
    assert_eq!(
        aggregator.on_report(Report {
            committee: nowhere,
            ..good.clone()
        }),
        Err(Refusal::NotListening(nowhere))
    );
    assert_eq!(
        aggregator.on_report(Report {
            seats: SeatBits::default(),
            ..good.clone()
        }),
        Err(Refusal::NoSeats)
    );
    assert_eq!(
        aggregator.on_report(Report {
            seats: SeatBits::from_iter([16]),
            ..good.clone()
        }),
        Err(Refusal::NoSeats)
    );
    assert_eq!(
        aggregator.on_report(Report {
            votes: vec![good.votes[0].clone(); 2],
            ..good.clone()
        }),
        Err(Refusal::TooMuchData)
    );
    assert_eq!(aggregator.on_report(good), Ok(()));
    assert_eq!(
        aggregator.on_report(report(GROUP, 1..3, data(1), votes.clone())),
        Err(Refusal::Repeated)
    );

    aggregator.on_deadline(0);
    assert_eq!(aggregator.poll().len(), 8);
    assert_eq!(
        aggregator.on_bundle(with(Positions::new(32, [9]))),
        Err(Refusal::TooLate)
    );
}
