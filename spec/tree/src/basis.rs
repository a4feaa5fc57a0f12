//! What an epoch's trees are drawn from.

use ssz::{Decode, Encode};
use types::constants::SEATS_PER_COMMITTEE;
use types::{BitSet, Config, Region, Representatives, Root, ValidatorIndex};

use crate::lottery::Lottery;
use crate::regions::Regions;
use crate::{REPRESENTATIVES, Shape, compute_fanout};

/// The set of members is as long as the highest index. With this limit, a few bytes can make it 8 MiB at most.
const MAX_READ_INDEX: u32 = 1 << 26;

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

#[derive(Debug, Clone, Copy, PartialEq, Eq, ssz_derive::Encode, ssz_derive::Decode)]
pub(crate) struct Member {
    pub(crate) index: u32,
    /// Effective balance, in increments.
    pub(crate) weight: u16,
}

#[derive(Debug, PartialEq, ssz_derive::Encode, ssz_derive::Decode)]
pub(crate) struct Inputs {
    pub(crate) seed: Root,
    pub(crate) shuffle_rounds: u8,
    fanout: u64,
    is_secret: bool,
    pub(crate) members: Vec<Member>,
    /// By validator index. A validator past the end has none.
    regions: Vec<Region>,
}

#[derive(Debug, PartialEq)]
pub struct TreeBasis {
    pub(crate) inputs: Inputs,
    shape: Shape,
    /// The members' indices.
    pub(crate) everyone: BitSet,
    pub(crate) lottery: Lottery,
    pub(crate) regions: Regions,
}

impl TreeBasis {
    /// `members` are the epoch's active validators in index order, with their weights.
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

    /// `regions` is by validator index. A validator past its end has none.
    pub fn with_regions(self, regions: Vec<Region>) -> Self {
        Self {
            regions: Regions::new(&self.inputs.members, &regions),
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
            everyone: BitSet::from_members(
                0,
                inputs
                    .members
                    .iter()
                    .rev()
                    .map(|member| member.index as usize),
            ),
            lottery: Lottery::new(inputs.members.iter().copied()),
            regions: Regions::new(&inputs.members, &inputs.regions),
            inputs,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.inputs.as_ssz_bytes()
    }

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

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Whether the representatives are chosen among all seats, by selection proofs.
    pub fn is_secret(&self) -> bool {
        self.inputs.is_secret
    }

    /// How many of a committee's seats may turn out to be representatives.
    pub(crate) fn candidates(&self) -> usize {
        if self.is_secret() {
            SEATS_PER_COMMITTEE as usize
        } else {
            REPRESENTATIVES
        }
    }

    pub(crate) fn region_of(&self, member: &Member) -> Region {
        self.inputs
            .regions
            .get(member.index as usize)
            .copied()
            .unwrap_or_default()
    }
}
