//! The signed block headers that this node has seen. They reveal double proposals, and bound the
//! work that one validator's signatures can cause.

use std::collections::{BTreeMap, HashMap, VecDeque};

use types::{
    BeaconBlockHeader, Epoch, ProposerSlashing, Root, SignedBeaconBlockHeader, Slot, ValidatorIndex,
};

use super::BlockSource;

/// How many versions of one proposal are processed if they were requested. This is one more than
/// gossip allows, since the rest of the network may have received another version.
const MAX_RPC_VERSIONS: usize = 2;
/// Bounds the headers whose signer is not known to be the proposer. Any validator can sign any
/// number of those.
const MAX_UNCONFIRMED: usize = 4096;
/// How many roots of invalid blocks are kept.
const MAX_INVALID: usize = 1024;
/// Blocks with unknown parents, from this many slots and proposers, show that the node is behind.
/// One is not enough, since any proposer can sign such a block.
const MIN_ORPHAN_SIGNERS: usize = 3;
/// The newest of those blocks must be at most this many slots old.
const ORPHAN_EXPIRY_SLOTS: u64 = 2;

type Proposal = (Slot, ValidatorIndex);

/// What made a block invalid.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockFault {
    /// The state transition. No honest node builds on such a block, or attests to it.
    Consensus,
    /// The execution client's verdict. A node that is syncing optimistically may follow the block.
    Payload,
}

/// Holds only headers with valid signatures.
#[derive(Default)]
pub(super) struct ObservedProposals {
    seen: BTreeMap<Proposal, Observation>,
    /// The proposals whose signer was not known to be the proposer when first seen, oldest first.
    unconfirmed: VecDeque<Proposal>,
    invalid: VecDeque<(Root, BlockFault)>,
    /// The epoch in which each validator last used its allowance. Once an epoch, a signature alone
    /// buys a state advance or the import of an extra version of a block. The allowance is restored
    /// when the validator proves to be a slot's proposer.
    allowance_used: HashMap<ValidatorIndex, Epoch>,
    /// The signers of the latest blocks with unknown parents.
    orphan_signers: BTreeMap<Slot, ValidatorIndex>,
    evidence: Vec<ProposerSlashing>,
}

struct Observation {
    first: SignedBeaconBlockHeader,
    is_equivocation: bool,
    processed: Vec<Root>,
}

fn proposal(header: &BeaconBlockHeader) -> Proposal {
    (header.slot, header.proposer_index)
}

impl ObservedProposals {
    pub(super) fn has_seen(&self, header: &BeaconBlockHeader) -> bool {
        self.seen.contains_key(&proposal(header))
    }

    pub(super) fn has_processed(&self, slot: Slot, proposer: ValidatorIndex) -> bool {
        self.seen
            .get(&(slot, proposer))
            .is_some_and(|seen| !seen.processed.is_empty())
    }

    pub(super) fn is_equivocation(&self, header: &BeaconBlockHeader) -> bool {
        self.seen
            .get(&proposal(header))
            .is_some_and(|seen| seen.is_equivocation)
    }

    /// Records a header, and makes a slashing if it conflicts with an earlier one.
    pub(super) fn note(&mut self, header: SignedBeaconBlockHeader, is_expected_proposer: bool) {
        let key = proposal(&header.message);
        let Some(seen) = self.seen.get_mut(&key) else {
            self.seen.insert(
                key,
                Observation {
                    first: header,
                    is_equivocation: false,
                    processed: Vec::new(),
                },
            );
            if !is_expected_proposer {
                self.unconfirmed.push_back(key);
            }
            if self.unconfirmed.len() > MAX_UNCONFIRMED
                && let Some(oldest) = self.unconfirmed.pop_front()
                && self
                    .seen
                    .get(&oldest)
                    .is_some_and(|seen| seen.processed.is_empty())
            {
                self.seen.remove(&oldest);
            }
            return;
        };
        if seen.first.message != header.message && !seen.is_equivocation {
            seen.is_equivocation = true;
            self.evidence.push(ProposerSlashing {
                signed_header_1: seen.first.clone(),
                signed_header_2: header,
            });
        }
    }

    pub(super) fn take_evidence(&mut self) -> Vec<ProposerSlashing> {
        std::mem::take(&mut self.evidence)
    }

    /// Whether this version of a proposal is within the limit for its source. The same block may be
    /// processed again, as after the execution client was offline.
    pub(super) fn may_process(
        &self,
        header: &BeaconBlockHeader,
        root: Root,
        source: BlockSource,
    ) -> bool {
        let processed = self
            .seen
            .get(&proposal(header))
            .map_or(&[][..], |seen| &seen.processed);
        processed.contains(&root)
            || match source {
                BlockSource::Gossip => processed.is_empty(),
                BlockSource::Rpc => processed.len() < MAX_RPC_VERSIONS,
                BlockSource::RpcWithDescendant => true,
            }
    }

    pub(super) fn note_processed(&mut self, header: SignedBeaconBlockHeader, root: Root) {
        self.note(header.clone(), true);
        if let Some(seen) = self.seen.get_mut(&proposal(&header.message))
            && !seen.processed.contains(&root)
        {
            seen.processed.push(root);
        }
    }

    pub(super) fn is_invalid(&self, root: Root) -> bool {
        self.fault(root).is_some()
    }

    pub(super) fn fault(&self, root: Root) -> Option<BlockFault> {
        let found = self.invalid.iter().find(|(invalid, _)| *invalid == root);
        found.map(|(_, fault)| *fault)
    }

    pub(super) fn note_invalid(&mut self, root: Root, fault: BlockFault) {
        self.invalid.truncate(MAX_INVALID - 1);
        self.invalid.push_front((root, fault));
    }

    pub(super) fn has_allowance(&self, validator: ValidatorIndex, now: Epoch) -> bool {
        self.allowance_used
            .get(&validator)
            .is_none_or(|then| *then < now)
    }

    /// Uses the validator's allowance. Returns false if it has already been used in this epoch.
    pub(super) fn take_allowance(&mut self, validator: ValidatorIndex, now: Epoch) -> bool {
        self.allowance_used.retain(|_, then| *then >= now);
        self.allowance_used.insert(validator, now).is_none()
    }

    pub(super) fn restore_allowance(&mut self, validator: ValidatorIndex) {
        self.allowance_used.remove(&validator);
    }

    pub(super) fn note_orphan(&mut self, header: &BeaconBlockHeader) {
        let signer = header.proposer_index;
        if self
            .orphan_signers
            .range(header.slot..)
            .all(|(_, other)| *other != signer)
        {
            self.orphan_signers.retain(|_, other| *other != signer);
            self.orphan_signers.insert(header.slot, signer);
        }
        if self.orphan_signers.len() > MIN_ORPHAN_SIGNERS {
            self.orphan_signers.pop_first();
        }
    }

    /// Whether proposers are building on blocks that this node lacks.
    pub(super) fn has_seen_later_chain(&self, head: Slot, now: Slot) -> bool {
        let is_fresh = |(newest, _): (&Slot, _)| newest.saturating_add(ORPHAN_EXPIRY_SLOTS) >= now;
        self.orphan_signers
            .keys()
            .filter(|slot| **slot > head)
            .count()
            >= MIN_ORPHAN_SIGNERS
            && self.orphan_signers.last_key_value().is_some_and(is_fresh)
    }

    /// Prunes old headers. The canonical ones can still be read from the database.
    pub(super) fn forget_before(&mut self, slot: Slot) {
        self.seen = self.seen.split_off(&(slot, ValidatorIndex(0)));
    }
}
