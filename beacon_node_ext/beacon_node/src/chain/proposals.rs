//! What this node remembers of signed blocks: who has equivocated, and who has had their share of its work.

use std::collections::{BTreeMap, HashMap, VecDeque};

use types::*;

use super::Origin;

/// How many of one proposer's blocks for one slot are executed for the asking. One more than gossip
/// brings, since the rest of the network may have had another.
const EXECUTIONS: usize = 2;
/// Any validator can sign these without end.
const MAX_UNENTITLED: usize = 4096;
const MAX_INVALID: usize = 1024;
/// Orphans from this many slots and proposers show that the node is behind. Any one proposer can make an orphan.
const WITNESSES: usize = 3;
/// The newest of them counts for this many slots.
const WITNESS_SLOTS: u64 = 2;

type Proposal = (Slot, ValidatorIndex);

/// All the headers in it have true signatures.
#[derive(Default)]
pub(super) struct Proposals {
    seen: BTreeMap<Proposal, Seen>,
    /// The proposals that had no entitlement when they were first seen, oldest first.
    unentitled: VecDeque<Proposal>,
    invalid: VecDeque<Root>,
    /// Validators on whose word alone work was done, and when. Their first block for a slot clears the debt.
    debtors: HashMap<ValidatorIndex, Epoch>,
    /// The signers of the latest orphans.
    witnesses: BTreeMap<Slot, ValidatorIndex>,
    evidence: Vec<ProposerSlashing>,
}

struct Seen {
    first: SignedBeaconBlockHeader,
    is_equivocation: bool,
    executed: Vec<Root>,
}

fn proposal(header: &BeaconBlockHeader) -> Proposal {
    (header.slot, header.proposer_index)
}

impl Proposals {
    pub(super) fn has_seen(&self, header: &BeaconBlockHeader) -> bool {
        self.seen.contains_key(&proposal(header))
    }

    pub(super) fn has_executed(&self, slot: Slot, proposer: ValidatorIndex) -> bool {
        self.seen
            .get(&(slot, proposer))
            .is_some_and(|seen| !seen.executed.is_empty())
    }

    pub(super) fn is_equivocation(&self, header: &BeaconBlockHeader) -> bool {
        self.seen
            .get(&proposal(header))
            .is_some_and(|seen| seen.is_equivocation)
    }

    pub(super) fn note(&mut self, header: SignedBeaconBlockHeader, is_entitled: bool) {
        let key = proposal(&header.message);
        let Some(seen) = self.seen.get_mut(&key) else {
            self.seen.insert(
                key,
                Seen {
                    first: header,
                    is_equivocation: false,
                    executed: Vec::new(),
                },
            );
            if !is_entitled {
                self.unentitled.push_back(key);
            }
            if self.unentitled.len() > MAX_UNENTITLED
                && let Some(oldest) = self.unentitled.pop_front()
                && self
                    .seen
                    .get(&oldest)
                    .is_some_and(|seen| seen.executed.is_empty())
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

    /// A block may come again, as when the execution client was offline.
    pub(super) fn may_execute(
        &self,
        header: &BeaconBlockHeader,
        root: Root,
        origin: Origin,
    ) -> bool {
        let executed = self
            .seen
            .get(&proposal(header))
            .map_or(&[][..], |seen| &seen.executed);
        executed.contains(&root)
            || match origin {
                Origin::Announced => executed.is_empty(),
                Origin::Fetched => executed.len() < EXECUTIONS,
                Origin::Vouched => true,
            }
    }

    pub(super) fn note_execution(&mut self, header: SignedBeaconBlockHeader, root: Root) {
        self.note(header.clone(), true);
        if let Some(seen) = self.seen.get_mut(&proposal(&header.message))
            && !seen.executed.contains(&root)
        {
            seen.executed.push(root);
        }
    }

    pub(super) fn is_invalid(&self, root: Root) -> bool {
        self.invalid.contains(&root)
    }

    pub(super) fn note_invalid(&mut self, root: Root) {
        self.invalid.truncate(MAX_INVALID - 1);
        self.invalid.push_front(root);
    }

    pub(super) fn has_credit(&self, validator: ValidatorIndex, now: Epoch) -> bool {
        self.debtors.get(&validator).is_none_or(|then| *then < now)
    }

    /// False if the validator has used up this epoch's.
    pub(super) fn take_credit(&mut self, validator: ValidatorIndex, now: Epoch) -> bool {
        self.debtors.retain(|_, then| *then >= now);
        self.debtors.insert(validator, now).is_none()
    }

    pub(super) fn clear_debt(&mut self, validator: ValidatorIndex) {
        self.debtors.remove(&validator);
    }

    pub(super) fn note_witness(&mut self, header: &BeaconBlockHeader) {
        let signer = header.proposer_index;
        if self
            .witnesses
            .range(header.slot..)
            .all(|(_, other)| *other != signer)
        {
            self.witnesses.retain(|_, other| *other != signer);
            self.witnesses.insert(header.slot, signer);
        }
        if self.witnesses.len() > WITNESSES {
            self.witnesses.pop_first();
        }
    }

    /// Whether proposers are building on blocks that this node lacks.
    pub(super) fn show_later_chain(&self, head: Slot, now: Slot) -> bool {
        let is_fresh = |(newest, _): (&Slot, _)| newest.saturating_add(WITNESS_SLOTS) >= now;
        self.witnesses.keys().filter(|slot| **slot > head).count() >= WITNESSES
            && self.witnesses.last_key_value().is_some_and(is_fresh)
    }

    /// The database still holds the canonical ones.
    pub(super) fn forget_before(&mut self, slot: Slot) {
        self.seen = self.seen.split_off(&(slot, ValidatorIndex(0)));
    }
}
