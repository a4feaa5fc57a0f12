//! Claims, and the one place where they are checked.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use bls::{KeySum, Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::{SignatureBytes, VoteData, compute_signing_root};

use crate::inbox::Inbox;
use crate::keyed::Proven;
use crate::{Aggregate, CommitteeId, KeyedTree, Positions, Refusal, SignatureScheme, Tree};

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
        committee: CommitteeId,
        data: VoteData,
        positions: Positions,
        weight: u64,
        parts: Vec<SignatureBytes>,
    ) -> Self {
        Self { committee, data, positions, weight, parts, key: OnceLock::new(), verdict: OnceLock::new() }
    }

    /// Marks the claim as true, for an aggregate that was put together here from verified parts.
    pub(crate) fn trust(&self, signature: Proven) {
        _ = self.verdict.set(Some(signature));
    }

    pub(crate) fn judge_by(&self, scheme: &dyn SignatureScheme) {
        let signature = scheme.aggregate(&mut self.parts.iter());
        let is_valid = scheme.verify(self.committee, &self.positions, &self.data, &signature);
        _ = self.verdict.set(is_valid.then_some(Proven::Other(signature)));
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

    /// The point that votes with this data sign, once a claim for it has been judged.
    pub(crate) fn message(&self, data: &VoteData) -> Option<&Message> {
        self.messages.get(data)
    }

    /// Calls `choose` until all the claims that it picks are true. `choose` must pass over
    /// refuted claims; each round gives a verdict on at least one more, so this ends.
    /// `inbox_of` gives a committee's other claims, whose keys can be summed together.
    pub(crate) fn settle<'a>(
        &mut self,
        inbox_of: impl Fn(CommitteeId) -> Option<&'a Inbox> + Sync,
        choose: impl Fn() -> Vec<&'a Claim>,
    ) {
        let mut under_attack = false;
        loop {
            let mut open = choose();
            open.retain(|claim| claim.verdict.get().is_none());
            // Several seats may have picked the same claim.
            open.sort_by_key(|claim| (claim.committee, std::ptr::from_ref::<Claim>(claim)));
            open.dedup_by_key(|claim| std::ptr::from_ref::<Claim>(claim));
            if open.is_empty() {
                return;
            }
            if let Some(scheme) = &self.tree.scheme {
                open.iter().for_each(|claim| claim.judge_by(&**scheme));
                continue;
            }
            open.par_chunk_by(|a, b| a.committee == b.committee).for_each(|claims| {
                for claim in claims {
                    let inbox = inbox_of(claim.committee);
                    let rivals = || inbox.map(|inbox| inbox.contenders(&claim.data)).unwrap_or_default();
                    self.tree.assign_key(claim, inbox.into_iter().flat_map(Inbox::claims), rivals);
                }
            });
            self.judge(&open, under_attack);
            under_attack = open.iter().filter(|claim| claim.is_refuted()).count() > open.len() / 2;
        }
    }

    /// After a round in which most claims were false, a batch would only be a wasted check.
    fn judge(&mut self, claims: &[&Claim], one_by_one: bool) {
        let unhashed: BTreeSet<_> =
            claims.iter().map(|claim| claim.data).filter(|data| !self.messages.contains_key(data)).collect();
        let domain = self.tree.vote_domain;
        self.messages.par_extend(
            unhashed.into_par_iter().map(|data| (data, Message::new(compute_signing_root(&data, domain)))),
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
            sets.par_iter().map(|set| set.signature.verify(&set.key, set.message)).collect()
        } else {
            bls::verify_each(&sets)
        };
        let mut verdicts = verdicts.into_iter();
        for (claim, set) in claims.iter().zip(decoded) {
            _ = claim
                .verdict
                .set(set.filter(|_| verdicts.next() == Some(true)).map(|set| Proven::Bls(set.signature)));
        }
    }
}
