//! What the pools' checks have in common: their inputs, their refusals, and signatures in a batch.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bls::{KeySum, Signature, SignatureSet};
use network::Verdict;
use rayon::prelude::*;
use state_processing::{BlockError, Signatures, State};
use tree_hash::TreeHash;
use types::*;

use crate::chain::View;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it adds nothing to what is known")]
    Known,
    #[error("its block is unknown")]
    UnknownBlock,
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

    pub(crate) fn verdict(&self) -> Verdict {
        if matches!(self, Self::Invalid(_)) { Verdict::Reject } else { Verdict::Ignore }
    }
}

pub(super) fn valid_if(condition: bool, fault: &str) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(Refusal::invalid(fault)) }
}

pub(super) fn new_if(condition: bool) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(Refusal::Known) }
}

/// What messages are judged against.
pub(crate) struct Context<P: Preset> {
    pub(crate) view: Arc<View<P>>,
    /// The slots that an honest peer may take for the current one.
    pub(crate) now: RangeInclusive<Slot>,
}

/// That some validators signed something.
pub(super) struct Claim {
    pub(super) key: KeySum,
    pub(super) root: Root,
    pub(super) signature: SignatureBytes,
}

impl<P: Preset> Context<P> {
    pub(super) fn claim(
        &self,
        signers: impl IntoIterator<Item = usize>,
        object: &impl TreeHash,
        (domain_type, slot): (DomainType, Slot),
        signature: SignatureBytes,
    ) -> Result<Claim, Refusal> {
        let state = &self.view.head_state;
        let root = compute_signing_root(object, state.signing_domain(domain_type, slot.epoch::<P>()));
        Ok(Claim { key: state.keys().sum(signers).map_err(Refusal::unwanted)?, root, signature })
    }
}

/// The signature of each claim that is true.
pub(super) fn verify(claims: &[&Claim]) -> Vec<Option<Signature>> {
    let roots: BTreeSet<Root> = claims.iter().map(|claim| claim.root).collect();
    let messages: BTreeMap<_, _> =
        roots.into_par_iter().map(|root| (root, bls::Message::new(root))).collect();
    let as_set = |claim: &&Claim| {
        Some(SignatureSet {
            key: claim.key,
            message: messages.get(&claim.root)?,
            signature: Signature::from_bytes(&claim.signature).ok()?,
        })
    };
    let sets: Vec<_> = claims.par_iter().map(as_set).collect();
    let mut verdicts = bls::verify_each(&sets.iter().flatten().copied().collect::<Vec<_>>()).into_iter();
    sets.into_iter()
        .map(|set| set.filter(|_| verdicts.next() == Some(true)).map(|set| set.signature))
        .collect()
}

/// The state after one step of a block, with that step's signatures checked.
pub(super) fn try_step<P: Preset>(
    state: &State<P>,
    step: impl FnOnce(&mut State<P>, &mut Signatures) -> Result<(), BlockError>,
) -> Result<State<P>, BlockError> {
    let (mut after, mut signatures) = (state.clone(), Signatures::collect());
    step(&mut after, &mut signatures)?;
    signatures.verify().map(|()| after)
}

/// The places of the bits that are set.
pub(super) fn seats_of(bits: impl Iterator<Item = bool>) -> BitSet {
    BitSet::from_members(0, bits.enumerate().filter(|(_, is_set)| *is_set).map(|(seat, _)| seat))
}
