//! Tools for experiments and tests. A node needs nothing from this module.
//!
//! - [`Rule`] swaps in the baseline rules that Wonderboom's are compared with, through
//!   [`Aggregator::with_rule`](crate::Aggregator::with_rule) and [`pack_votes_with_rule`].
//! - [`SignatureScheme`] swaps BLS for a fake scheme that is fast enough for long simulations,
//!   through [`KeyedTree::with_scheme`](crate::KeyedTree::with_scheme).

mod baseline_rules;
mod fake_signatures;

pub use baseline_rules::{Rule, pack_votes_with_rule};
pub use fake_signatures::SignatureScheme;
