//! The slasher verifies no signature, so these messages have none. The chain's tests put its
//! evidence in blocks.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use types::{
    AttestationData, BitSet, Checkpoint, Epoch, IndexedAttestation, Minimal, Root, SignatureBytes,
    Slot, SlotCheckpoint, ValidatorIndex, VoteData,
};

use super::history::{MAX_OLD, MAX_RECENT};
use super::*;

/// A source, a target and a head.
type Data = (u64, u64, u64);

fn root(number: u64) -> Root {
    Root::left_padding_from(&number.to_be_bytes())
}

fn vote(
    slasher: &mut Slasher,
    (source, target, head): Data,
    signers: impl IntoIterator<Item = usize>,
) {
    let source = SlotCheckpoint {
        slot: Slot(source),
        root: Root::ZERO,
    };
    let data = VoteData {
        source,
        target: SlotCheckpoint {
            slot: Slot(target),
            root: root(head),
        },
    };
    let signers = BitSet::from_members(0, signers);
    slasher.observe_votes::<Minimal>(&[VerifiedVotes {
        data,
        signers,
        signature: SignatureBytes::ZERO,
    }]);
}

fn attestation_data((source, target, head): Data) -> AttestationData {
    let [source, target] = [source, target].map(|epoch| Checkpoint {
        epoch: Epoch(epoch),
        root: Root::ZERO,
    });
    AttestationData {
        source,
        target,
        beacon_block_root: root(head),
        ..AttestationData::default()
    }
}

fn attest(slasher: &mut Slasher, data: Data, signers: impl IntoIterator<Item = usize>) {
    let attesting_indices = Vec::from_iter(signers.into_iter().map(ValidatorIndex::from))
        .try_into()
        .unwrap();
    let data = attestation_data(data);
    let attestation = IndexedAttestation::<Minimal> {
        attesting_indices,
        data,
        signature: SignatureBytes::ZERO,
    };
    slasher.observe_attestations(Vec::new(), &[attestation]);
}

fn due(slasher: &mut Slasher, now: u64) -> Vec<Offence> {
    slasher.due::<Minimal>(Slot(now), &BitSet::default(), 1 << 14)
}

fn offenders(slasher: &mut Slasher, now: u64) -> Vec<u32> {
    due(slasher, now)
        .iter()
        .fold(RoaringBitmap::new(), |all, it| all | &it.offenders)
        .iter()
        .collect()
}

#[test]
fn double_and_surround_votes_and_attestations_are_found_in_either_order_and_once() {
    let kinds: [fn(&mut Slasher, Data, Vec<usize>); 2] = [vote, attest];
    for sign in kinds {
        let mut slasher = Slasher::default();
        let mut observe = |data, signers: &[usize]| {
            sign(&mut slasher, data, signers.into());
            offenders(&mut slasher, 0)
        };
        assert_eq!(observe((4, 5, 1), &[0, 1, 2]), [0; 0]);
        assert_eq!(observe((4, 5, 1), &[0, 1]), [0; 0], "the same again");
        assert_eq!(
            observe((4, 5, 2), &[3, 4]),
            [0; 0],
            "others, for another head"
        );
        assert_eq!(observe((4, 5, 3), &[1, 3]), [1, 3]);
        assert_eq!(
            observe((4, 9, 1), &[0, 5]),
            [0; 0],
            "the same source surrounds nothing"
        );
        assert_eq!(observe((3, 6, 1), &[1, 2]), [2]);
        assert_eq!(
            observe((6, 7, 1), &[4, 5]),
            [5],
            "the surrounded one comes second"
        );
    }
}

#[test]
fn it_agrees_with_a_search_of_all_pairs() {
    let mut random = StdRng::seed_from_u64(15);
    let mut slasher = Slasher::default();
    let mut signed: Vec<(Data, usize)> = Vec::new();
    let mut found = Vec::new();
    for now in 20..200 {
        for _ in 0..3 {
            let target = now - random.random_range(0..8);
            let data = (
                target - random.random_range(1..12),
                target,
                random.random_range(0..2),
            );
            let signers = [(); 3].map(|()| random.random_range(0..300));
            signed.extend(signers.map(|signer| (data, signer)));
            vote(&mut slasher, data, signers);
        }
        found.extend(offenders(&mut slasher, now));
    }
    let conflict = |a: Data, b: Data| (a != b && a.1 == b.1) || (a.0 < b.0 && b.1 < a.1);
    let guilty = signed.iter().filter(|(a, one)| {
        signed
            .iter()
            .any(|(b, other)| one == other && conflict(*a, *b))
    });
    let guilty = std::collections::BTreeSet::from_iter(guilty.map(|(_, signer)| *signer as u32));
    found.sort_unstable();
    assert!((20..280).contains(&guilty.len()));
    assert_eq!(found, Vec::from_iter(guilty));
}

#[test]
fn a_vote_around_an_attestation_is_found_in_either_order() {
    let mut slasher = Slasher::default();
    attest(&mut slasher, (2, 3, 0), [0, 1]);
    vote(&mut slasher, (16, 32, 0), [0, 2]);
    vote(&mut slasher, (15, 32, 0), [1, 3]);
    attest(&mut slasher, (2, 3, 0), [2, 3]);
    let found = due(&mut slasher, 32);
    assert_eq!(
        Vec::from_iter(found.iter().flat_map(|it| &it.offenders)),
        [1, 3]
    );
    assert!(
        found
            .iter()
            .all(|it| matches!(it.pair, Pair::AcrossFork(..)))
    );
}

#[test]
fn a_vote_around_one_of_long_ago_is_found_in_a_history_of_bounded_length() {
    let mut slasher = Slasher::default();
    vote(&mut slasher, (1, 2, 0), 0..9);
    let end = 2 * MAX_OLD as u64;
    for slot in 3..end {
        vote(&mut slasher, (slot - 1, slot, 0), 1..9);
        assert!(due(&mut slasher, slot).is_empty());
    }
    assert!(slasher.votes.records().count() <= MAX_OLD + 17);
    vote(&mut slasher, (0, end, 0), [0, 1]);
    assert_eq!(offenders(&mut slasher, end), [0, 1]);
}

#[test]
fn one_validators_junk_takes_one_place_and_that_of_thousands_displaces_no_aggregate() {
    let mut slasher = Slasher::default();
    vote(&mut slasher, (1, 2, 0), [0, 1]);
    (1..100).for_each(|head| vote(&mut slasher, (1, 2, head), [2]));
    assert_eq!(
        (slasher.votes.records().count(), offenders(&mut slasher, 2)),
        (2, vec![2])
    );

    for junk in 3..MAX_RECENT as u32 + 100 {
        let data = VoteData {
            target: SlotCheckpoint {
                slot: Slot(3),
                root: root(junk.into()),
            },
            ..VoteData::default()
        };
        slasher
            .votes
            .keep(record(data, [junk].into(), SignatureBytes::ZERO), 1);
    }
    assert!(slasher.votes.records().count() <= MAX_RECENT);
    vote(&mut slasher, (1, 2, 1), [0]);
    assert_eq!(offenders(&mut slasher, 3), [0]);
}

#[test]
fn a_burst_of_offenders_is_handed_over_at_a_limited_rate_and_none_is_lost() {
    let mut slasher = Slasher::default();
    (0..200).for_each(|signer| vote(&mut slasher, (1, 2, 1 + signer as u64), [signer]));
    vote(&mut slasher, (1, 2, 1000), [200, 201]);
    vote(&mut slasher, (1, 2, 0), 0..1 << 14);
    let first = due(&mut slasher, 2);
    assert_eq!(
        first.len(),
        3,
        "each has over a quarter of the 65,536 keys that a slot allows"
    );
    assert_eq!(Vec::from_iter(&first[0].offenders), [200, 201]);
    first
        .into_iter()
        .for_each(|offence| slasher.put_back(offence));
    let mut all: Vec<_> = (3..100)
        .flat_map(|now| offenders(&mut slasher, now))
        .collect();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..202));
}

#[test]
fn attestations_are_summed_unless_their_keys_cancel() {
    let data = attestation_data((0, 1, 0));
    let signature = bls::SecretKey::interop(0).sign(&bls::Message::new(b"data"));
    let mut negated = signature.to_bytes();
    negated.0[0] ^= 0x20;
    let sums = |second| {
        let parts = [(0, signature), (1, second)];
        merge(
            parts
                .map(|(signer, signature)| ObservedAttestation {
                    data,
                    signers: [signer].into(),
                    signature,
                })
                .into(),
        )
        .len()
    };
    assert_eq!(
        [
            sums(signature),
            sums(Signature::from_bytes(&negated).unwrap())
        ],
        [1, 2]
    );
}
