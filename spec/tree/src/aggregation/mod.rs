//! What a representative accepts, verifies and forwards: the sections from "Representatives" to
//! "Forwarding" of `spec/wonderboom/aggregation-tree.md`.
//!
//! | File | Job |
//! | --- | --- |
//! | `messages`, `well_formed` | Bundles and reports, and the checks that need no cryptography |
//! | `received_*` | The specification's `Inbox`: what has arrived, verified or not |
//! | `verification/` | Verifying the aggregates that have been selected |
//! | `selection_proofs` | Secret representatives |
//! | `forwarding` | Selecting the data and the lanes to forward, and building a report |
//! | `duty` | A gateway's seats in one committee |
//! | `aggregator` | A gateway's duties in one slot |

mod aggregator;
mod duty;
mod forwarding;
mod messages;
mod received_aggregate;
mod received_bundles;
mod received_reports;
mod selection_proofs;
pub(crate) mod verification;
mod well_formed;

pub use aggregator::Aggregator;
pub(crate) use forwarding::select_data;
pub use messages::{Aggregate, Bundle, Lanes, MAX_VOTE_DATA, Refusal, Report};
pub(crate) use received_aggregate::{ReceivedAggregate, VerifiedSignature};
pub(crate) use received_reports::{DrawOrder, ReceivedReports};
pub use selection_proofs::SeatProof;
pub use verification::KeyedTree;
