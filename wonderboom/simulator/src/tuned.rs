//! The node's own code, driven as the gateway and the beacon node drive it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bls::{KeySum, Message, Signature, SignatureSet, Work};
use ssz::Encode;
use state_processing::KeySums;
use state_processing::block::{bitmap_budget, decode_vote_signers};
use tree::{Aggregator, CommitteeId, Included, KeyedTree, Ledger, Packer, Rule, Tree, pack_block};
use types::*;

use crate::workload::{Workload, decode};
use crate::world::{DOMAIN, World};

pub(crate) struct Tuned<'a> {
    world: &'a World,
    data: VoteData,
    everyone: KeySum,
    /// By level. They share nothing but the key sums, as seats on different machines would not.
    seats: Vec<Aggregator>,
    packer: Packer,
}

impl<'a> Tuned<'a> {
    pub(crate) fn new(world: &'a World, workload: &Workload) -> Result<Self> {
        let tree = Tree::new(workload.basis.clone(), workload.data.target.slot);
        let keyed = Arc::new(KeyedTree::new(tree, world.keys.clone(), |_| DOMAIN));
        let seat = |level| {
            Aggregator::with_seats(
                keyed.clone(),
                [(CommitteeId { level, index: 0 }, [0].into_iter().collect())],
                workload.secret,
            )
        };
        let packer = Packer::new(keyed.clone(), workload.secret);
        let everyone = world.keys.sum(world.everyone.iter())?;
        Ok(Self {
            world,
            data: workload.data,
            everyone,
            packer,
            seats: (0..=workload.basis.shape().top_level()).map(seat).collect(),
        })
    }
}

impl crate::run::Roles for Tuned<'_> {
    /// The steps of `process_vote_aggregates` that do not need a state.
    fn check_block(&mut self, aggregates: &[u8]) -> Result<()> {
        let aggregates = decode::<Vec<VoteAggregate>>(aggregates)?;
        let active = &self.world.everyone;
        let message = Message::new(compute_signing_root(
            &aggregates.first().context("the block is empty")?.data,
            DOMAIN,
        ));
        let signers = decode_vote_signers(&aggregates, |_| Ok(active))?;
        let mut sums = KeySums::new(&self.world.keys, [(active, self.everyone)]);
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
        let ledger = NextBlock::new(slot, &self.world.everyone, self.data);
        Ok(pack_block([&mut self.packer], &ledger, Rule::Full))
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

impl Ledger for NextBlock<'_> {
    fn slot(&self) -> Slot {
        self.slot
    }

    fn budget(&self) -> usize {
        bitmap_budget(self.everyone.len())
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
