//! The slot loop, and knowing which validators are ours.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, bail};
use api::metrics::{Counter, Family, Labels, Registry};
use api::{BeaconClient, OwnGateway, Trees};
use environment::{Environment, Pipeline, SlotClock, Testnet, Worker};
use slog::{Logger, warn};
use tokio::sync::{Mutex, Notify};
use types::*;

use crate::Options;
use crate::attesting::AttesterDuties;
use crate::region::Registration;
use crate::registration::LastRecord;
use crate::signer::Signer;
use crate::sync_committee::SyncDuties;

/// Keys that are looked up in one request.
const KEYS_PER_REQUEST: usize = 1 << 15;

pub(crate) struct Duties {
    pub(crate) testnet: Testnet,
    pub(crate) clock: SlotClock,
    pub(crate) signer: Worker<Signer>,
    pub(crate) node: BeaconClient,
    pub(crate) gateway: OwnGateway,
    pub(crate) fee_recipient: Address,
    pub(crate) graffiti: Root,
    pub(crate) attester_duties: Mutex<AttesterDuties>,
    pub(crate) sync_duties: Mutex<SyncDuties>,
    /// Wakes the gateway's registration when validators have been found in the registry.
    pub(crate) identified: Notify,
    /// Why the slashing protection can no longer be written, which ends the process.
    failure: OnceLock<String>,
    outcomes: Family<Labels<2>, Counter>,
    pub(crate) log: Logger,
}

impl Duties {
    pub(crate) fn new(
        env: &Environment,
        signer: Worker<Signer>,
        node: BeaconClient,
        gateway: OwnGateway,
        options: &Options,
    ) -> Arc<Self> {
        Arc::new(Self {
            testnet: env.testnet.clone(),
            clock: env.clock,
            signer,
            node,
            gateway,
            fee_recipient: options.fee_recipient,
            graffiti: options.graffiti,
            attester_duties: Mutex::default(),
            sync_duties: Mutex::default(),
            identified: Notify::new(),
            failure: OnceLock::new(),
            outcomes: Family::default(),
            log: env.log.clone(),
        })
    }

    pub(crate) async fn run(
        self: Arc<Self>,
        last_record: LastRecord,
        registration: Option<Registration>,
    ) -> Result<()> {
        self.node.wait_until_up(&self.testnet, &self.log).await?;
        self.report(
            "find the validators",
            self.clock.now(),
            self.identify().await,
        );
        tokio::spawn(self.clone().keep_identifying());
        if Pipeline::fork_slot(&self.testnet.config).is_some() {
            tokio::spawn(self.clone().keep_record_in_force(last_record));
            registration
                .map(|registration| tokio::spawn(self.clone().register_region(registration)));
        }
        let mut trees = Trees::new(self.node.clone());
        let mut slot = self.clock.now();
        // Slot 0 has no proposer and no votes, but it has committees.
        if slot == Slot(0) && self.testnet.pipeline(slot) == Pipeline::Committees {
            tokio::spawn(self.clone().serve_committees(slot));
        }
        loop {
            slot = self.clock.next_to_prepare(slot).await;
            if let Some(cause) = self.failure.get() {
                bail!("{cause}");
            }
            let duties = self.clone();
            tokio::spawn(async move { duties.report("propose", slot, duties.propose(slot).await) });
            match self.testnet.pipeline(slot) {
                Pipeline::Committees => _ = tokio::spawn(self.clone().serve_committees(slot)),
                Pipeline::Tree => match trees.draw(slot, self.testnet.epoch_of(slot)).await {
                    Ok(tree) => _ = tokio::spawn(self.clone().serve_tree(Arc::new(tree))),
                    Err(error) => self.report("vote", slot, Err(error.into())),
                },
            }
        }
    }

    /// Counts the outcome, and logs a failure.
    pub(crate) fn report(&self, task: &str, slot: Slot, outcome: Result<()>) {
        let name = if outcome.is_ok() { "done" } else { "failed" };
        self.outcomes
            .get_or_create(&[("task", task.into()), ("outcome", name.into())])
            .inc();
        if let Err(error) = outcome {
            if error.is::<slashing_protection::Error>() {
                _ = self.failure.set(format!("{error:#}"));
            }
            warn!(self.log, "Did not {task}"; "slot" => %slot, "error" => format!("{error:#}"));
        }
    }

    pub(crate) fn collect_metrics(&self, registry: &mut Registry) {
        registry.register(
            "wonderboom_validator_tasks",
            "Each slot's tasks, by how they ended",
            self.outcomes.clone(),
        );
    }

    /// Looks up the indices of the keys that have none yet.
    pub(crate) async fn identify(&self) -> Result<()> {
        for keys in self
            .signer
            .call(|signer| signer.keys.unregistered())
            .await?
            .chunks(KEYS_PER_REQUEST)
        {
            let identities = self.node.identities(keys).await?;
            if !identities.is_empty() {
                self.signer
                    .call(move |signer| signer.keys.identify(&identities))
                    .await?;
                self.identified.notify_one();
            }
        }
        Ok(())
    }

    async fn keep_identifying(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_millis(self.clock.slot_ms())).await;
            self.report(
                "find the validators",
                self.clock.now(),
                self.identify().await,
            );
        }
    }

    pub(crate) async fn validators(&self) -> Result<BitSet> {
        self.signer.call(|signer| signer.keys.validators()).await
    }
}

pub(crate) fn indices(validators: &BitSet) -> Vec<ValidatorIndex> {
    validators.iter().map(ValidatorIndex::from).collect()
}
