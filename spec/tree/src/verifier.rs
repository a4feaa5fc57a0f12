//! Claims, and the one place where they are checked.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use bls::{KeySum, Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::{SignatureBytes, VoteData, compute_signing_root};

use crate::inbox::Inbox;
use crate::keyed::Proven;
use crate::vetting::Vetting;
use crate::{CommitteeId, KeyedTree, Positions, SignatureScheme};

/// Decoding this many signatures costs about as much as the pairing check that a batch would save.
const MAX_PARTS_IN_A_BATCH: usize = 24;

/// An aggregate as its sender claims it to be. It is verified at most once, and only if chosen.
#[derive(Debug)]
pub(crate) struct Claim {
    pub(crate) committee: CommitteeId,
    pub(crate) data: VoteData,
    pub(crate) positions: Positions,
    pub(crate) weight: u64,
    /// The claimed signature is the sum of these.
    pub(crate) parts: Vec<SignatureBytes>,
    /// `None` inside if a signer has no key.
    pub(crate) key: OnceLock<Option<KeySum>>,
    verdict: OnceLock<Option<Proven>>,
}

/// A claim that has turned out to be true.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Verified<'a> {
    pub(crate) claim: &'a Claim,
    pub(crate) signature: &'a Proven,
}

impl Claim {
    pub(crate) fn new(
        committee: CommitteeId,
        data: VoteData,
        positions: Positions,
        weight: u64,
        parts: Vec<SignatureBytes>,
    ) -> Self {
        Self {
            committee,
            data,
            positions,
            weight,
            parts,
            key: OnceLock::new(),
            verdict: OnceLock::new(),
        }
    }

    /// Marks the claim as true, for an aggregate that was put together here from verified parts.
    pub(crate) fn trust(&self, signature: Proven) {
        _ = self.verdict.set(Some(signature));
    }

    pub(crate) fn judge_by(&self, scheme: &dyn SignatureScheme) {
        let signature = scheme.aggregate(&mut self.parts.iter());
        let is_valid = scheme.verify(self.committee, &self.positions, &self.data, &signature);
        _ = self
            .verdict
            .set(is_valid.then_some(Proven::Other(signature)));
    }

    /// Tells claims apart without comparing their contents.
    pub(crate) fn place(&self) -> *const Self {
        std::ptr::from_ref(self)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.verdict.get().is_none()
    }

    pub(crate) fn is_refuted(&self) -> bool {
        matches!(self.verdict.get(), Some(None))
    }

    pub(crate) fn verified(&self) -> Option<Verified<'_>> {
        Some(Verified {
            claim: self,
            signature: self.verdict.get()?.as_ref()?,
        })
    }
}

pub(crate) struct Verifier {
    pub(crate) tree: Arc<KeyedTree>,
    messages: HashMap<VoteData, Message>,
}

impl Verifier {
    pub(crate) fn new(tree: Arc<KeyedTree>) -> Self {
        Self {
            tree,
            messages: HashMap::new(),
        }
    }

    /// The point that votes with this data sign, once a claim for it has been judged.
    pub(crate) fn message(&self, data: &VoteData) -> Option<&Message> {
        self.messages.get(data)
    }

    /// Calls `choose` until all the claims that it picks are true. `choose` must pass over
    /// refuted claims; each round gives a verdict on at least one more, so this ends.
    /// `inbox_of` gives a committee's reports, and `wanted` the data that `choose` may come to pick.
    pub(crate) fn settle<'a>(
        &mut self,
        inbox_of: impl Fn(CommitteeId) -> Option<&'a Inbox>,
        wanted: impl Fn(&VoteData) -> bool,
        choose: impl Fn() -> Vec<&'a Claim>,
    ) {
        let mut open = Vec::new();
        let mut under_attack = false;
        let mut with_forger = BTreeSet::new();
        loop {
            if open.is_empty() {
                open = choose();
                open.retain(|claim| claim.is_open());
                // Several seats may have picked the same claim.
                open.sort_by_key(|claim| {
                    (
                        claim.committee,
                        Reverse(claim.weight),
                        claim.data,
                        claim.place(),
                    )
                });
                open.dedup_by_key(|claim| claim.place());
            }
            if open.is_empty() {
                return;
            }
            let vetting = |open: &'_ [&'a Claim]| {
                let committee = open.first()?.committee;
                Some(Vetting::new(
                    inbox_of(committee),
                    open,
                    &wanted,
                    with_forger.contains(&committee),
                ))
            };
            let vettings: Vec<_> = open
                .chunk_by(|a, b| a.committee == b.committee)
                .filter_map(vetting)
                .collect();
            let due: Vec<_> = vettings
                .iter()
                .flat_map(|vetting| &vetting.due)
                .copied()
                .collect();
            if let Some(scheme) = &self.tree.scheme {
                due.iter().for_each(|claim| claim.judge_by(&**scheme));
            } else {
                vettings
                    .par_iter()
                    .for_each(|vetting| self.tree.assign_keys(vetting));
                self.judge(&due, under_attack);
            }
            let refuted: Vec<_> = due.iter().filter(|claim| claim.is_refuted()).collect();
            under_attack = refuted.len() > due.len() / 2;
            with_forger.extend(refuted.iter().map(|claim| claim.committee));
            // The choice stands for as long as its claims turn out true.
            open.retain(|claim| refuted.is_empty() && claim.is_open());
        }
    }

    /// After a round in which most claims were false, a batch would only be a wasted check.
    fn judge(&mut self, claims: &[&Claim], one_by_one: bool) {
        let unhashed: BTreeSet<_> = claims
            .iter()
            .map(|claim| claim.data)
            .filter(|data| !self.messages.contains_key(data))
            .collect();
        let domain = self.tree.vote_domain;
        self.messages.par_extend(
            unhashed
                .into_par_iter()
                .map(|data| (data, Message::new(compute_signing_root(&data, domain)))),
        );

        let decode = |claim: &&Claim| {
            // Many parts go straight to sifting, which checks their sum first and decodes them only once.
            let parts = Some(&claim.parts).filter(|parts| parts.len() <= MAX_PARTS_IN_A_BATCH)?;
            let signature = Signature::aggregate_bytes(parts).ok()?;
            Some(SignatureSet {
                key: (*claim.key.get()?)?,
                message: self.messages.get(&claim.data)?,
                signature,
            })
        };
        let decoded: Vec<_> = claims.par_iter().map(decode).collect();
        let sets: Vec<_> = decoded.iter().flatten().copied().collect();
        let verdicts = if one_by_one {
            sets.par_iter()
                .map(|set| set.signature.verify(&set.key, set.message))
                .collect()
        } else {
            bls::verify_each(&sets)
        };
        let mut verdicts = verdicts.into_iter();
        for (claim, set) in claims.iter().zip(decoded) {
            _ = claim.verdict.set(
                set.filter(|_| verdicts.next() == Some(true))
                    .map(|set| Proven::Bls(set.signature)),
            );
        }
    }
}
