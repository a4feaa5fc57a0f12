//! Which aggregates a proposer puts in its block: the sections "Offers", "Expected votes" and
//! "Packing" of `spec/wonderboom/validator.md`.
//!
//! | File | Job |
//! | --- | --- |
//! | `chain_view` | What the parent chain has already, and the block's budget |
//! | `offer` | The packing candidate for one `VoteData`, and how its next lane is picked |
//! | `packer` | One slot's top-level reports and expected votes |
//! | `open_slot` | One slot's offers while a block is being packed |
//! | `block` | The lanes taken so far, and their encoding |
//! | `round_robin` | The order in which the open slots give lanes |

mod block;
mod chain_view;
mod offer;
mod open_slot;
mod packer;
mod round_robin;

pub(crate) use block::Packing;
pub use chain_view::{ChainView, Included, StateView};
pub(crate) use offer::{CommitteeOffer, PartSelector, get_largest_part, unless_subset};
pub(crate) use open_slot::open_slots;
pub use packer::{Packer, VerifiedVotes};
pub use round_robin::{pack_votes, turn_order};
