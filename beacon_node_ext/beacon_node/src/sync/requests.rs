//! Requests for blocks, and the checks on a response that need no hashing.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use network::{BlockRequest, PeerId};
use types::{ForkedContainer, Preset, SignedBeaconBlock, Slot};

use crate::Node;
use crate::chain::DecodedBlock;

/// The most slots in one request. It is half of what other clients allow at a time, so a request
/// seldom waits for their whole rate limit to recover.
pub(super) const BATCH_SLOTS: u64 = 64;

/// The slots from `first` to `last`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SlotRange {
    pub(super) first: Slot,
    pub(super) last: Slot,
}

impl SlotRange {
    pub(super) fn contains(self, slot: Slot) -> bool {
        self.first <= slot && slot <= self.last
    }

    pub(super) fn request(self) -> BlockRequest {
        BlockRequest::Range {
            start: self.first,
            count: self.last.0.saturating_add(1).saturating_sub(self.first.0),
        }
    }
}

impl<P: Preset> Node<P> {
    /// Sends a request, and decodes the response.
    pub(super) async fn request_blocks(
        &self,
        peer: PeerId,
        request: BlockRequest,
    ) -> Result<Vec<DecodedBlock<P>>> {
        let answer = self.network.blocks(peer, request).await?;
        let config = self.testnet.config.clone();
        let parse_one = move |bytes: Vec<u8>| {
            let block = SignedBeaconBlock::from_ssz_bytes_with_config(&bytes, &config).ok()?;
            Some(DecodedBlock::new(Arc::new(block)))
        };
        let parse = move || -> Option<_> { answer.into_iter().map(parse_one).collect() };
        let blocks = tokio::task::spawn_blocking(parse).await?;
        blocks
            .context("a block is malformed")
            .inspect_err(|_| self.network.penalize_for(peer, "it sent a malformed block"))
    }

    /// The peer's blocks in `range`, oldest first. They may stop short of its end.
    pub(super) async fn request_range(
        &self,
        peer: PeerId,
        range: SlotRange,
    ) -> Result<Vec<DecodedBlock<P>>> {
        let blocks = self.request_blocks(peer, range.request()).await?;
        let slots = || blocks.iter().map(|block| block.message.slot);
        if slots().all(|slot| range.contains(slot))
            && slots().is_sorted_by(|parent, child| parent < child)
        {
            return Ok(blocks);
        }
        let reason = "it sent blocks out of order, or that were not asked for";
        self.network.penalize_for(peer, reason);
        bail!(reason)
    }
}
