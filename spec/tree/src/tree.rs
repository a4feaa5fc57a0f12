//! One slot's tree: who stands where, and who holds which seat.

use std::sync::Arc;

use ethereum_hashing::hash_fixed;
use types::constants::SEATS_PER_COMMITTEE;
use types::shuffle::shuffle;
use types::{BitSet, Root, Slot, ValidatorIndex};

use crate::basis::Member;
use crate::{CommitteeId, Positions, REPRESENTATIVES, Seats, Shape, TreeBasis};

#[derive(Debug)]
pub struct Tree {
    basis: Arc<TreeBasis>,
    slot: Slot,
    seed: Root,
    /// The members in shuffled order.
    row: Vec<Member>,
    /// By level and committee, 16 at a time.
    representatives: Vec<Vec<ValidatorIndex>>,
}

impl Tree {
    pub fn new(basis: Arc<TreeBasis>, slot: Slot) -> Self {
        let seed = hash_fixed(&[basis.inputs.seed.as_slice(), &slot.0.to_le_bytes()].concat()).into();
        let mut row = basis.inputs.members.clone();
        shuffle(&mut row, &seed, basis.inputs.shuffle_rounds.into());
        let mut tree = Self { basis, slot, seed, row, representatives: Vec::new() };
        let on_level =
            |level| tree.shape().level(level).flat_map(|id| tree.seats(id).take(REPRESENTATIVES)).collect();
        tree.representatives = (0..=tree.shape().top_level()).map(on_level).collect();
        tree
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn basis(&self) -> &Arc<TreeBasis> {
        &self.basis
    }

    pub fn shape(&self) -> &Shape {
        self.basis.shape()
    }

    /// The holders of a committee's 128 seats. Each is drawn by stake, apart from the others, so
    /// one validator may hold several.
    pub fn seats(&self, CommitteeId { level, index }: CommitteeId) -> impl Iterator<Item = ValidatorIndex> {
        (0..SEATS_PER_COMMITTEE / 4).flat_map(move |round| {
            let numbers = [level.into(), index.into(), round].map(u64::to_le_bytes);
            let bytes = hash_fixed(&[self.seed.as_slice(), numbers.as_flattened()].concat());
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|word| self.basis.draw(u64::from_le_bytes(*word)))
                .collect::<Vec<_>>()
        })
    }

    /// The holders of a committee's first 16 seats; none if there is no such committee.
    pub fn representatives(&self, committee: CommitteeId) -> &[ValidatorIndex] {
        let level = self.representatives.get(usize::from(committee.level));
        level
            .and_then(|level| level.chunks(REPRESENTATIVES).nth(committee.index as usize))
            .unwrap_or_default()
    }

    /// The representatives' seats in a committee whose holders pass a test.
    pub fn seats_where(&self, committee: CommitteeId, test: impl Fn(ValidatorIndex) -> bool) -> Seats {
        let holders = self.representatives(committee).iter().zip(0..);
        holders.filter(|(holder, _)| test(**holder)).map(|(_, seat)| seat).collect()
    }

    /// The positions under a committee whose validators pass a test.
    pub fn positions_where(
        &self,
        committee: CommitteeId,
        test: impl Fn(ValidatorIndex) -> bool,
    ) -> Positions {
        let stretch = self.stretch(committee);
        let chosen =
            stretch.iter().enumerate().filter(|(_, member)| test(ValidatorIndex(member.index.into())));
        Positions::new(stretch.len(), chosen.map(|(position, _)| position))
    }

    /// The validators at some positions under a committee.
    pub fn validators_at(
        &self,
        committee: CommitteeId,
        positions: &Positions,
    ) -> impl Iterator<Item = ValidatorIndex> {
        self.members_at(committee, positions.0.iter()).map(|member| ValidatorIndex(member.index.into()))
    }

    pub(crate) fn members_at(
        &self,
        committee: CommitteeId,
        positions: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = &Member> {
        let stretch = self.stretch(committee);
        positions.map_while(|position| stretch.get(position))
    }

    pub(crate) fn weight_at(&self, committee: CommitteeId, positions: &Positions) -> u64 {
        self.members_at(committee, positions.0.iter()).map(|member| u64::from(member.weight)).sum()
    }

    /// For each bit that any weight under the committee has, the positions whose weight has it.
    pub(crate) fn weight_bits(&self, committee: CommitteeId) -> Vec<(u32, BitSet)> {
        let stretch = self.stretch(committee);
        let used = stretch.iter().fold(0, |used, member| used | member.weight);
        let having = |bit| {
            stretch
                .iter()
                .enumerate()
                .filter(move |(_, member)| member.weight >> bit & 1u16 == 1)
                .map(|(position, _)| position)
        };
        (0..u16::BITS)
            .filter(|bit| used >> bit & 1 == 1)
            .map(|bit| (bit, BitSet::from_members(stretch.len(), having(bit))))
            .collect()
    }

    fn stretch(&self, committee: CommitteeId) -> &[Member] {
        self.row.get(self.shape().span(committee)).unwrap_or_default()
    }
}
