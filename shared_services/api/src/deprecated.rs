//! Released names that have been replaced.

use tree::Tree;
use types::{Epoch, Slot};

use crate::{BlockContents, Error, SignedBlockContents, TreeCache};

/// The former name of [`BlockContents`].
#[deprecated(note = "use `BlockContents`")]
pub type Contents<P> = BlockContents<P>;

/// The former name of [`SignedBlockContents`].
#[deprecated(note = "use `SignedBlockContents`")]
pub type SignedContents<P> = SignedBlockContents<P>;

/// The former name of [`TreeCache`].
#[deprecated(note = "use `TreeCache`")]
pub type Trees = TreeCache;

impl TreeCache {
    /// The former name of [`Self::tree`].
    #[deprecated(note = "use `tree`")]
    pub async fn draw(&mut self, slot: Slot, epoch: Epoch) -> Result<Tree, Error> {
        self.tree(slot, epoch).await
    }
}

/// The former home of [`environment::metrics`] and [`crate::server::serve_metrics`].
#[deprecated(note = "use `environment::metrics`, and `server::serve_metrics` for `serve`")]
pub mod metrics {
    pub use environment::metrics::{Counter, Family, Gauge, Histogram, Labels, Registry, gauge};

    pub use crate::server::serve_metrics as serve;
}
