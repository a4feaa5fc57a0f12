//! The inputs that all the trees of an epoch are computed from.

use std::ops::Range;

use ssz::{Decode, Encode};
use types::constants::SEATS_PER_COMMITTEE;
use types::{BitSet, Config, Region, Representatives, Root, ValidatorIndex};

use super::fanout::compute_fanout;
use super::regions::MembersByRegion;
use super::sampling::{CumulativeWeights, Member};
use super::shape::{REPRESENTATIVES, Shape};

/// The limit on validator indices in a decoded basis. The bitset of members is as long as the
/// highest index, so this keeps a few bytes of input from allocating more than 8 MiB.
const MAX_READ_INDEX: u32 = 1 << 26;

/// Why a [`TreeBasis`] could not be made or decoded.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BasisError {
    #[error("a tree needs a validator with stake")]
    NoStake,
    #[error("validator indices must increase and fit in 32 bits")]
    BadIndices,
    #[error("{0} is not a fanout")]
    BadFanout(u64),
    #[error("the bytes are not a tree basis: {0}")]
    Malformed(String),
    #[error(transparent)]
    State(#[from] state_processing::StateError),
}

/// The serialized part of a basis. The rest is derived from it.
#[derive(Debug, PartialEq, ssz_derive::Encode, ssz_derive::Decode)]
pub(super) struct Inputs {
    pub(super) seed: Root,
    pub(super) shuffle_rounds: u8,
    fanout: u64,
    is_secret: bool,
    pub(super) members: Vec<Member>,
    /// By validator index. A validator past the end has none.
    pub(super) regions: Vec<Region>,
}

/// An epoch's seed, active validators, weights and regions: all that its trees are computed from. A
/// process without a beacon state can get it as bytes.
#[derive(Debug, PartialEq)]
pub struct TreeBasis {
    pub(super) inputs: Inputs,
    shape: Shape,
    pub(crate) member_indices: BitSet,
    pub(super) weights: CumulativeWeights,
    pub(super) by_region: MembersByRegion,
}

impl TreeBasis {
    /// A basis without regions. `members` are the epoch's active validators in index order, each
    /// with its effective balance in increments.
    pub fn new(
        seed: Root,
        shuffle_rounds: u8,
        members: &[(ValidatorIndex, u16)],
        config: &Config,
    ) -> Result<Self, BasisError> {
        let narrow = |(index, weight): &(ValidatorIndex, u16)| {
            Some(Member {
                index: index.0.try_into().ok()?,
                weight: *weight,
            })
        };
        let members: Vec<_> = members
            .iter()
            .map(narrow)
            .collect::<Option<_>>()
            .ok_or(BasisError::BadIndices)?;
        Self::checked(Inputs {
            seed,
            shuffle_rounds,
            fanout: compute_fanout(members.len() as u32, config),
            is_secret: config.wonderboom_representatives == Representatives::Secret,
            members,
            regions: Vec::new(),
        })
    }

    /// Sets the validators' regions. `regions` is by validator index, and a validator past its end
    /// has none.
    pub fn with_regions(self, regions: Vec<Region>) -> Self {
        Self {
            by_region: MembersByRegion::new(&self.inputs.members, &regions),
            inputs: Inputs {
                regions,
                ..self.inputs
            },
            ..self
        }
    }

    fn checked(inputs: Inputs) -> Result<Self, BasisError> {
        if !inputs.members.is_sorted_by(|a, b| a.index < b.index) {
            return Err(BasisError::BadIndices);
        }
        if inputs.members.iter().all(|member| member.weight == 0) {
            return Err(BasisError::NoStake);
        }
        let shape = Shape::new(inputs.members.len() as u32, inputs.fanout)
            .ok_or(BasisError::BadFanout(inputs.fanout))?;
        Ok(Self {
            shape,
            member_indices: BitSet::from_members(
                0,
                inputs
                    .members
                    .iter()
                    .rev()
                    .map(|member| member.index as usize),
            ),
            weights: CumulativeWeights::new(inputs.members.iter().copied()),
            by_region: MembersByRegion::new(&inputs.members, &inputs.regions),
            inputs,
        })
    }

    /// The SSZ encoding, which [`Self::from_bytes`] reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.inputs.as_ssz_bytes()
    }

    /// Decodes and checks the output of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BasisError> {
        let inputs = Inputs::from_ssz_bytes(bytes)
            .map_err(|error| BasisError::Malformed(format!("{error:?}")))?;
        if let Some(Member { index, .. }) = inputs
            .members
            .iter()
            .find(|member| member.index >= MAX_READ_INDEX)
        {
            return Err(BasisError::Malformed(format!(
                "it names validator {index}, and the limit is {MAX_READ_INDEX}"
            )));
        }
        Self::checked(inputs)
    }

    /// The shape of the epoch's trees.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Whether the representatives are chosen among all seats, by selection proofs.
    pub fn is_secret(&self) -> bool {
        self.inputs.is_secret
    }

    /// The seats that can be representatives.
    pub(crate) fn get_candidate_seats(&self) -> Range<u8> {
        if self.is_secret() {
            0..SEATS_PER_COMMITTEE as u8
        } else {
            0..REPRESENTATIVES as u8
        }
    }

    /// The weight of all members, in increments.
    pub(crate) fn total_weight(&self) -> u64 {
        self.weights.total()
    }
}
