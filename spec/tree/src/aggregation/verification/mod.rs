//! Lazy verification: the signature half of the specification's `verify_aggregate`, applied in
//! batches and only to the aggregates that have been selected.
//!
//! | File | Job |
//! | --- | --- |
//! | `verifier` | The loop that selects, verifies and selects again |
//! | `schedule` | Which of a committee's aggregates to verify in one round |
//! | `keyed_tree` | A tree with its validators' keys, and the interface to the cryptography |
//! | `bls_backend` | The pairing checks |
//! | `key_additions` | Summing the signers' keys with few additions |

mod bls_backend;
mod key_additions;
mod keyed_tree;
mod schedule;
mod verifier;

pub(crate) use key_additions::additions_from_scratch;
pub use keyed_tree::KeyedTree;
pub(crate) use keyed_tree::{Backend, MessageCache};
pub(crate) use schedule::Round;
pub(crate) use verifier::Verifier;
