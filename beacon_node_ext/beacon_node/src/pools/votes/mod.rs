//! The pool of top-level reports, kept for as long as their votes can be included, and of region
//! changes. See spec/wonderboom/validator.md.
//!
//! It has its own thread, so that verifying reports never delays block import. It reads the chain
//! only through its view.

mod region_changes;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use gossip_validation::{GossipError, ReportError, ReportRelay};
use network::{Directory, MessageAcceptance, SignedReport};
use state_processing::State;
use state_processing::block::get_bitmap_budget;
use tree::{KeyedTree, Packer, StateView, TreeBasis, VerifiedVotes, pack_votes};
use types::{
    Epoch, ForkName, Preset, Root, SignedRegionChange, Slot, SlotCheckpoint, VoteAggregate,
    VoteData, WonderboomBody, constants,
};

use self::region_changes::RegionChangePool;
use crate::chain::BeaconChainView;

/// The bases of the current and the next epoch, with room for a reorg.
const KEPT_BASES: usize = 4;

/// Why a report is not pooled or forwarded.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReportPoolError {
    #[error("reports for slot {0} are not taken now")]
    SlotNotOpen(Slot),
    #[error(transparent)]
    Gossip(#[from] ReportError),
    #[error("{0}")]
    Packer(tree::Refusal),
    /// This node's fault, not the report's.
    #[error("{0:#}")]
    Internal(#[from] anyhow::Error),
}

impl ReportPoolError {
    /// The validation result to report to gossipsub.
    pub(crate) fn acceptance(&self) -> MessageAcceptance {
        match self {
            Self::Gossip(error) => error.acceptance(),
            Self::SlotNotOpen(_) | Self::Packer(_) | Self::Internal(_) => MessageAcceptance::Ignore,
        }
    }
}

/// A packer for each recent slot, and the region changes.
pub(crate) struct VotePool {
    packers: BTreeMap<Slot, Packer>,
    /// By epoch and by the block that fixed its seed.
    bases: BTreeMap<(Epoch, Root), Arc<TreeBasis>>,
    relay: ReportRelay,
    region_changes: RegionChangePool,
}

impl VotePool {
    pub(crate) fn new(genesis_validators_root: Root) -> Self {
        Self {
            packers: BTreeMap::new(),
            bases: BTreeMap::new(),
            relay: ReportRelay::new(genesis_validators_root),
            region_changes: RegionChangePool::default(),
        }
    }

    /// The packer of an open slot.
    pub(crate) fn packer(&mut self, slot: Slot) -> Option<&mut Packer> {
        self.packers.get_mut(&slot)
    }

    /// The basis of an epoch's trees on the canonical chain, and the block that fixed its seed.
    pub(crate) fn tree_basis<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        epoch: Epoch,
    ) -> Result<(Root, Arc<TreeBasis>)> {
        // The fork epoch's weights are taken at the upgrade, so its trees are not known an epoch
        // ahead.
        let before = epoch.saturating_sub(1);
        let is_first = view.head_state.config().fork_name_at(before) == ForkName::Fulu;
        let known_in = if is_first { epoch } else { before };
        let key = (epoch, view.block_before(known_in));
        if let Some(basis) = self.bases.get(&key) {
            return Ok((key.1, basis.clone()));
        }
        let basis = Arc::new(TreeBasis::of_state(
            &view.state_between(known_in, epoch)?,
            epoch,
        )?);
        if self.bases.len() >= KEPT_BASES {
            self.bases.pop_first();
        }
        self.bases.insert(key, basis.clone());
        Ok((key.1, basis))
    }

    /// Computes the slot's tree and key sums, unless that is done or the slot is before the fork.
    pub(crate) fn open_slot<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        slot: Slot,
    ) -> Result<()> {
        let state = &view.head_state;
        let epoch = slot.epoch::<P>();
        if state.config().fork_name_at(epoch) != ForkName::Fulu && !self.packers.contains_key(&slot)
        {
            let (_, basis) = self.tree_basis(view, epoch)?;
            let tree = KeyedTree::new(
                tree::get_tree(basis, slot),
                state.keys().clone(),
                |domain_type| state.signing_domain(domain_type, epoch),
            );
            self.packers
                .insert(slot, Packer::new(Arc::new(tree), rand::random()));
        }
        Ok(())
    }

    /// Verifies a report from gossip, and pools it if it is valid.
    pub(crate) fn on_report<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        signed: SignedReport,
        directory: &Directory,
        now: Slot,
    ) -> Result<(), ReportPoolError> {
        let slot = signed.report.slot;
        if !ReportRelay::is_current(slot, now) {
            return Err(ReportPoolError::SlotNotOpen(slot));
        }
        // Only the clock opens the next slot, whose tree may depend on a block that is yet to come.
        if slot <= now {
            self.open_slot(view, slot)?;
        }
        let Some(packer) = self.packers.get_mut(&slot) else {
            return Err(ReportPoolError::SlotNotOpen(slot));
        };
        let keyed = packer.keyed_tree();
        self.relay
            .is_relayable_report(&signed.report, &signed.signature, keyed, directory, now)?;
        packer
            .on_report(signed.report)
            .map_err(ReportPoolError::Packer)
    }

    /// Pools a verified region change.
    pub(crate) fn on_region_change<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        change: SignedRegionChange,
    ) {
        self.region_changes.insert(change, &view.head_state);
    }

    /// Forgets what has expired, and returns what fork choice can count in `slot`.
    pub(crate) fn on_slot<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        slot: Slot,
    ) -> Vec<VerifiedVotes> {
        self.packers = self
            .packers
            .split_off(&slot.saturating_sub(P::SLOTS_PER_EPOCH));
        let is_known = |data: &VoteData| view.tree.get(&data.target.root).is_some();
        let recent = self.packers.range_mut(slot.saturating_sub(2)..slot);
        recent
            .flat_map(|(_, packer)| packer.largest(is_known))
            .collect()
    }

    /// The largest aggregate that gossip brought for each vote of `slot`, for the slasher.
    pub(crate) fn aggregates_from_gossip(&mut self, slot: Slot) -> Vec<VerifiedVotes> {
        self.packer(slot)
            .map_or_else(Vec::new, |packer| packer.largest(|_| true))
    }

    /// Records what honest validators vote for in `slot` if its block does not reach them. `view`
    /// must have the head for that slot.
    pub(crate) fn start_slot_view<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        slot: Slot,
    ) -> Result<()> {
        let mut both = self.packers.range_mut(slot.saturating_sub(1)..=slot).rev();
        let Some((_, packer)) = both.next().filter(|(at, _)| **at == slot) else {
            return Ok(());
        };
        if view.head().slot < slot {
            packer.expect(view.get_vote_for(view.head().root, slot)?);
        }
        if let Some((_, previous)) = both.next() {
            packer.expect_rivals(previous);
        }
        Ok(())
    }

    /// Records the vote for a block that arrived in its own slot, and whether it arrived early.
    pub(crate) fn update_slot_view<P: Preset>(
        &mut self,
        view: &BeaconChainView<P>,
        block: SlotCheckpoint,
        is_early: bool,
    ) -> Result<()> {
        if let Some(packer) = self.packer(block.slot) {
            packer.update_slot_view(
                view.get_vote_for(block.root, block.slot)?,
                is_early && view.head() == block,
            );
        }
        Ok(())
    }

    /// Fills `body` for a block on `state` with the last slot's votes, the votes that earlier
    /// proposers left out, and region changes. `proof` replaces the last lanes.
    pub(crate) fn get_block_votes<P: Preset>(
        &mut self,
        state: &State<P>,
        mut proof: Vec<VoteAggregate>,
        body: &mut WonderboomBody<P>,
    ) -> Result<()> {
        body.regional = state.regional().map(|_| self.region_changes.pack(state));
        let with_proof = |proof: &[VoteAggregate]| {
            body.count_bitmap_bytes()
                + proof
                    .iter()
                    .map(|aggregate| aggregate.participants.len())
                    .sum::<usize>()
        };
        // The proof was sized before the region changes were known.
        while with_proof(&proof) > get_bitmap_budget(state.validators.len())
            && proof.pop().is_some()
        {}
        let chain = StateView {
            state,
            spent: with_proof(&proof),
        };
        let packers = self
            .packers
            .range_mut(..state.slot)
            .map(|(_, packer)| packer);
        let mut aggregates = pack_votes(packers, &chain);
        aggregates.truncate((constants::MAX_VOTE_AGGREGATES as usize).saturating_sub(proof.len()));
        aggregates.extend(proof);
        body.vote_aggregates = aggregates
            .try_into()
            .map_err(|error| anyhow!("too many aggregates: {error:?}"))?;
        Ok(())
    }
}
