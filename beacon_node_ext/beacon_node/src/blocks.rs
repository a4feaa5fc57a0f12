//! A block's way into the chain, whether it comes from gossip, the API or sync.

use std::sync::Arc;
use std::time::Duration;

use network::Topic;
use ssz::Encode;
use types::{Preset, SignedBeaconBlock};

use crate::Node;
use crate::chain::{ChainEvent, ImportError, Moment, Origin, ProposedBlock};

impl<P: Preset> Node<P> {
    /// Spreads and imports a block from this node's validator client.
    pub(crate) async fn publish_block(&self, block: Arc<SignedBeaconBlock<P>>) -> Result<(), ImportError> {
        let Some(release_ms) = self.proposer.release_ms(self.clock.slot_ms()) else { return Ok(()) };
        if block.message.slot <= self.clock.now() {
            self.clock.sleep_until(block.message.slot, release_ms).await;
        }
        self.import_announced(block.clone(), || self.network.publish(Topic::Block, block.as_ssz_bytes()))
            .await
    }

    /// Calls `pass_on` as soon as the block may be spread, which is before it is executed.
    pub(crate) async fn import_announced(
        &self,
        block: Arc<SignedBeaconBlock<P>>,
        pass_on: impl FnOnce(),
    ) -> Result<(), ImportError> {
        let disparity = Duration::from_millis(self.view().head_state.config().maximum_gossip_clock_disparity);
        if self.clock.until(block.message.slot, 0) <= disparity {
            self.clock.sleep_until(block.message.slot, 0).await;
        }
        let arrived = self.now();
        let proposed =
            self.chain.call(move |chain| chain.check_proposal(block, Origin::Announced, arrived)).await??;
        pass_on();
        _ = self.events.send(ChainEvent::block_gossip(proposed.block.message.slot, proposed.root));
        self.import(proposed, arrived).await
    }

    pub(crate) async fn import(
        &self,
        proposed: ProposedBlock<P>,
        arrived: Moment,
    ) -> Result<(), ImportError> {
        let payload = self
            .execution
            .verify(&proposed.pre_state.latest_execution_payload_header, &proposed.block.message)
            .await?;
        self.chain.call(move |chain| chain.import(proposed, payload, arrived)).await?
    }
}
