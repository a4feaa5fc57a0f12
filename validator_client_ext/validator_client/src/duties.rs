//! What is signed when.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use api::{BeaconClient, GatewayClient, ProposerDuty, RecordRequest, Trees};
use bitmap::roaring;
use environment::{Environment, SlotClock, Testnet, Worker, read_secret};
use slog::{Logger, info, warn};
use tree::Tree;
use types::*;

use crate::Options;
use crate::region::Registration;
use crate::signer::Signer;

/// How soon to try again while the gateway is not ready.
const GATEWAY_RETRY: Duration = Duration::from_millis(200);

pub(crate) struct Duties {
    pub(crate) testnet: Testnet,
    pub(crate) clock: SlotClock,
    pub(crate) signer: Worker<Signer>,
    pub(crate) node: BeaconClient,
    options: Options,
    pub(crate) log: Logger,
}

impl Duties {
    pub(crate) fn new(
        env: &Environment,
        signer: Worker<Signer>,
        node: BeaconClient,
        options: Options,
    ) -> Arc<Self> {
        Arc::new(Self {
            testnet: env.testnet.clone(),
            clock: env.clock,
            signer,
            node,
            options,
            log: env.log.clone(),
        })
    }

    pub(crate) async fn run(self: Arc<Self>, registration: Option<Registration>) -> Result<()> {
        tokio::spawn(self.clone().stay_registered());
        if let Some(registration) = registration {
            tokio::spawn(self.clone().register_region(registration));
        }
        let mut trees = Trees::new(self.node.clone());
        let mut slot = self.clock.now();
        loop {
            slot = self.clock.next_to_prepare(slot).await;
            // Slot 0 has neither a proposer nor votes, and is never next.
            let duties = self.clone();
            tokio::spawn(async move { duties.report("Did not propose", slot, duties.propose(slot).await) });
            match trees.draw(slot, self.testnet.epoch_of(slot)).await {
                Ok(tree) => {
                    let (duties, tree) = (self.clone(), Arc::new(tree));
                    tokio::spawn(async move {
                        duties.report("Did not take seats", slot, duties.prove_seats(tree.clone()).await);
                        duties.report("Did not vote", slot, duties.vote(tree).await);
                    });
                }
                Err(error) => self.report("Did not vote", slot, Err(error.into())),
            }
        }
    }

    pub(crate) fn report(&self, failure: &str, slot: Slot, outcome: Result<()>) {
        if let Err(error) = outcome {
            warn!(self.log, "{failure}"; "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    /// The token is read each time: the gateway makes it, and may start later or get a new one.
    pub(crate) fn gateway(&self) -> Result<GatewayClient> {
        let token = read_secret(&self.options.gateway_token_file)?;
        Ok(GatewayClient::new(&self.options.gateway, token, Duration::from_millis(self.clock.slot_ms()))?)
    }

    async fn prove_seats(&self, tree: Arc<Tree>) -> Result<()> {
        if tree.basis().is_secret() {
            let (slot, selected) =
                (tree.slot(), self.signer.call(move |signer| signer.prove_seats(&tree)).await?);
            // The gateway opens the slot at the same moment as this process, and may be a little behind.
            while let Err(error) = self.gateway()?.send_seats(slot, selected.clone()).await {
                ensure!(!self.clock.until(slot, 0).is_zero(), error);
                tokio::time::sleep(GATEWAY_RETRY).await;
            }
        }
        Ok(())
    }

    async fn vote(&self, tree: Arc<Tree>) -> Result<()> {
        let slot = tree.slot();
        let data = self.node.vote_data(slot).await?;
        let bundles = self.signer.call(move |signer| signer.sign_votes(&tree, data)).await??;
        let count = bundles.len();
        if count > 0 {
            self.gateway()?.send_votes(slot, bundles).await?;
            info!(self.log, "Voted"; "slot" => %slot, "head" => %data.target.root, "source" => %data.source.slot, "bundles" => count);
        }
        Ok(())
    }

    async fn propose(&self, slot: Slot) -> Result<()> {
        let duties = self.node.proposer_duties(self.testnet.epoch_of(slot)).await?;
        let Some(&ProposerDuty { validator_index: proposer, .. }) =
            duties.iter().find(|duty| duty.slot == slot)
        else {
            anyhow::bail!("the beacon node names no proposer");
        };
        let reveal = self
            .signer
            .call(move |signer| signer.holds(proposer).then(|| signer.sign_randao(proposer, slot)))
            .await?;
        let Some(reveal) = reveal.transpose()? else { return Ok(()) };
        self.clock.sleep_until(slot, 0).await;
        with_preset!(self.testnet.config.preset_base, P => self.publish_block::<P>(slot, proposer, reveal).await)
    }

    async fn publish_block<P: Preset>(
        &self,
        slot: Slot,
        proposer: ValidatorIndex,
        reveal: SignatureBytes,
    ) -> Result<()> {
        let message = self.node.produce_block::<P>(slot, reveal).await?;
        ensure!(
            (message.slot, message.proposer_index) == (slot, proposer),
            "the beacon node gave a block for another slot or proposer"
        );
        let sign = |signer: &mut Signer| {
            signer.sign_block(&message.header()).map(|signature| SignedBeaconBlock { message, signature })
        };
        self.node.publish_block(&self.signer.call(sign).await??).await?;
        info!(self.log, "Proposed"; "slot" => %slot, "validator" => %proposer);
        Ok(())
    }

    /// Checks once a slot that the gateway's record stands, as it may have moved or been replaced.
    async fn stay_registered(self: Arc<Self>) {
        let mut failed_in = None;
        loop {
            let (outcome, now) = (self.register().await, self.clock.now());
            if outcome.is_ok() {
                failed_in = None;
                tokio::time::sleep(Duration::from_millis(self.clock.slot_ms())).await;
                continue;
            }
            // A gateway that is still starting is no cause for a warning. One that fails for a slot is.
            if failed_in.replace(now).is_some_and(|earlier| earlier < now) {
                self.report("Not registered with the gateway", now, outcome);
            }
            tokio::time::sleep(GATEWAY_RETRY).await;
        }
    }

    async fn register(&self) -> Result<()> {
        if let Some(first) = self.signer.call(|signer| signer.next_to_search()).await? {
            let pubkeys = self.node.pubkeys(first).await?;
            self.signer.call(move |signer| signer.search(&pubkeys)).await?;
        }
        let validators = self.signer.call(|signer| signer.validators()).await?;
        if validators.is_empty() {
            return Ok(());
        }
        let gateway = self.gateway()?;
        if let Some(record) =
            gateway.record_to_sign(&RecordRequest { validators: roaring::encode(&validators) }).await?
        {
            let address = record.address();
            gateway.publish_record(&self.signer.call(|signer| signer.sign_record(record)).await??).await?;
            info!(self.log, "Signed a gateway record"; "address" => %address, "validators" => validators.count());
        }
        Ok(())
    }
}
