//! Claims, and the one place where they are checked.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use bls::{KeySum, KeyTable, Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::{Root, SignatureBytes, VoteData, compute_signing_root};

use crate::{Aggregate, CommitteeId, Positions, Refusal, Tree};

/// A tree with what it takes to verify its votes: keys, their sums, and the signing domain.
pub struct KeyedTree {
    tree: Tree,
    keys: KeyTable,
    domain: Root,
    /// The sum of all keys under each committee, by level, made on first use.
    sums: Vec<Vec<OnceLock<Option<KeySum>>>>,
}

impl KeyedTree {
    /// `keys` is by validator index. An aggregate that names a validator without a key is invalid.
    pub fn new(tree: Tree, keys: KeyTable, vote_domain: Root) -> Self {
        let sums = tree.shape().widths().iter().map(|width| vec![OnceLock::new(); *width as usize]).collect();
        Self { tree, keys, domain: vote_domain, sums }
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Makes the key sums for these committees now, so that they are not made against a deadline.
    pub(crate) fn prepare(&self, committees: impl Iterator<Item = CommitteeId>) {
        committees.collect::<Vec<_>>().into_par_iter().for_each(|committee| _ = self.sum_under(committee));
    }

    fn sum_under(&self, committee: CommitteeId) -> Option<KeySum> {
        let cell = self.sums.get(usize::from(committee.level))?.get(committee.index as usize)?;
        // Not `get_or_init`: it would block a rayon thread that has stolen a job needing this sum.
        if let Some(sum) = cell.get() {
            return *sum;
        }
        let sum = if committee.level == 0 {
            self.sum_at(committee, 0..self.tree.shape().span(committee).len())
        } else {
            let children: Vec<_> = self.tree.shape().children(committee).collect();
            children
                .into_par_iter()
                .map(|child| self.sum_under(child))
                .try_reduce(KeySum::default, |a, b| Some(a + b))
        };
        *cell.get_or_init(|| sum)
    }

    fn sum_at(&self, committee: CommitteeId, positions: impl Iterator<Item = usize>) -> Option<KeySum> {
        self.keys.sum(self.tree.members_at(committee, positions).map(|member| member.index as usize)).ok()
    }

    /// Adds the signers or subtracts the absentees, whichever are fewer.
    fn key_of(&self, committee: CommitteeId, Positions(signers): &Positions) -> Option<KeySum> {
        if signers.count() * 2 <= signers.len() {
            return self.sum_at(committee, signers.iter());
        }
        Some(self.sum_under(committee)? - self.sum_at(committee, signers.absent())?)
    }
}

/// An aggregate as its sender claims it to be. It is verified at most once, and only if chosen.
#[derive(Debug)]
pub(crate) struct Claim {
    pub(crate) committee: CommitteeId,
    pub(crate) data: VoteData,
    pub(crate) positions: Positions,
    pub(crate) weight: u64,
    /// The claimed signature is the sum of these.
    pub(crate) parts: Vec<SignatureBytes>,
    verdict: OnceLock<Option<Signature>>,
}

/// A claim that has turned out to be true.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Verified<'a> {
    pub(crate) claim: &'a Claim,
    pub(crate) signature: &'a Signature,
}

impl Claim {
    pub(crate) fn check_form(
        tree: &Tree,
        committee: CommitteeId,
        data: &VoteData,
        votes: &Aggregate,
    ) -> Result<(), Refusal> {
        if data.target.slot != tree.slot() {
            return Err(Refusal::WrongSlot(data.target.slot));
        }
        if votes.positions.is_empty() || votes.positions.0.len() != tree.shape().span(committee).len() {
            return Err(Refusal::BadPositions);
        }
        Ok(())
    }

    pub(crate) fn new(
        tree: &Tree,
        committee: CommitteeId,
        data: VoteData,
        positions: Positions,
        parts: Vec<SignatureBytes>,
    ) -> Self {
        Self {
            committee,
            data,
            weight: tree.weight_at(committee, &positions),
            positions,
            parts,
            verdict: OnceLock::new(),
        }
    }

    /// Marks the claim as true, for an aggregate that was put together here from verified parts.
    pub(crate) fn trust(&self, signature: Signature) {
        _ = self.verdict.set(Some(signature));
    }

    pub(crate) fn is_refuted(&self) -> bool {
        matches!(self.verdict.get(), Some(None))
    }

    pub(crate) fn verified(&self) -> Option<Verified<'_>> {
        Some(Verified { claim: self, signature: self.verdict.get()?.as_ref()? })
    }
}

pub(crate) struct Verifier {
    pub(crate) tree: Arc<KeyedTree>,
    messages: HashMap<VoteData, Message>,
}

impl Verifier {
    pub(crate) fn new(tree: Arc<KeyedTree>) -> Self {
        Self { tree, messages: HashMap::new() }
    }

    /// Calls `choose` until all the claims that it picks are true. `choose` must pass over
    /// refuted claims; each round gives a verdict on at least one more, so this ends.
    pub(crate) fn settle<'a>(&mut self, choose: impl Fn() -> Vec<&'a Claim>) {
        loop {
            let mut open = choose();
            open.retain(|claim| claim.verdict.get().is_none());
            // Several seats may have picked the same claim.
            open.sort_by_key(|claim| std::ptr::from_ref::<Claim>(claim));
            open.dedup_by_key(|claim| std::ptr::from_ref::<Claim>(claim));
            if open.is_empty() {
                return;
            }
            self.judge(&open);
        }
    }

    fn judge(&mut self, claims: &[&Claim]) {
        let tree = &self.tree;
        let unhashed: BTreeSet<_> =
            claims.iter().map(|claim| claim.data).filter(|data| !self.messages.contains_key(data)).collect();
        let hash = |data: VoteData| (data, Message::new(compute_signing_root(&data, tree.domain)));
        self.messages.par_extend(unhashed.into_par_iter().map(hash));

        let decode = |claim: &&Claim| {
            let signature = Signature::aggregate_bytes(&claim.parts).ok()?;
            let key = tree.key_of(claim.committee, &claim.positions)?;
            Some(SignatureSet { key, message: self.messages.get(&claim.data)?, signature })
        };
        let decoded: Vec<_> = claims.par_iter().map(decode).collect();
        let mut verdicts =
            bls::verify_each(&decoded.iter().flatten().copied().collect::<Vec<_>>()).into_iter();
        for (claim, set) in claims.iter().zip(decoded) {
            _ = claim.verdict.set(set.filter(|_| verdicts.next() == Some(true)).map(|set| set.signature));
        }
    }
}
