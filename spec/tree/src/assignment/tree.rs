//! One slot's tree: the shuffling that forms its leaf groups, and the holders of its seats.

use std::sync::{Arc, OnceLock};

use ethereum_hashing::hash_fixed;
use types::constants::SEATS_PER_COMMITTEE;
use types::shuffle::shuffle;
use types::{BitSet, Region, Root, Slot, ValidatorIndex};

use super::basis::TreeBasis;
use super::bitfields::{Positions, SeatBits};
use super::regions::fill_groups;
use super::sampling::{Member, SeatWeights};
use super::shape::{CommitteeId, PerCommittee, Shape};

/// One 32-byte hash gives the 8-byte random numbers of this many seats.
const SEATS_PER_HASH: u64 = 4;

/// A committee's weights as bit planes: for each bit of a weight, the positions whose weight has
/// that bit set. A set of positions can then be weighed 64 positions at a time.
type WeightBits = Vec<(u32, BitSet)>;

/// One slot's assignment of validators to leaf groups and to seats. [`get_tree`] computes it.
#[derive(Debug)]
pub struct Tree {
    basis: Arc<TreeBasis>,
    slot: Slot,
    seed: Root,
    /// The member at each position: the specification's `row`.
    shuffling: Vec<Member>,
    /// The regions of the first leaf groups. The others have none.
    group_regions: Vec<Region>,
    candidates: PerCommittee<Vec<ValidatorIndex>>,
    /// Computed on first use.
    weight_bits: PerCommittee<OnceLock<WeightBits>>,
}

/// Computes the tree of a slot in the basis's epoch. This shuffles all validators, so keep the
/// result for reuse.
pub fn get_tree(basis: Arc<TreeBasis>, slot: Slot) -> Tree {
    let inputs = &basis.inputs;
    let seed = hash_fixed(&[inputs.seed.as_slice(), &slot.0.to_le_bytes()].concat()).into();
    let mut shuffling = inputs.members.clone();
    shuffle(&mut shuffling, &seed, inputs.shuffle_rounds.into());
    let group_regions = if basis.by_region.is_empty() {
        Vec::new()
    } else {
        fill_groups(&mut shuffling, &inputs.regions, basis.shape())
    };
    let weight_bits = PerCommittee::new(basis.shape(), |_| OnceLock::new());
    let candidate_count = basis.get_candidate_seats().len();
    let tree = Tree {
        basis,
        slot,
        seed,
        shuffling,
        group_regions,
        candidates: PerCommittee::default(),
        weight_bits,
    };
    let candidates = PerCommittee::new(tree.shape(), |committee| {
        tree.get_seat_holders(committee)
            .take(candidate_count)
            .collect()
    });
    Tree { candidates, ..tree }
}

impl Tree {
    /// The slot whose votes this tree carries.
    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// The epoch's inputs that this tree was computed from.
    pub fn basis(&self) -> &Arc<TreeBasis> {
        &self.basis
    }

    /// The levels and spans, which are the same in all slots of the epoch.
    pub fn shape(&self) -> &Shape {
        self.basis.shape()
    }

    /// The validator at each position, from the first leaf group to the last. The specification
    /// calls this the tree's `row`.
    pub fn shuffling(&self) -> impl Iterator<Item = ValidatorIndex> {
        self.shuffling
            .iter()
            .map(|member| ValidatorIndex(member.index.into()))
    }

    /// The region that a leaf group was formed in. Higher committees have none.
    pub fn region(&self, CommitteeId { level, index }: CommitteeId) -> Region {
        self.group_regions
            .get(index as usize)
            .copied()
            .filter(|_| level == 0)
            .unwrap_or_default()
    }

    /// The members inside the committee's region if they have any weight, and otherwise everyone.
    fn get_seat_weights(&self, committee: CommitteeId) -> Option<SeatWeights<'_>> {
        self.basis
            .by_region
            .inside(self.region(committee))
            .or_else(|| self.basis.weights.all())
    }

    /// The specification's `get_seat_holder` for each of a committee's 128 seats. Each holder is
    /// drawn independently by stake, so one validator may hold several seats.
    pub fn get_seat_holders(&self, committee: CommitteeId) -> impl Iterator<Item = ValidatorIndex> {
        let weights = self.get_seat_weights(committee);
        let draws = (0..SEATS_PER_COMMITTEE / SEATS_PER_HASH).flat_map(move |round| {
            let path =
                [committee.level.into(), committee.index.into(), round].map(u64::to_le_bytes);
            let hash = hash_fixed(&[self.seed.as_slice(), path.as_flattened()].concat());
            let (words, _) = hash.as_chunks();
            words
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .collect::<Vec<_>>()
        });
        draws.filter_map(move |draw| weights?.sample(draw))
    }

    /// The holders of the candidate seats, which senders write to: the first 16 seats if
    /// representatives are public, and all 128 if they are secret. Empty for an unknown committee.
    pub fn candidates(&self, committee: CommitteeId) -> &[ValidatorIndex] {
        self.candidates.get(committee).map_or(&[], Vec::as_slice)
    }

    /// The candidate seats of a committee whose holders pass `test`.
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

    /// The positions in a committee's span whose validators pass `test`.
    pub fn positions_where(
        &self,
        committee: CommitteeId,
        test: impl Fn(ValidatorIndex) -> bool,
    ) -> Positions {
        Positions(members_where(self.members_under(committee), |member| {
            test(ValidatorIndex(member.index.into()))
        }))
    }

    /// The validators at some positions in a committee's span.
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
        let members = self.members_under(committee);
        positions.map_while(|position| members.get(position))
    }

    /// The stake at some positions in a committee's span, in increments.
    pub(crate) fn get_votes_weight(&self, committee: CommitteeId, positions: &Positions) -> u64 {
        self.weight_bits(committee)
            .iter()
            .map(|(bit, plane)| (positions.0.overlap(plane) as u64) << bit)
            .sum()
    }

    /// Precomputes what [`Self::get_votes_weight`] needs for a committee.
    pub(crate) fn prepare_weights(&self, committee: CommitteeId) {
        self.weight_bits(committee);
    }

    fn weight_bits(&self, committee: CommitteeId) -> &[(u32, BitSet)] {
        let compute = || {
            let members = self.members_under(committee);
            let used = members.iter().fold(0, |used, member| used | member.weight);
            let plane = |bit: u32| members_where(members, |member| member.weight >> bit & 1 == 1);
            (0..u16::BITS)
                .filter(|bit| used >> bit & 1 == 1)
                .map(|bit: u32| (bit, plane(bit)))
                .collect()
        };
        self.weight_bits
            .get(committee)
            .map_or(&[], |bits| bits.get_or_init(compute))
    }

    fn members_under(&self, committee: CommitteeId) -> &[Member] {
        self.shuffling
            .get(self.shape().get_span(committee))
            .unwrap_or_default()
    }
}

/// A bit for each of `members`, set if it passes `test`.
fn members_where(members: &[Member], test: impl Fn(&Member) -> bool) -> BitSet {
    let word = |chunk: &[Member]| {
        chunk
            .iter()
            .rfold(0, |word, member| word << 1 | u64::from(test(member)))
    };
    let mut words = members.chunks(64).map(word);
    BitSet::from_words(members.len(), || words.next().unwrap_or(0))
}
