//! What the harness signs and verifies with in one slot: BLS keys, or fake signatures.

use std::sync::Arc;

use anyhow::Result;
use bls::{KeyTable, SecretKey};
use rayon::prelude::*;
use tree::{KeyedTree, Tree};
use types::{BitSet, Root};

use crate::signing::fake_signatures::FakeSignatures;
use crate::{AdversaryConfig, InteropKeys, Signer};

/// Every validator's devnet key pair.
pub(crate) struct RealKeys {
    secret: InteropKeys,
    public: KeyTable,
}

impl RealKeys {
    pub(crate) fn new(everyone: &BitSet) -> Result<Self> {
        let derive = |index| SecretKey::interop(index).public_key().to_bytes();
        let pubkeys: Vec<_> = (0..everyone.len() as u64)
            .into_par_iter()
            .map(derive)
            .collect();
        let mut public = KeyTable::default();
        public.extend(&pubkeys).map_err(|(_, error)| error)?;
        Ok(Self {
            secret: InteropKeys::new(everyone),
            public,
        })
    }
}

/// The honest signer has every validator's key, and the faulty one only the adversary's.
pub(crate) struct Signers {
    pub(crate) honest: Arc<dyn Signer>,
    pub(crate) faulty: Arc<dyn Signer>,
}

/// The tree that verifies a slot's signatures, and the signers that make them. Without `keys` the
/// signatures are fake, and are derived from `secret`.
pub(crate) fn slot_keys(
    keys: Option<&RealKeys>,
    tree: &Arc<Tree>,
    adversary_config: &AdversaryConfig,
    secret: Root,
) -> (Arc<KeyedTree>, Signers) {
    if let Some(RealKeys { secret, public }) = keys {
        let signers = Signers {
            honest: secret.signer(tree.clone(), Root::ZERO),
            faulty: InteropKeys::new(&adversary_config.faulty).signer(tree.clone(), Root::ZERO),
        };
        let keyed = KeyedTree::new(tree.clone(), public.clone(), |_| Root::ZERO);
        return (Arc::new(keyed), signers);
    }
    let scheme = Arc::new(FakeSignatures::new(tree.clone(), secret));
    let signers = Signers {
        faulty: Arc::new(scheme.only_for(&adversary_config.faulty)),
        honest: scheme.clone(),
    };
    (
        Arc::new(KeyedTree::with_scheme(tree.clone(), scheme)),
        signers,
    )
}
