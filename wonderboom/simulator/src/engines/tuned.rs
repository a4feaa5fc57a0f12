//! The node's own code, driven as the gateway and the beacon node drive it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bls::lab::Work;
use bls::{KeySum, Message, Signature, SignatureSet};
use ssz::Encode;
use state_processing::KeySums;
use state_processing::block::{decode_vote_signers, get_bitmap_budget};
use tree::{Aggregator, ChainView, CommitteeId, Included, KeyedTree, Packer, get_tree, pack_votes};
use types::{BitSet, Slot, VoteAggregate, VoteData, compute_signing_root};

use crate::validator_set::{DOMAIN, ValidatorSet};
use crate::workload::{Workload, decode};

pub(crate) struct TunedEngine<'a> {
    validator_set: &'a ValidatorSet,
    data: VoteData,
    everyone: KeySum,
    /// One seat on each level. Like seats on different machines they share no work, apart from the
    /// key sums that are made before the slot.
    seats: Vec<Aggregator>,
    packer: Packer,
}

impl<'a> TunedEngine<'a> {
    pub(crate) fn new(validator_set: &'a ValidatorSet, workload: &Workload) -> Result<Self> {
        let tree = get_tree(workload.basis.clone(), workload.data.target.slot);
        let keyed = Arc::new(KeyedTree::new(tree, validator_set.keys.clone(), |_| DOMAIN));
        let seat = |level| {
            Aggregator::with_seats(
                keyed.clone(),
                [(CommitteeId { level, index: 0 }, [0].into_iter().collect())],
                workload.secret,
            )
        };
        let packer = Packer::new(keyed.clone(), workload.secret);
        let everyone = validator_set.keys.sum(validator_set.everyone.iter())?;
        Ok(Self {
            validator_set,
            data: workload.data,
            everyone,
            packer,
            seats: (0..=workload.basis.shape().top_level()).map(seat).collect(),
        })
    }
}

impl super::SlotEngine for TunedEngine<'_> {
    /// The steps of `process_vote_aggregates` that do not need a state.
    fn verify_block(&mut self, aggregates: &[u8]) -> Result<()> {
        let aggregates = decode::<Vec<VoteAggregate>>(aggregates)?;
        let active = &self.validator_set.everyone;
        let message = Message::new(compute_signing_root(
            &aggregates.first().context("the block is empty")?.data,
            DOMAIN,
        ));
        let signers = decode_vote_signers(&aggregates, |_| Ok(active))?;
        let mut sums = KeySums::new(&self.validator_set.keys, [(active, self.everyone)]);
        let mut sets = Vec::new();
        for (aggregate, signers) in aggregates.iter().zip(&signers) {
            let signature = Signature::from_bytes(&aggregate.signature)?;
            sets.push(SignatureSet {
                key: sums.of(signers)?,
                message: &message,
                signature,
            });
        }
        ensure!(
            bls::verify_each(&sets).into_iter().all(|valid| valid),
            "the block's aggregates are invalid"
        );
        Ok(())
    }

    fn aggregate(&mut self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<u8>> {
        let seat = self
            .seats
            .get_mut(level)
            .context("there is no such level")?;
        for bytes in messages {
            if level == 0 {
                seat.on_bundle(decode(bytes)?)
            } else {
                seat.on_report(decode(bytes)?)
            }?;
        }
        Ok(seat
            .poll()
            .first()
            .context("the seat did not send")?
            .as_ssz_bytes())
    }

    fn pack(&mut self, messages: &[Vec<u8>]) -> Result<Vec<VoteAggregate>> {
        for bytes in messages {
            self.packer.on_report(decode(bytes)?)?;
        }
        let slot = self.packer.keyed_tree().tree().slot().saturating_add(1);
        let chain = NextBlock::new(slot, &self.validator_set.everyone, self.data);
        Ok(pack_votes([&mut self.packer], &chain))
    }

    fn work(&self) -> Work {
        Work::so_far()
    }
}

/// A chain that has none of the slot's votes yet.
pub(crate) struct NextBlock<'a> {
    slot: Slot,
    everyone: &'a BitSet,
    nobody: BitSet,
    matching: VoteData,
}

impl<'a> NextBlock<'a> {
    pub(crate) fn new(slot: Slot, everyone: &'a BitSet, matching: VoteData) -> Self {
        Self {
            slot,
            everyone,
            nobody: BitSet::default(),
            matching,
        }
    }
}

impl ChainView for NextBlock<'_> {
    fn slot(&self) -> Slot {
        self.slot
    }

    fn budget(&self) -> usize {
        get_bitmap_budget(self.everyone.len())
    }

    fn active(&self, _: Slot) -> Option<&BitSet> {
        Some(self.everyone)
    }

    fn included(&self, data: &VoteData) -> Option<Included<'_>> {
        Some(Included {
            validators: &self.nobody,
            matching: *data == self.matching,
        })
    }
}
