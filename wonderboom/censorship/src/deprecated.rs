//! The former names of released items.

use std::sync::Arc;

use tree::{Bundle, Tree};
use types::Root;

// A trait cannot have an alias, and `#[deprecated]` has no effect on a re-export. Use `Signer`.
#[doc(hidden)]
pub use crate::Signer as Pen;
use crate::{Adversary, AdversaryConfig, Attack, InteropKeys, ModelledLoss, Signer};

/// The former name of [`AdversaryConfig`].
#[deprecated(note = "use `AdversaryConfig`")]
pub type Conspiracy = AdversaryConfig;

/// The former name of [`ModelledLoss`].
#[deprecated(note = "use `ModelledLoss`")]
pub type Modelled = ModelledLoss;

impl Adversary {
    /// The former name of [`Self::on_honest_bundle`].
    #[deprecated(note = "use `on_honest_bundle`")]
    pub fn hear(&mut self, bundle: &Bundle) {
        self.on_honest_bundle(bundle);
    }
}

impl Attack {
    /// The former name of [`Self::targets_consolidated_validators`].
    #[deprecated(note = "use `targets_consolidated_validators`")]
    pub fn is_against_the_consolidated(&self) -> bool {
        self.targets_consolidated_validators()
    }
}

impl InteropKeys {
    /// The former name of [`Self::signer`].
    #[deprecated(note = "use `signer`")]
    pub fn pen(&self, tree: Arc<Tree>, vote_domain: Root) -> Arc<dyn Signer> {
        self.signer(tree, vote_domain)
    }
}
