//! One slot's tree: who stands where, and who holds which seat.

use std::sync::{Arc, OnceLock};

use ethereum_hashing::hash_fixed;
use types::constants::SEATS_PER_COMMITTEE;
use types::shuffle::shuffle;
use types::{BitSet, Region, Root, Slot, ValidatorIndex};

use crate::basis::Member;
use crate::shape::PerCommittee;
use crate::{CommitteeId, Positions, SeatBits, Shape, TreeBasis, regions};

/// For each bit of a weight, the positions whose weight has it. A set is then weighed a word at a time.
type WeightBits = Vec<(u32, BitSet)>;

#[derive(Debug)]
pub struct Tree {
    basis: Arc<TreeBasis>,
    slot: Slot,
    seed: Root,
    /// The members in shuffled order.
    row: Vec<Member>,
    /// The regions of the first leaf groups. The others have none.
    regions: Vec<Region>,
    candidates: PerCommittee<Vec<ValidatorIndex>>,
    /// Made on first use.
    weight_bits: PerCommittee<OnceLock<WeightBits>>,
}

pub fn get_tree(basis: Arc<TreeBasis>, slot: Slot) -> Tree {
    let seed = hash_fixed(&[basis.inputs.seed.as_slice(), &slot.0.to_le_bytes()].concat()).into();
    let mut row = basis.inputs.members.clone();
    shuffle(&mut row, &seed, basis.inputs.shuffle_rounds.into());
    let regions = regions::gather(&basis, &mut row);
    let weight_bits = PerCommittee::new(basis.shape(), |_| OnceLock::new());
    let tree = Tree {
        basis,
        slot,
        seed,
        row,
        regions,
        candidates: PerCommittee::default(),
        weight_bits,
    };
    let candidates = PerCommittee::new(tree.shape(), |id| {
        tree.get_seat_holders(id)
            .take(tree.basis.candidates())
            .collect()
    });
    Tree { candidates, ..tree }
}

impl Tree {
    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn basis(&self) -> &Arc<TreeBasis> {
        &self.basis
    }

    pub fn shape(&self) -> &Shape {
        self.basis.shape()
    }

    /// The validator at each place, from the first leaf group to the last.
    pub fn shuffling(&self) -> impl Iterator<Item = ValidatorIndex> {
        self.row
            .iter()
            .map(|member| ValidatorIndex(member.index.into()))
    }

    /// The region that a leaf group was formed in. Higher committees have none.
    pub fn region(&self, CommitteeId { level, index }: CommitteeId) -> Region {
        self.regions
            .get(index as usize)
            .copied()
            .filter(|_| level == 0)
            .unwrap_or_default()
    }

    /// The holders of a committee's 128 seats. Each is drawn by stake, apart from the others, so
    /// one validator may hold several.
    pub fn get_seat_holders(&self, committee: CommitteeId) -> impl Iterator<Item = ValidatorIndex> {
        let region = self.region(committee);
        let TreeBasis {
            regions, lottery, ..
        } = &*self.basis;
        let words = (0..SEATS_PER_COMMITTEE / 4).flat_map(move |round| {
            let numbers =
                [committee.level.into(), committee.index.into(), round].map(u64::to_le_bytes);
            let bytes = hash_fixed(&[self.seed.as_slice(), numbers.as_flattened()].concat());
            bytes
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .collect::<Vec<_>>()
        });
        words.filter_map(move |word| regions.draw(region, word).or_else(|| lottery.draw(word)))
    }

    /// The holders of the seats that senders write to: the first 16, which are the representatives,
    /// or all 128 if those are secret. None if there is no such committee.
    pub fn candidates(&self, committee: CommitteeId) -> &[ValidatorIndex] {
        self.candidates.get(committee).map_or(&[], Vec::as_slice)
    }

    /// The candidates' seats in a committee whose holders pass a test.
    pub fn seats_where(
        &self,
        committee: CommitteeId,
        test: impl Fn(ValidatorIndex) -> bool,
    ) -> SeatBits {
        let holders = self.candidates(committee).iter().zip(0..);
        holders
            .filter(|(holder, _)| test(**holder))
            .map(|(_, seat)| seat)
            .collect()
    }

    /// The positions under a committee whose validators pass a test.
    pub fn positions_where(
        &self,
        committee: CommitteeId,
        test: impl Fn(ValidatorIndex) -> bool,
    ) -> Positions {
        let stretch = self.stretch(committee);
        Positions(members_where(stretch, |member| {
            test(ValidatorIndex(member.index.into()))
        }))
    }

    /// The validators at some positions under a committee.
    pub fn validators_at(
        &self,
        committee: CommitteeId,
        positions: &Positions,
    ) -> impl Iterator<Item = ValidatorIndex> {
        self.members_at(committee, positions.0.iter())
            .map(|member| ValidatorIndex(member.index.into()))
    }

    pub(crate) fn members_at(
        &self,
        committee: CommitteeId,
        positions: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = &Member> {
        let stretch = self.stretch(committee);
        positions.map_while(|position| stretch.get(position))
    }

    /// The stake at some positions under a committee, in increments.
    pub(crate) fn weight_at(&self, committee: CommitteeId, positions: &Positions) -> u64 {
        self.weight_bits(committee)
            .iter()
            .map(|(bit, has_it)| (positions.0.overlap(has_it) as u64) << bit)
            .sum()
    }

    pub(crate) fn weight_bits(&self, committee: CommitteeId) -> &[(u32, BitSet)] {
        let make = || {
            let stretch = self.stretch(committee);
            let used = stretch.iter().fold(0, |used, member| used | member.weight);
            let bits = (0..u16::BITS).filter(|bit| used >> bit & 1 == 1);
            bits.map(|bit| {
                (
                    bit,
                    members_where(stretch, |member| member.weight >> bit & 1 == 1),
                )
            })
            .collect()
        };
        self.weight_bits
            .get(committee)
            .map_or(&[], |bits| bits.get_or_init(make))
    }

    fn stretch(&self, committee: CommitteeId) -> &[Member] {
        self.row
            .get(self.shape().get_span(committee))
            .unwrap_or_default()
    }
}

fn members_where(stretch: &[Member], test: impl Fn(&Member) -> bool) -> BitSet {
    let word = |members: &[Member]| {
        members
            .iter()
            .rfold(0, |word, member| word << 1 | u64::from(test(member)))
    };
    let mut words = stretch.chunks(64).map(word);
    BitSet::from_words(stretch.len(), || words.next().unwrap_or(0))
}
