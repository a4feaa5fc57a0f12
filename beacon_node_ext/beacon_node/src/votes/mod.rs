//! Top-level reports, kept for as long as their votes can be included.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use environment::Pipeline;
use network::{Directory, ReportRelay, SignedReport, Verdict};
use state_processing::State;
use state_processing::block::get_vote_signers;
use tree::{KeyedTree, Packer, Rule, StateLedger, Tree, TreeBasis, VerifiedVotes, pack_block};
use types::*;

use super::Chain;
use super::region_pool::RegionPool;

/// The bases of the current and the next epoch, with room for a reorg.
const KEPT_BASES: usize = 4;
/// Blocks' aggregates that wait to be searched for offenders. In a long sync, only the last are.
const MAX_UNSEARCHED: usize = 256;

pub(super) struct VotePool {
    packers: BTreeMap<Slot, Packer>,
    /// By epoch and by the block that fixed its seed.
    bases: BTreeMap<(Epoch, Root), Arc<TreeBasis>>,
    relay: ReportRelay,
    region_changes: RegionPool,
    unsearched: VecDeque<VerifiedVotes>,
}

impl VotePool {
    pub(super) fn new(genesis_validators_root: Root) -> Self {
        Self {
            packers: BTreeMap::new(),
            bases: BTreeMap::new(),
            relay: ReportRelay::new(genesis_validators_root),
            region_changes: RegionPool::default(),
            unsearched: VecDeque::new(),
        }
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

    /// Notes the votes in a valid block, whose state this is.
    pub(super) fn on_block<P: Preset>(&mut self, body: &BeaconBlockBody<P>, state: &State<P>) -> Result<()> {
        let aggregates = body.wonderboom.as_ref().map_or(&[][..], |body| &body.vote_aggregates);
        for (&VoteAggregate { data, signature, .. }, signers) in
            aggregates.iter().zip(get_vote_signers(state, aggregates)?)
        {
            self.unsearched.push_back(VerifiedVotes { data, signers, signature });
        }
        self.unsearched.drain(..self.unsearched.len().saturating_sub(MAX_UNSEARCHED));
        Ok(())
    }

    pub(super) fn packer(&mut self, slot: Slot) -> Option<&mut Packer> {
        self.packers.get_mut(&slot)
    }

    pub(super) fn expect_rivals(&mut self, slot: Slot) {
        let mut both = self.packers.range_mut(slot.saturating_sub(1)..=slot);
        if let (Some((_, previous)), Some((_, packer))) = (both.next(), both.next()) {
            packer.expect_rivals(previous);
        }
    }

    /// Completes the fork's part of a block on `state`: the last slot's votes, what earlier proposers
    /// left out, and region changes.
    pub(super) fn pack<P: Preset>(&mut self, state: &State<P>, body: &mut WonderboomBody<P>) -> Result<()> {
        body.regional = state.regional().map(|_| self.region_changes.pack(state));
        let (packers, ledger) =
            (self.packers.range_mut(..state.slot), StateLedger { state, spent: body.bitmap_bytes() });
        let aggregates = pack_block(packers.map(|(_, packer)| packer), &ledger, Rule::Full);
        body.vote_aggregates =
            aggregates.try_into().map_err(|error| anyhow!("too many aggregates: {error:?}"))?;
        Ok(())
    }
}

impl<P: Preset> Chain<P> {
    /// The basis of an epoch's trees on the canonical chain, and the block that fixed its seed.
    pub(crate) fn tree_basis(&mut self, epoch: Epoch) -> Result<(Root, Arc<TreeBasis>)> {
        // The fork epoch's weights are taken at the upgrade, so its trees are not known an epoch ahead.
        let is_first = Pipeline::in_epoch(&self.config, epoch.saturating_sub(1)) == Pipeline::Committees;
        let known_in = if is_first { epoch } else { epoch.saturating_sub(1) };
        let key = (epoch, self.view().block_before(known_in));
        if let Some(basis) = self.pool.bases.get(&key) {
            return Ok((key.1, basis.clone()));
        }
        let basis = Arc::new(TreeBasis::of_state(&self.state_between(known_in, epoch)?, epoch)?);
        if self.pool.bases.len() >= KEPT_BASES {
            self.pool.bases.pop_first();
        }
        self.pool.bases.insert(key, basis.clone());
        Ok((key.1, basis))
    }

    pub(super) fn open_pool_for(&mut self, slot: Slot) -> Result<()> {
        if self.pipeline(slot) == Pipeline::Tree && !self.pool.packers.contains_key(&slot) {
            let ((_, basis), state) = (self.tree_basis(slot.epoch::<P>())?, self.view().head_state.clone());
            let tree = KeyedTree::new(Tree::new(basis, slot), state.keys().clone(), |domain_type| {
                state.signing_domain(domain_type, slot.epoch::<P>())
            });
            self.pool.packers.insert(slot, Packer::new(Arc::new(tree), rand::random()));
        }
        Ok(())
    }

    /// The aggregates that gossip brought for `slot`, whatever they are for, and those in blocks since the last call.
    pub(crate) fn take_seen_votes(&mut self, slot: Slot) -> Vec<VerifiedVotes> {
        let gossiped = self.pool.largest(slot..slot.saturating_add(1), |_| true);
        self.pool.unsearched.drain(..).chain(gossiped).collect()
    }

    /// `change` has been verified.
    pub(crate) fn on_region_change(&mut self, change: SignedRegionChange) {
        self.pool.region_changes.insert(change, &self.view().head_state);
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
        Ok(match self.pool.relay.judge(&signed, packer.keyed_tree(), directory, now) {
            Verdict::Accept => packer.on_report(signed.report).map_or(Verdict::Ignore, |()| Verdict::Accept),
            verdict => verdict,
        })
    }
}
