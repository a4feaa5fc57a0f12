//! Block proposal, which is the same before and after the fork.
//!
//! See the [validator guide].
//!
//! [validator guide]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/validator.md#block-proposal

use anyhow::{Context, Result, ensure};
use api::ProposerPreparation;
use slog::{info, warn};
use types::{Preset, SignatureBytes, SignedBeaconBlock, Slot, ValidatorIndex, with_preset};

use crate::duties::DutiesService;
use crate::signer::Signer;

impl DutiesService {
    /// Proposes the block of `slot`, if its proposer is one of the validators.
    pub(crate) async fn propose(&self, slot: Slot) -> Result<()> {
        let duties = self
            .node
            .proposer_duties(self.testnet.epoch_of(slot))
            .await?;
        let proposer = duties
            .iter()
            .find(|duty| duty.slot == slot)
            .context("the beacon node names no proposer")?
            .validator_index;
        let reveal = self
            .signer
            .call(move |signer| {
                signer
                    .keys
                    .holds(proposer)
                    .then(|| signer.get_epoch_signature(proposer, slot))
            })
            .await?;
        let Some(reveal) = reveal.transpose()? else {
            return Ok(());
        };
        if self.fee_recipient.is_zero() {
            // To other clients the zero address is one like any other. An empty list leaves their
            // choice alone, and has a Wonderboom node start on the payload.
            _ = self.node.prepare_proposers(&[]).await;
        } else {
            // Otherwise the block would pay the node's fee recipient instead of this client's.
            self.node
                .prepare_proposers(&[ProposerPreparation {
                    validator_index: proposer,
                    fee_recipient: self.fee_recipient,
                }])
                .await?;
        }
        self.clock.sleep_until(slot, 0).await;
        with_preset!(self.testnet.config.preset_base, P => self.publish_block::<P>(slot, proposer, reveal).await)
    }

    async fn publish_block<P: Preset>(
        &self,
        slot: Slot,
        proposer: ValidatorIndex,
        reveal: SignatureBytes,
    ) -> Result<()> {
        let message = self
            .node
            .produce_block::<P>(slot, reveal, self.graffiti)
            .await?;
        ensure!(
            message.slot == slot && message.proposer_index == proposer,
            "the beacon node gave a block for another slot or proposer"
        );
        let fee_recipient = message.body.execution_payload.fee_recipient;
        if !self.fee_recipient.is_zero() && fee_recipient != self.fee_recipient {
            warn!(self.log, "The block's fees go to another address"; "slot" => %slot, "address" => %fee_recipient);
        }
        let sign = |signer: &mut Signer| {
            signer
                .get_block_signature(&message.header())
                .map(|signature| SignedBeaconBlock { message, signature })
        };
        self.node
            .publish_block(self.signer.call(sign).await??)
            .await?;
        info!(self.log, "Proposed"; "slot" => %slot, "validator" => %proposer);
        Ok(())
    }
}
