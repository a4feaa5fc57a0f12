//! Top-level reports, kept for as long as their votes can be included.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use network::{Directory, ReportRelay, SignedReport, Verdict};
use state_processing::State;
use state_processing::block::{bitmap_budget, is_matching_vote, validate_vote_data};
use tree::{Included, KeyedTree, Packer, Tree, TreeBasis, VerifiedVotes, pack_block};
use types::*;

use super::Chain;

/// The bases of the current and the next epoch, with room for a reorg.
const KEPT_BASES: usize = 4;

pub(super) struct VotePool {
    packers: BTreeMap<Slot, Packer>,
    /// By epoch and by the block that fixed its seed.
    bases: BTreeMap<(Epoch, Root), Arc<TreeBasis>>,
    relay: ReportRelay,
}

impl VotePool {
    pub(super) fn new(genesis_validators_root: Root) -> Self {
        Self {
            packers: BTreeMap::new(),
            bases: BTreeMap::new(),
            relay: ReportRelay::new(genesis_validators_root),
        }
    }

    #[cfg(test)]
    pub(super) fn packer(&mut self, slot: Slot) -> Option<&mut Packer> {
        self.packers.get_mut(&slot)
    }

    pub(super) fn forget_before(&mut self, slot: Slot) {
        self.packers = self.packers.split_off(&slot);
    }

    pub(super) fn largest(
        &mut self,
        slots: Range<Slot>,
        wanted: impl Fn(&VoteData) -> bool,
    ) -> Vec<VerifiedVotes> {
        self.packers.range_mut(slots).flat_map(|(_, packer)| packer.largest(&wanted)).collect()
    }

    /// The aggregates for a block on `state`: the last slot's votes, and what earlier proposers left out.
    pub(super) fn pack<P: Preset>(&mut self, state: &State<P>) -> Vec<VoteAggregate> {
        let active = |slot: Slot| state.active_at(slot.epoch::<P>()).ok();
        let included = |data: &VoteData| {
            validate_vote_data(state, data).ok()?;
            let (record, matching) =
                (state.votes().ok()?.votes_at(data.target.slot)?, is_matching_vote(state, data).ok()?);
            let validators = if matching { &record.matching } else { &record.included };
            // Once everyone is in, the reports need not be looked at.
            (!active(data.target.slot)?.is_subset(validators)).then_some(Included { validators, matching })
        };
        let offers =
            self.packers.range_mut(..state.slot).flat_map(|(_, packer)| packer.offers(included)).collect();
        pack_block(offers, active, bitmap_budget(state.validators.len()))
    }
}

impl<P: Preset> Chain<P> {
    /// The basis of an epoch's trees on the canonical chain, and the block that fixed its seed.
    pub(crate) fn tree_basis(&mut self, epoch: Epoch) -> Result<(Root, Arc<TreeBasis>)> {
        let key = (epoch, self.view().block_before(epoch.saturating_sub(1))?);
        if let Some(basis) = self.pool.bases.get(&key) {
            return Ok((key.1, basis.clone()));
        }
        let state = self.state_knowing(epoch)?;
        let seed = state.get_seed(epoch, DomainType::Vote)?;
        let basis = Arc::new(TreeBasis::new(
            seed,
            P::SHUFFLE_ROUND_COUNT as u8,
            &state.tree_members(epoch)?,
            state.config(),
        )?);
        if self.pool.bases.len() >= KEPT_BASES {
            self.pool.bases.pop_first();
        }
        self.pool.bases.insert(key, basis.clone());
        Ok((key.1, basis))
    }

    pub(super) fn open_pool_for(&mut self, slot: Slot) -> Result<()> {
        if !self.pool.packers.contains_key(&slot) {
            let ((_, basis), state) = (self.tree_basis(slot.epoch::<P>())?, self.view().head_state.clone());
            let tree = KeyedTree::new(
                Tree::new(basis, slot),
                state.keys().clone(),
                state.get_domain(DomainType::Vote, slot.epoch::<P>()),
            );
            self.pool.packers.insert(slot, Packer::new(Arc::new(tree), rand::random()));
        }
        Ok(())
    }

    pub(crate) fn on_report(
        &mut self,
        signed: SignedReport,
        directory: &Directory,
        now: Slot,
    ) -> Result<Verdict> {
        let slot = signed.report.slot;
        if !ReportRelay::is_current(slot, now) {
            return Ok(Verdict::Ignore);
        }
        self.open_pool_for(slot)?;
        let Some(packer) = self.pool.packers.get_mut(&slot) else { return Ok(Verdict::Ignore) };
        Ok(match self.pool.relay.judge(&signed, packer.tree(), directory, now) {
            Verdict::Accept => packer.on_report(signed.report).map_or(Verdict::Ignore, |()| Verdict::Accept),
            verdict => verdict,
        })
    }
}
