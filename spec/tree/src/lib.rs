//! The aggregation tree of the Wonderboom paper. It implements
//! `spec/wonderboom/aggregation-tree.md` and the packing rules of `spec/wonderboom/validator.md`.
//!
//! # Layout
//!
//! Each folder imports only from those above it.
//!
//! | Folder | Decides | Start at |
//! | --- | --- | --- |
//! | `assignment` | Who is in which leaf group, and who holds which seat | [`get_tree`] |
//! | `aggregation` | What a representative accepts, verifies and forwards | [`Aggregator`] |
//! | `packing` | Which aggregates a proposer puts in its block | [`pack_votes`] |
//! | [`lab`] | Nothing on a node: baseline rules and fake signatures, for experiments | |
//!
//! # Data
//!
//! A [`TreeBasis`] fixes an epoch's validators and seed, and gives a fresh [`Tree`] for each slot.
//! Every committee covers a range of that slot's shuffling, its *span*, so messages name validators
//! by their [`Positions`] within the span.
//!
//! Votes enter the tree as [`Bundle`]s and go up it as [`Report`]s. An [`Aggregator`] acts for all
//! the seats of one gateway in one slot (the paper's Algorithms 2 and 3). A [`Packer`] holds one
//! slot's top-level reports for the proposer, and [`pack_votes`] shares a block's space among the
//! open slots.
//!
//! # Assumptions
//!
//! Nothing here has a socket or a clock. The caller brings messages and deadlines, and must have
//! authenticated the sender of each message.
//!
//! Verification is lazy. A representative first selects what to forward as if every signature were
//! valid, verifies just those aggregates in one batch, and selects again if any was invalid. After
//! one invalid aggregate, the rest of its report is dropped unverified.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

mod aggregation;
mod assignment;
mod deprecated;
pub mod lab;
mod packing;

pub use aggregation::{
    Aggregate, Aggregator, Bundle, KeyedTree, Lanes, MAX_VOTE_DATA, Refusal, Report, SeatProof,
};
pub use assignment::{
    BasisError, CommitteeId, Positions, REPRESENTATIVES, SeatBits, Shape, Tree, TreeBasis,
    compute_fanout, get_tree,
};
pub use deprecated::*;
pub use packing::{ChainView, Included, Packer, StateView, VerifiedVotes, pack_votes, turn_order};
