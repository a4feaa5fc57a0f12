//! Proposing, which is the same on both sides of the fork.

use anyhow::{Context, Result, ensure};
use api::ProposerPreparation;
use slog::info;
use types::*;

use crate::duties::Duties;
use crate::signer::Signer;

impl Duties {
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
                    .then(|| signer.sign_randao(proposer, slot))
            })
            .await?;
        let Some(reveal) = reveal.transpose()? else {
            return Ok(());
        };
        // Without this the block would pay the node's fee recipient, and not the one given here.
        self.node
            .prepare_proposers(&[ProposerPreparation {
                validator_index: proposer,
                fee_recipient: self.fee_recipient,
            }])
            .await?;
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
            (message.slot, message.proposer_index) == (slot, proposer),
            "the beacon node gave a block for another slot or proposer"
        );
        let paid = message.body.execution_payload.fee_recipient;
        if !self.fee_recipient.is_zero() && paid != self.fee_recipient {
            slog::warn!(self.log, "The block's fees go to another address"; "slot" => %slot, "address" => %paid);
        }
        let sign = |signer: &mut Signer| {
            signer
                .sign_block(&message.header())
                .map(|signature| SignedBeaconBlock { message, signature })
        };
        self.node
            .publish_block(self.signer.call(sign).await??)
            .await?;
        info!(self.log, "Proposed"; "slot" => %slot, "validator" => %proposer);
        Ok(())
    }
}
