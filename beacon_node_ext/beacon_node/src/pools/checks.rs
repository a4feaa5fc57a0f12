//! What the pools' checks have in common: their inputs, their refusals, and signatures in a batch.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bls::{KeySum, PublicKey, Signature, SignatureSet};
use environment::Pipeline;
use network::Verdict;
use rayon::prelude::*;
use roaring::RoaringBitmap;
use state_processing::{BlockError, Signatures, State};
use tree_hash::TreeHash;
use types::*;

use crate::chain::View;

const MAX_EPOCHS_CROSSED: u64 = 2;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it adds nothing to what is known")]
    Known,
    #[error("its block is unknown")]
    UnknownBlock,
    #[error("the pool is full")]
    Full,
    /// An honest peer, with another clock or another head, could have sent it.
    #[error("{0}")]
    Unwanted(String),
    #[error("{0}")]
    Invalid(String),
}

impl Refusal {
    pub(super) fn unwanted(reason: impl Display) -> Self {
        Self::Unwanted(reason.to_string())
    }

    pub(super) fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string())
    }

    pub(crate) fn forged() -> Self {
        Self::invalid("a signature is invalid")
    }

    pub(crate) fn verdict(&self) -> Verdict {
        if matches!(self, Self::Invalid(_)) {
            Verdict::Reject
        } else {
            Verdict::Ignore
        }
    }
}

pub(super) fn valid_if(condition: bool, fault: &str) -> Result<(), Refusal> {
    if condition {
        Ok(())
    } else {
        Err(Refusal::invalid(fault))
    }
}

pub(super) fn new_if(condition: bool) -> Result<(), Refusal> {
    if condition {
        Ok(())
    } else {
        Err(Refusal::Known)
    }
}

/// What messages are judged against.
#[derive(Clone)]
pub(crate) struct Context<P: Preset> {
    pub(crate) view: Arc<View<P>>,
    /// The slots that an honest peer may take for the current one.
    pub(crate) now: RangeInclusive<Slot>,
}

/// Keys are summed only when their claim is verified.
pub(super) enum Key {
    /// Of these validators, one of whom may occur twice.
    Sum(Vec<usize>),
    Set(BitSet),
    Withdrawal(PublicKeyBytes),
}

/// That some validators signed something.
pub(super) struct Claim {
    pub(super) key: Key,
    pub(super) root: Root,
    pub(super) signature: SignatureBytes,
}

impl<P: Preset> Context<P> {
    pub(super) fn epoch(&self) -> Epoch {
        self.view.head().slot.max(*self.now.start()).epoch::<P>()
    }

    /// The head's state in the current epoch. No message is worth crossing a long gap for, so across one it is the head's own.
    pub(super) fn current_state(&self) -> Result<State<P>, Refusal> {
        let view = &self.view;
        let advanced = view.advanced(view.head().root, *self.now.end());
        let reached = advanced
            .map_or(view.head().slot, |state| state.slot)
            .epoch::<P>();
        if reached.saturating_add(MAX_EPOCHS_CROSSED) < self.epoch() {
            return Ok(State::clone(&view.head_state));
        }
        view.state_between(self.epoch(), self.epoch())
            .map_err(Refusal::unwanted)
    }

    pub(super) fn is_before_fork(&self, epoch: Epoch) -> bool {
        Pipeline::in_epoch(self.view.head_state.config(), epoch) == Pipeline::Committees
    }

    pub(super) fn claim(
        &self,
        signers: impl IntoIterator<Item = usize>,
        object: &impl TreeHash,
        (domain_type, slot): (DomainType, Slot),
        signature: SignatureBytes,
    ) -> Result<Claim, Refusal> {
        let state = &self.view.head_state;
        let signers = Vec::from_iter(signers);
        if let Some(last) = signers.iter().max() {
            state.keys().get(*last).map_err(Refusal::unwanted)?;
        }
        let root =
            compute_signing_root(object, state.signing_domain(domain_type, slot.epoch::<P>()));
        Ok(Claim {
            key: Key::Sum(signers),
            root,
            signature,
        })
    }

    /// The signature of each claim that is true.
    pub(super) fn verify(&self, claims: &[&Claim]) -> Vec<Option<Signature>> {
        let keys = self.view.head_state.keys();
        let roots: BTreeSet<Root> = claims.iter().map(|claim| claim.root).collect();
        let messages: BTreeMap<_, _> = roots
            .into_par_iter()
            .map(|root| (root, bls::Message::new(root)))
            .collect();
        let as_set = |claim: &&Claim| {
            let signature = Signature::from_bytes(&claim.signature).ok()?;
            let key = match &claim.key {
                Key::Sum(signers) => keys.sum(signers.iter().copied()).ok()?,
                Key::Set(signers) => keys.sum(signers.iter()).ok()?,
                Key::Withdrawal(key) => KeySum::from(&PublicKey::from_bytes(key).ok()?),
            };
            Some(SignatureSet {
                key,
                message: messages.get(&claim.root)?,
                signature,
            })
        };
        let sets: Vec<_> = claims.par_iter().map(as_set).collect();
        let mut verdicts =
            bls::verify_each(&sets.iter().flatten().copied().collect::<Vec<_>>()).into_iter();
        sets.into_iter()
            .map(|set| {
                set.filter(|_| verdicts.next() == Some(true))
                    .map(|set| set.signature)
            })
            .collect()
    }

    pub(super) fn verify_one(&self, claim: &Claim) -> Result<Signature, Refusal> {
        self.verify(&[claim])
            .pop()
            .flatten()
            .ok_or_else(Refusal::forged)
    }
}

/// A set of validators in a form whose size follows its members. The registry's indices fit in 32 bits.
pub(super) fn compact(validators: &BitSet) -> RoaringBitmap {
    RoaringBitmap::from_sorted_iter(validators.iter().map(|index| index as u32)).unwrap_or_default()
}

/// The state after one step of a block, with that step's signatures checked.
pub(super) fn try_step<P: Preset>(
    state: &State<P>,
    step: impl FnOnce(&mut State<P>, &mut Signatures) -> Result<(), BlockError>,
) -> Result<State<P>, BlockError> {
    let mut after = state.clone();
    let mut signatures = Signatures::collect();
    step(&mut after, &mut signatures)?;
    signatures.verify().map(|()| after)
}

/// The places of the bits that are set.
pub(super) fn seats_of(bits: impl Iterator<Item = bool>) -> BitSet {
    BitSet::from_members(
        0,
        bits.enumerate()
            .filter(|(_, is_set)| *is_set)
            .map(|(seat, _)| seat),
    )
}
