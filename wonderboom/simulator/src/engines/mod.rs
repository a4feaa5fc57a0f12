//! The implementations of aggregation that are timed against each other.

pub(crate) mod paper;
pub(crate) mod tuned;

use anyhow::Result;
use bls::lab::Work;
use types::VoteAggregate;

use crate::workload::Workload;
use crate::{Engine, ValidatorSet};

/// One slot's work for a validator, a seat on each level and the next proposer. Messages come and
/// go as SSZ, so that decoding and encoding are timed too.
pub(crate) trait SlotEngine: Send {
    /// Verifies the vote aggregates of the block that starts the slot.
    fn verify_block(&mut self, aggregates: &[u8]) -> Result<()>;

    /// The report of the seat on this level.
    fn aggregate(&mut self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<u8>>;

    /// The next block's vote aggregates, from the top-level reports.
    fn pack(&mut self, messages: &[Vec<u8>]) -> Result<Vec<VoteAggregate>>;

    /// The BLS operations so far. Only the difference between two calls has a meaning.
    fn work(&self) -> Work;
}

/// Does the work that can be done before the slot: drawing the tree, and summing its keys.
pub(crate) fn prepare<'a>(
    engine: Engine,
    validator_set: &'a ValidatorSet,
    workload: &Workload,
) -> Result<Box<dyn SlotEngine + 'a>> {
    Ok(match engine {
        Engine::Tuned => Box::new(tuned::TunedEngine::new(validator_set, workload)?),
        Engine::Paper | Engine::Ethereum => {
            Box::new(paper::PaperEngine::new(validator_set, workload)?)
        }
    })
}
