//! The aggregation tree of the Wonderboom paper.
//!
//! A [`TreeBasis`] fixes an epoch's validators and seed, and gives a fresh [`Tree`] for each slot.
//! The shuffled validators stand in a row. Every committee covers a stretch of that row, so
//! messages name validators by their [`Positions`] within it.
//!
//! Votes enter as [`Bundle`]s and climb as [`Report`]s. An [`Aggregator`] fills all the seats of one
//! gateway for one slot (the paper's Algorithms 2 and 3). A [`Packer`] is the proposer's seat, and
//! [`pack_block`] fits its offers into a block. None of them has a socket or a clock: the caller
//! brings messages and deadlines, and must have checked who sent each message.
//!
//! Verification is lazy. A seat first chooses what to forward as if every claim were true, checks
//! just those aggregates in one batch, and chooses again if any was false.

mod aggregator;
mod basis;
mod inbox;
mod key_sums;
mod leaf;
mod message;
mod packer;
mod packing;
mod post;
mod shape;
mod tree;
mod verifier;

pub use aggregator::Aggregator;
pub use basis::{BasisError, TreeBasis};
pub use key_sums::KeyedTree;
pub use message::{Aggregate, Bundle, Lanes, MAX_VOTE_DATA, Positions, Refusal, Report, Seats};
pub use packer::{Included, Offer, Packer, VerifiedVotes};
pub use packing::pack_block;
pub use shape::{CommitteeId, Shape, choose_fanout};
pub use tree::Tree;

/// The seats of a committee that aggregate and forward.
pub const REPRESENTATIVES: usize = types::constants::REPRESENTATIVES_PER_COMMITTEE as usize;
