//! A block's signatures, collected so that they can be checked in one batch.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bls::{KeySum, Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::{Preset, Root, SignatureBytes, ValidatorIndex};

use crate::error::require;
use crate::{BlockError, State};

/// The kind of message that a signature is for, so that an error can name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signed {
    Block,
    RandaoReveal,
    SlashedHeader,
    Attestation,
    VoluntaryExit,
    BlsToExecutionChange,
    SyncAggregate,
    VoteAggregate,
    RegionChange,
}

impl Signed {
    fn is_aggregate(self) -> bool {
        matches!(
            self,
            Self::Attestation | Self::SyncAggregate | Self::VoteAggregate | Self::RegionChange
        )
    }
}

impl fmt::Display for Signed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Block => "the block",
            Self::RandaoReveal => "the RANDAO reveal",
            Self::SlashedHeader => "a header in a proposer slashing",
            Self::Attestation => "an attestation",
            Self::VoluntaryExit => "a voluntary exit",
            Self::BlsToExecutionChange => "a credential change",
            Self::SyncAggregate => "the sync aggregate",
            Self::VoteAggregate => "a vote aggregate",
            Self::RegionChange => "a region change",
        })
    }
}

struct UnverifiedSignature {
    what: Signed,
    key: KeySum,
    root: Root,
    signature: SignatureBytes,
}

/// The signatures that block processing has met and not yet verified.
#[must_use = "nothing is checked until `verify` is called"]
pub struct Signatures {
    /// `None` if signatures are skipped.
    unverified: Option<Vec<UnverifiedSignature>>,
    is_eager: bool,
}

impl Signatures {
    /// Keeps all signatures for one batch in [`Self::verify`].
    pub fn collect() -> Self {
        Self {
            unverified: Some(Vec::new()),
            is_eager: false,
        }
    }

    /// For untrusted blocks. Each aggregate is verified as soon as its keys are summed, with all
    /// signatures before it. So a forged one costs one sum of keys, and the validators that it
    /// names are not slashed, moved or paid first.
    pub fn eager() -> Self {
        Self {
            is_eager: true,
            ..Self::collect()
        }
    }

    /// Verifies nothing. This is for blocks whose signatures were verified before.
    pub fn skip() -> Self {
        Self {
            unverified: None,
            is_eager: false,
        }
    }

    /// Adds a signature on `root`. `key` runs only if signatures are being collected, since summing
    /// keys is the costly part.
    pub(crate) fn add(
        &mut self,
        what: Signed,
        root: Root,
        signature: &SignatureBytes,
        key: impl FnOnce() -> Result<KeySum, BlockError>,
    ) -> Result<(), BlockError> {
        let Some(unverified) = &mut self.unverified else {
            return Ok(());
        };
        unverified.push(UnverifiedSignature {
            what,
            key: key()?,
            root,
            signature: *signature,
        });
        if self.is_eager && what.is_aggregate() {
            std::mem::replace(self, Self::eager()).verify()?;
        }
        Ok(())
    }

    pub(crate) fn add_single<P: Preset>(
        &mut self,
        state: &State<P>,
        what: Signed,
        root: Root,
        signature: &SignatureBytes,
        signer: ValidatorIndex,
    ) -> Result<(), BlockError> {
        self.add(what, root, signature, || {
            Ok(state.pubkeys.sum([signer.as_usize()])?)
        })
    }

    /// Verifies the collected signatures in one batch. The error names an invalid one.
    pub fn verify(self) -> Result<(), BlockError> {
        let unverified = self.unverified.unwrap_or_default();
        let roots: BTreeSet<Root> = unverified.iter().map(|entry| entry.root).collect();
        let messages: BTreeMap<_, _> = roots
            .into_par_iter()
            .map(|root| (root, Message::new(root)))
            .collect();
        let decode = |entry: &UnverifiedSignature| {
            let parts = messages
                .get(&entry.root)
                .zip(Signature::from_bytes(&entry.signature).ok());
            let (message, signature) = parts.ok_or(BlockError::InvalidSignature(entry.what))?;
            Ok(SignatureSet {
                key: entry.key,
                message,
                signature,
            })
        };
        let sets = unverified
            .iter()
            .map(decode)
            .collect::<Result<Vec<_>, BlockError>>()?;
        for (entry, is_valid) in unverified.iter().zip(bls::verify_each(&sets)) {
            require(is_valid, BlockError::InvalidSignature(entry.what))?;
        }
        Ok(())
    }
}
