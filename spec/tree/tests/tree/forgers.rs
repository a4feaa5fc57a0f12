//! How many checks forgers can cause, counted by a fake signature scheme.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rand::{Rng, SeedableRng, rngs::StdRng};
use types::{SignatureBytes, Slot, SlotCheckpoint, VoteData};
use wonderboom_tree::lab::{Rule, SignatureScheme};
use wonderboom_tree::{
    Aggregate, CommitteeId, KeyedTree, Lanes, Packer, Positions, Report, SeatBits, get_tree,
};

use crate::fixture::*;

/// Under 16 top-level committees.
const MANY: usize = 1 << 16;
const VALID: SignatureBytes = SignatureBytes::repeat_byte(1);
const INVALID: SignatureBytes = SignatureBytes::ZERO;

#[derive(Default)]
struct Counting {
    failures: AtomicUsize,
}

impl SignatureScheme for Counting {
    fn verify(
        &self,
        _: CommitteeId,
        _: &Positions,
        _: &VoteData,
        signature: &SignatureBytes,
    ) -> bool {
        self.failures
            .fetch_add(usize::from(*signature != VALID), Relaxed);
        *signature == VALID
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        *parts.next().unwrap()
    }
}

/// A head, the positions that are said to have voted for it, and the signature.
type SentLane = (u8, Range<usize>, SignatureBytes);

fn packer(
    slot: u64,
    scheme: &Arc<Counting>,
    mut sent_by: impl FnMut(u8) -> Vec<SentLane>,
) -> Packer {
    let tree = Arc::new(get_tree(basis([32; MANY], 256), Slot(slot)));
    let mut packer = Packer::new(
        Arc::new(KeyedTree::with_scheme(tree.clone(), scheme.clone())),
        [slot as u8; 32],
    );
    for (committee, seat) in tree
        .shape()
        .get_committees(1)
        .flat_map(|id| (0..16).map(move |seat| (id, seat)))
    {
        let lanes = |(head, positions, signature): SentLane| Lanes {
            data: VoteData {
                target: SlotCheckpoint {
                    slot: Slot(slot),
                    ..data(head).target
                },
                ..data(head)
            },
            largest: Aggregate {
                positions: at(&tree, committee, positions),
                signature,
            },
            random: None,
        };
        let votes = sent_by(seat).into_iter().map(lanes).collect();
        let seats = SeatBits::from_iter([seat]);
        packer
            .on_report(Report {
                slot: Slot(slot),
                committee,
                seats,
                proofs: Vec::new(),
                votes,
            })
            .unwrap();
    }
    packer
}

#[test]
fn a_forger_fails_one_check_and_hides_no_honest_vote_however_light() {
    for seed in 0..8 {
        let scheme = Arc::default();
        let mut rng = StdRng::seed_from_u64(seed);
        let mut packer = packer(9, &scheme, |seat| match seat {
            0..6 => (0..4)
                .map(|index| {
                    (
                        index + 4 * rng.random_range(0..3),
                        0..rng.random_range(1..4096),
                        INVALID,
                    )
                })
                .collect(),
            // Only one seat has votes for the last two heads.
            6 => {
                vec![
                    (1, 0..2000, VALID),
                    (2, 2000..2700, VALID),
                    (3, 2700..2702, VALID),
                    (4, 2702..2703, VALID),
                ]
            }
            _ => vec![(1, 0..2000, VALID), (2, 2000..2700, VALID)],
        });
        packer.update_slot_view(data(1), true);
        let found: Vec<_> = packer
            .largest(|_| true)
            .iter()
            .map(|votes| (votes.data, votes.signers.count()))
            .collect();
        assert_eq!(
            found,
            [(1, 2000), (2, 700), (3, 2), (4, 1)].map(|(head, each)| (data(head), 16 * each))
        );
        Chain::new(MANY).pack([&mut packer], Rule::Full);
        assert_eq!(scheme.failures.load(Relaxed), 16 * 6, "seed {seed}");
    }
}

#[test]
fn a_block_spends_eight_passes_on_invalid_aggregates_and_each_of_those_slots_has_its_turn() {
    // The lanes in the block, and how many slots' worth of invalid aggregates were checked.
    let slots_packed = |head, forged: Range<usize>| {
        let scheme = Arc::default();
        let sent_by = |seat| match seat {
            0..6 => vec![(head, forged.start + usize::from(seat)..forged.end, INVALID)],
            _ => vec![(1, 0..2700, VALID)],
        };
        let mut packers: Vec<_> = (7..=20)
            .map(|slot| packer(slot, &scheme, sent_by))
            .collect();
        let block = Chain {
            slot: Slot(21),
            ..Chain::new(MANY)
        }
        .pack(&mut packers, Rule::Full);
        (block.len(), scheme.failures.load(Relaxed) / (16 * 6))
    };
    // Beside the eight, there are the lead and the turn that goes past the limit.
    let (packed, searched) = slots_packed(1, 1000..4000);
    assert!(
        packed > 8 && searched <= 1 + 8 + 1,
        "{packed} slots were packed, and {searched} searched"
    );
    assert_eq!(
        slots_packed(7, 0..2048),
        (14, 8),
        "junk comes after every expected vote"
    );
    assert_eq!(
        slots_packed(1, 0..4096),
        (14, 14),
        "these take hardly any key additions"
    );
}
