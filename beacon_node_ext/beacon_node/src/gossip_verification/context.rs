//! The view and the time that messages are verified against, and batch signature verification.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bls::{KeySum, PublicKey, Signature, SignatureSet};
use rayon::prelude::*;
use state_processing::{BlockError, State};
use tree_hash::TreeHash;
use types::{
    BitSet, Config, DomainType, Epoch, ForkName, Preset, PublicKeyBytes, Root, SignatureBytes,
    Slot, Validator, ValidatorIndex, compute_signing_root,
};

use super::MessageError;
use crate::chain::{BeaconChainView, BlockVerifier};

/// The most epoch transitions that a message can cause.
const MAX_EPOCHS_CROSSED: u64 = 2;

/// The slots for which the spec's `is_current_slot` holds, `elapsed_ms` after genesis. It includes
/// both ends of a slot, and the clock disparity on each side.
pub(crate) fn current_slots(config: &Config, elapsed_ms: u64) -> RangeInclusive<Slot> {
    let disparity = config.maximum_gossip_clock_disparity;
    let slot_at = |ms: u64| Slot(ms.checked_div(config.slot_duration_ms).unwrap_or_default());
    let earliest = elapsed_ms.saturating_sub(disparity).saturating_sub(1);
    slot_at(earliest)..=slot_at(elapsed_ms.saturating_add(disparity))
}

/// The chain and the time against which one batch of messages is verified.
#[derive(Clone)]
pub(crate) struct VerificationContext<P: Preset> {
    pub(crate) view: Arc<BeaconChainView<P>>,
    /// Knows which blocks have failed.
    pub(crate) blocks: Arc<BlockVerifier>,
    /// The slots that may be current, within the allowed clock disparity.
    pub(crate) now: RangeInclusive<Slot>,
}

/// Who signed a message. The public keys are summed only when the signature is verified.
pub(crate) enum Signers {
    /// Validator indices, which may repeat in a sync committee.
    Sum(Vec<usize>),
    /// Distinct validators.
    Set(BitSet),
    /// The holder of a BLS withdrawal key.
    Withdrawal(PublicKeyBytes),
}

/// An unverified signature, with its signers and signing root. Nothing in it is decompressed yet.
pub(crate) struct LazySignatureSet {
    pub(crate) signers: Signers,
    pub(crate) root: Root,
    pub(crate) signature: SignatureBytes,
}

impl<P: Preset> VerificationContext<P> {
    /// The current epoch, or the head's if that is later.
    pub(crate) fn epoch(&self) -> Epoch {
        self.view.head().slot.max(*self.now.start()).epoch::<P>()
    }

    /// The head state, advanced to the current epoch. If that would take too many epoch
    /// transitions, the head state as it is.
    pub(crate) fn current_state(&self) -> Result<State<P>, MessageError> {
        let view = &self.view;
        let advanced = view.advanced(view.head().root, *self.now.end());
        let reached = advanced
            .map_or(view.head().slot, |state| state.slot)
            .epoch::<P>();
        if reached.saturating_add(MAX_EPOCHS_CROSSED) < self.epoch() {
            return Ok(State::clone(&view.head_state));
        }
        view.state_between(self.epoch(), self.epoch())
            .map_err(MessageError::ignored)
    }

    /// The error for a REJECT rule that the head state breaks. It is only IGNORE while the head is
    /// over an epoch old, since the sender may then know better.
    pub(crate) fn fault_in_head(&self, reason: impl Display) -> MessageError {
        let head = self.view.head_state.slot;
        if head.saturating_add(P::SLOTS_PER_EPOCH) >= *self.now.start() {
            MessageError::invalid(reason)
        } else {
            MessageError::ignored(reason)
        }
    }

    /// The validator's record in the head state.
    pub(crate) fn validator(&self, index: ValidatorIndex) -> Result<&Validator, MessageError> {
        let found = self.view.head_state.validator(index);
        found.map_err(|error| self.fault_in_head(error))
    }

    /// Applies a REJECT rule about a validator in the current epoch. A failure is only IGNORE if an
    /// honest peer could disagree: one whose clock is ahead, or that lacks the blocks since the
    /// justified one.
    pub(crate) fn check_validator(
        &self,
        index: ValidatorIndex,
        rule: impl Fn(&Validator, Epoch) -> Result<(), BlockError>,
    ) -> Result<(), MessageError> {
        let validator = self.validator(index)?;
        let Err(error) = rule(validator, self.epoch()) else {
            return Ok(());
        };
        let latest = self.epoch().max(self.now.end().epoch::<P>());
        let justified = self.view.justified_state.validator(index);
        let is_settled = rule(validator, latest).is_err()
            && justified.is_ok_and(|it| rule(it, self.epoch()).is_err());
        Err(if is_settled {
            self.fault_in_head(error)
        } else {
            MessageError::ignored(error)
        })
    }

    pub(crate) fn is_before_fork(&self, epoch: Epoch) -> bool {
        self.view.head_state.config().fork_name_at(epoch) == ForkName::Fulu
    }

    /// Describes a signature by `signers` over `object`. Fails if a signer is not in the registry.
    pub(crate) fn signature_set(
        &self,
        signers: impl IntoIterator<Item = usize>,
        object: &impl TreeHash,
        (domain_type, slot): (DomainType, Slot),
        signature: SignatureBytes,
    ) -> Result<LazySignatureSet, MessageError> {
        let state = &self.view.head_state;
        let signers = Vec::from_iter(signers);
        if let Some(last) = signers.iter().max() {
            self.validator((*last).into())?;
        }
        let root =
            compute_signing_root(object, state.signing_domain(domain_type, slot.epoch::<P>()));
        Ok(LazySignatureSet {
            signers: Signers::Sum(signers),
            root,
            signature,
        })
    }

    /// Verifies the sets in one batch. Returns each signature that is valid, and `None` for the
    /// others.
    pub(crate) fn verify(&self, signature_sets: &[&LazySignatureSet]) -> Vec<Option<Signature>> {
        let keys = self.view.head_state.keys();
        let roots: BTreeSet<Root> = signature_sets
            .iter()
            .map(|signature_set| signature_set.root)
            .collect();
        let messages: BTreeMap<_, _> = roots
            .into_par_iter()
            .map(|root| (root, bls::Message::new(root)))
            .collect();
        let as_set = |signature_set: &&LazySignatureSet| {
            let signature = Signature::from_bytes(&signature_set.signature).ok()?;
            let key = match &signature_set.signers {
                Signers::Sum(signers) => keys.sum(signers.iter().copied()).ok()?,
                Signers::Set(signers) => keys.sum(signers.iter()).ok()?,
                Signers::Withdrawal(key) => KeySum::from(&PublicKey::from_bytes(key).ok()?),
            };
            Some(SignatureSet {
                key,
                message: messages.get(&signature_set.root)?,
                signature,
            })
        };
        let sets: Vec<_> = signature_sets.par_iter().map(as_set).collect();
        let mut results =
            bls::verify_each(&sets.iter().flatten().copied().collect::<Vec<_>>()).into_iter();
        sets.into_iter()
            .map(|set| {
                set.filter(|_| results.next() == Some(true))
                    .map(|set| set.signature)
            })
            .collect()
    }

    pub(crate) fn verify_one(
        &self,
        signature_set: &LazySignatureSet,
    ) -> Result<Signature, MessageError> {
        self.verify(&[signature_set])
            .pop()
            .flatten()
            .ok_or_else(MessageError::invalid_signature)
    }
}
