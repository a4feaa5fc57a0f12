//! Trees, drawn locally from the basis that a beacon node gives.

use std::sync::Arc;

use environment::compute;
use reqwest::header::HeaderValue;
use tree::{Tree, TreeBasis};
use types::{Epoch, Slot};

use crate::{BeaconClient, Error};

pub struct Trees {
    node: BeaconClient,
    latest: Option<(HeaderValue, Arc<TreeBasis>)>,
}

impl Trees {
    pub fn new(node: BeaconClient) -> Self {
        Self { node, latest: None }
    }

    /// The node is asked every time, since a deep reorg changes the basis. It sends it only if it is new.
    pub async fn draw(&mut self, slot: Slot, epoch: Epoch) -> Result<Tree, Error> {
        if let Some((tag, bytes)) = self
            .node
            .tree_basis(epoch, self.latest.as_ref().map(|(tag, _)| tag))
            .await?
        {
            let basis = compute(move || TreeBasis::from_bytes(&bytes)).await;
            self.latest = Some((
                tag,
                Arc::new(basis.map_err(|error| Error::Malformed(error.to_string()))?),
            ));
        }
        let (_, basis) = self
            .latest
            .clone()
            .ok_or(Error::Malformed("it holds no tree basis".into()))?;
        Ok(compute(move || Tree::new(basis, slot)).await)
    }
}
