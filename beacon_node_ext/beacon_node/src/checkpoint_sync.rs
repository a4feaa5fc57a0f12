//! Checkpoint sync: starts from the finalized state of a trusted node.

use std::time::Duration;

use api::{BeaconClient, Url};
use types::{Preset, SignedBeaconBlock, Slot};

use crate::chain::Anchor;

/// A mainnet-sized state is hundreds of megabytes.
const TIMEOUT: Duration = Duration::from_secs(300);

/// Downloads the finalized block and its state. Returns `None` if only genesis is finalized.
pub(crate) async fn fetch<P: Preset>(url: &Url) -> Result<Option<Anchor<P>>, api::Error> {
    let node = BeaconClient::new(url, TIMEOUT)?;
    let block: SignedBeaconBlock<P> = node.get_ssz("/eth/v2/beacon/blocks/finalized").await?;
    if block.message.slot == Slot(0) {
        return Ok(None);
    }
    // Request the state by slot, since `finalized` may have moved since the first request.
    let state = node
        .get_ssz(&format!(
            "/eth/v2/debug/beacon/states/{}",
            block.message.slot
        ))
        .await?;
    Ok(Some(Anchor { block, state }))
}
