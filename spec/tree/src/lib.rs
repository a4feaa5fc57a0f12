//! The aggregation tree of the Wonderboom paper.
//!
//! A [`TreeBasis`] fixes an epoch's validators and seed, and gives a fresh [`Tree`] for each slot.
//! The shuffled validators stand in a row. Every committee covers a stretch of that row, so
//! messages name validators by their [`Positions`] within it.
//!
//! Votes enter as [`Bundle`]s and climb as [`Report`]s. An [`Aggregator`] fills all the seats of one
//! gateway for one slot (the paper's Algorithms 2 and 3). A [`Packer`] is the proposer's seat, and
//! [`pack_votes`] shares a block's space among the open slots. None of them has a socket or a clock: the caller
//! brings messages and deadlines, and must have checked who sent each message.
//!
//! Verification is lazy. A seat first chooses what to forward as if every claim were true, checks
//! just those aggregates in one batch, and chooses again if any was false. One false aggregate
//! discredits its whole report.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

mod aggregator;
mod basis;
mod cost;
mod deprecated;
mod form;
mod from_state;
mod inbox;
mod key_sums;
mod keyed;
pub mod lab;
mod leaf;
mod lottery;
mod message;
mod packer;
mod packing;
mod post;
mod regions;
mod selection;
mod shape;
mod tree;
mod verifier;
mod vetting;

pub use aggregator::Aggregator;
pub use basis::{BasisError, TreeBasis};
pub use cost::compute_fanout;
#[allow(deprecated)]
pub use deprecated::*;
pub use from_state::StateView;
pub use keyed::KeyedTree;
pub use message::{Aggregate, Bundle, Lanes, MAX_VOTE_DATA, Positions, Refusal, Report, SeatBits};
pub use packer::{Packer, VerifiedVotes};
pub use packing::{ChainView, Included, pack_votes, turn_order};
pub use selection::SeatProof;
pub use shape::{CommitteeId, Shape};
pub use tree::{Tree, get_tree};

/// The seats of a committee that aggregate and forward; on average, if they are secret.
pub const REPRESENTATIVES: usize = types::constants::REPRESENTATIVES_PER_COMMITTEE as usize;
