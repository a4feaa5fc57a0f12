//! The client of the beacon node's `tree_basis` route, which caches the response by its ETag.

use std::sync::Arc;

use environment::compute;
use reqwest::header::HeaderValue;
use tree::{Tree, TreeBasis};
use types::{Epoch, Slot};

use crate::{BeaconClient, Error};

/// Computes each slot's tree locally, from the latest basis that a beacon node has sent.
pub struct TreeCache {
    node: BeaconClient,
    latest: Option<(HeaderValue, Arc<TreeBasis>)>,
}

impl TreeCache {
    /// An empty cache in front of `node`.
    pub fn new(node: BeaconClient) -> Self {
        Self { node, latest: None }
    }

    /// The tree of `slot`, which is in `epoch`. The node is asked every time, since a deep reorg
    /// changes the basis, but it sends the basis only if it has changed.
    pub async fn tree(&mut self, slot: Slot, epoch: Epoch) -> Result<Tree, Error> {
        let known = self.latest.as_ref().map(|(tag, _)| tag);
        if let Some((tag, bytes)) = self.node.tree_basis(epoch, known).await? {
            let basis = compute(move || TreeBasis::from_bytes(&bytes))
                .await
                .map_err(|error| Error::Malformed(error.to_string()))?;
            self.latest = Some((tag, Arc::new(basis)));
        }
        let (_, basis) = self
            .latest
            .clone()
            .ok_or(Error::Malformed("it holds no tree basis".into()))?;
        Ok(compute(move || tree::get_tree(basis, slot)).await)
    }
}
