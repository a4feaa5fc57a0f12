//! What a run signs and verifies with: BLS keys, or their stand-in.

use std::sync::Arc;

use anyhow::Result;
use bls::{KeyTable, SecretKey};
use rayon::prelude::*;
use tree::{KeyedTree, Tree};
use types::{BitSet, Root};

use crate::stand_in::StandIn;
use crate::{Conspiracy, InteropKeys, Pen};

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
        let mut public: _ = KeyTable::default();
        public.extend(&pubkeys).map_err(|(_, error)| error)?;
        Ok(Self {
            secret: InteropKeys::new(everyone),
            public,
        })
    }
}

pub(crate) struct Pens {
    pub(crate) honest: Arc<dyn Pen>,
    pub(crate) faulty: Arc<dyn Pen>,
}

pub(crate) fn signing(
    keys: Option<&RealKeys>,
    tree: &Arc<Tree>,
    conspiracy: &Conspiracy,
    secret: Root,
) -> (Arc<KeyedTree>, Pens) {
    if let Some(RealKeys { secret, public }) = keys {
        let [honest, faulty] = [secret, &InteropKeys::new(&conspiracy.faulty)]
            .map(|keys| keys.pen(tree.clone(), Root::ZERO));
        return (
            Arc::new(KeyedTree::new(tree.clone(), public.clone(), |_| Root::ZERO)),
            Pens { honest, faulty },
        );
    }
    let scheme = Arc::new(StandIn::new(tree.clone(), secret));
    let pens = Pens {
        faulty: Arc::new(scheme.only_for(&conspiracy.faulty)),
        honest: scheme.clone(),
    };
    (Arc::new(KeyedTree::with_scheme(tree.clone(), scheme)), pens)
}
