//! What an epoch's trees are drawn from.

use ssz::{Decode, Encode};
use types::{Config, Root, ValidatorIndex};

use crate::{Shape, choose_fanout};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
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
    pub(crate) members: Vec<Member>,
}

#[derive(Debug, PartialEq)]
pub struct TreeBasis {
    pub(crate) inputs: Inputs,
    shape: Shape,
    /// For each member, the total weight up to and including it.
    running_weights: Vec<u64>,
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
            Some(Member { index: index.0.try_into().ok()?, weight: *weight })
        };
        let members: Vec<_> =
            members.iter().map(narrow).collect::<Option<_>>().ok_or(BasisError::BadIndices)?;
        Self::checked(Inputs {
            seed,
            shuffle_rounds,
            fanout: choose_fanout(members.len() as u32, config),
            members,
        })
    }

    fn checked(inputs: Inputs) -> Result<Self, BasisError> {
        if !inputs.members.is_sorted_by(|a, b| a.index < b.index) {
            return Err(BasisError::BadIndices);
        }
        let add = |total: &mut u64, member: &Member| {
            *total += u64::from(member.weight);
            Some(*total)
        };
        let running_weights: Vec<_> = inputs.members.iter().scan(0, add).collect();
        if running_weights.last().is_none_or(|total| *total == 0) {
            return Err(BasisError::NoStake);
        }
        let shape = Shape::new(inputs.members.len() as u32, inputs.fanout)
            .ok_or(BasisError::BadFanout(inputs.fanout))?;
        Ok(Self { inputs, shape, running_weights })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.inputs.as_ssz_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BasisError> {
        Self::checked(
            Inputs::from_ssz_bytes(bytes).map_err(|error| BasisError::Malformed(format!("{error:?}")))?,
        )
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// One more than the highest validator index.
    pub fn index_limit(&self) -> usize {
        self.inputs.members.last().map_or(0, |member| member.index as usize + 1)
    }

    /// The member on whose share of the total weight `random` falls.
    pub(crate) fn draw(&self, random: u64) -> ValidatorIndex {
        let point = random % self.running_weights.last().copied().unwrap_or(1);
        let member = self.inputs.members.get(self.running_weights.partition_point(|total| *total <= point));
        ValidatorIndex(member.map_or(0, |member| member.index.into()))
    }
}
