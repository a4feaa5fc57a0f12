//! Queues the votes and attestations of imported blocks until the slasher searches them.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use state_processing::block::{get_aggregates_signers, get_attesting_indices};
use tree::VerifiedVotes;
use types::{Attestation, IndexedAttestation, Preset, Slot, ValidatorIndex};

use crate::Node;
use crate::chain::ExecutionPendingBlock;

/// The most blocks that wait. In a long sync, only the latest are searched.
const MAX_BLOCKS: usize = 256;

/// Votes and attestations with valid signatures.
pub(crate) struct SlasherInput<P: Preset> {
    pub(crate) votes: Vec<VerifiedVotes>,
    pub(crate) attestations: Vec<IndexedAttestation<P>>,
}

impl<P: Preset> SlasherInput<P> {
    /// The votes and attestations of a block, with their signers resolved.
    pub(crate) fn in_block(
        ExecutionPendingBlock {
            block, post_state, ..
        }: &ExecutionPendingBlock<P>,
    ) -> Result<Self> {
        let body = &block.message.body;
        let aggregates = body
            .wonderboom
            .as_ref()
            .map_or(&[][..], |body| &body.vote_aggregates);
        let votes = aggregates
            .iter()
            .zip(get_aggregates_signers(post_state, aggregates)?);
        let votes = votes.map(|(it, signers)| VerifiedVotes {
            data: it.data,
            signers,
            signature: it.signature,
        });
        let indexed = |attestation: &Attestation<P>| {
            let mut indices = get_attesting_indices(post_state, attestation)?;
            indices.sort_unstable();
            let indices: Vec<_> = indices.into_iter().map(ValidatorIndex::from).collect();
            let attesting_indices = indices
                .try_into()
                .map_err(|error| anyhow!("too many attesters: {error:?}"))?;
            Ok(IndexedAttestation {
                attesting_indices,
                data: attestation.data,
                signature: attestation.signature,
            })
        };
        let attestations = body
            .attestations
            .iter()
            .map(indexed)
            .collect::<Result<_>>()?;
        Ok(Self {
            votes: votes.collect(),
            attestations,
        })
    }
}

/// One entry for each imported block, oldest first.
pub(crate) struct SlasherQueue<P: Preset>(Mutex<VecDeque<SlasherInput<P>>>);

impl<P: Preset> SlasherQueue<P> {
    pub(crate) fn new() -> Self {
        Self(Mutex::default())
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<SlasherInput<P>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, seen: SlasherInput<P>) {
        let mut blocks = self.lock();
        if blocks.len() >= MAX_BLOCKS {
            blocks.pop_front();
        }
        blocks.push_back(seen);
    }
}

impl<P: Preset> Node<P> {
    /// Takes the queued blocks' contents, and the aggregates that gossip brought for `slot`.
    pub(crate) async fn take_slasher_input(&self, slot: Slot) -> Result<SlasherInput<P>> {
        let mut all = SlasherInput {
            votes: Vec::new(),
            attestations: Vec::new(),
        };
        for seen in std::mem::take(&mut *self.slasher_queue.lock()) {
            all.votes.extend(seen.votes);
            all.attestations.extend(seen.attestations);
        }
        all.votes.extend(
            self.votes
                .call(move |pool| pool.aggregates_from_gossip(slot))
                .await?,
        );
        Ok(all)
    }
}
