//! A block's signatures, collected so that they can be checked in one batch.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bls::{KeySum, Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::{Preset, Root, SignatureBytes, ValidatorIndex};

use crate::error::require;
use crate::{BlockError, State};

/// What a signature is on.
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

struct Claim {
    what: Signed,
    key: KeySum,
    root: Root,
    signature: SignatureBytes,
}

#[must_use = "nothing is checked until `verify` is called"]
pub struct Signatures {
    claims: Option<Vec<Claim>>,
    is_eager: bool,
}

impl Signatures {
    pub fn collect() -> Self {
        Self {
            claims: Some(Vec::new()),
            is_eager: false,
        }
    }

    /// For blocks from others. Each aggregate is checked as soon as its keys are summed, with all that came before
    /// it. So a false one costs one sum of keys, and nothing that it names is slashed, moved or paid.
    pub fn eager() -> Self {
        Self {
            is_eager: true,
            ..Self::collect()
        }
    }

    /// For blocks whose signatures were checked before.
    pub fn skip() -> Self {
        Self {
            claims: None,
            is_eager: false,
        }
    }

    /// `key` runs only if signatures are being collected, since summing keys is the costly part.
    pub(crate) fn add(
        &mut self,
        what: Signed,
        root: Root,
        signature: &SignatureBytes,
        key: impl FnOnce() -> Result<KeySum, BlockError>,
    ) -> Result<(), BlockError> {
        let Some(claims) = &mut self.claims else {
            return Ok(());
        };
        claims.push(Claim {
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

    pub fn verify(self) -> Result<(), BlockError> {
        let claims = self.claims.unwrap_or_default();
        let roots: BTreeSet<Root> = claims.iter().map(|claim| claim.root).collect();
        let messages: BTreeMap<_, _> = roots
            .into_par_iter()
            .map(|root| (root, Message::new(root)))
            .collect();
        let decode = |claim: &Claim| {
            let parts = messages
                .get(&claim.root)
                .zip(Signature::from_bytes(&claim.signature).ok());
            let (message, signature) = parts.ok_or(BlockError::InvalidSignature(claim.what))?;
            Ok(SignatureSet {
                key: claim.key,
                message,
                signature,
            })
        };
        let sets = claims
            .iter()
            .map(decode)
            .collect::<Result<Vec<_>, BlockError>>()?;
        let mut verdicts = claims.iter().zip(bls::verify_each(&sets));
        verdicts
            .try_for_each(|(claim, valid)| require(valid, BlockError::InvalidSignature(claim.what)))
    }
}
