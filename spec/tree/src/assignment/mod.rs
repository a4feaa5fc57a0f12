//! Who is in which leaf group and who holds which seat: the sections "Shape" and "Assignment" of
//! `spec/wonderboom/aggregation-tree.md`, with the changes of `spec/wonderboom/regions.md`.
//!
//! | File | Job |
//! | --- | --- |
//! | `shape`, `fanout` | The levels, spans and deadlines, and the cost model that picks the fanout |
//! | `sampling`, `regions` | Drawing seat holders by stake, and grouping validators by region |
//! | `basis`, `from_state` | An epoch's inputs, and reading them from a beacon state |
//! | `bitfields` | Sets of positions and sets of seats |
//! | `tree` | One slot's shuffling and seat holders |

mod basis;
mod bitfields;
mod fanout;
mod from_state;
mod regions;
mod sampling;
mod shape;
mod tree;

pub use basis::{BasisError, TreeBasis};
pub use bitfields::{Positions, SeatBits};
pub use fanout::compute_fanout;
pub(crate) use shape::PerCommittee;
pub use shape::{CommitteeId, REPRESENTATIVES, Shape};
pub use tree::{Tree, get_tree};
