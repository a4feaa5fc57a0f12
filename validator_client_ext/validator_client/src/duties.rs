//! The slot loop, which starts each duty, and the lookup of the keys' validator indices.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, bail};
use api::{BeaconClient, OwnGateway, TreeCache};
use environment::metrics::{Counter, Family, Labels, Registry};
use environment::{Environment, SlotClock, Testnet, Worker, wonderboom_fork_slot};
use slog::{Logger, warn};
use tokio::sync::{Mutex, Notify};
use types::{Address, BitSet, ForkName, Root, Slot, ValidatorIndex};

use crate::Options;
use crate::attesting::AttesterDuties;
use crate::gateway_record::LastRecord;
use crate::region::RegionRegistration;
use crate::signer::Signer;
use crate::sync_committee::SyncDuties;

/// Keys that are looked up in one request.
const KEYS_PER_REQUEST: usize = 1 << 15;

/// The state that all duties share. Each duty's module adds its methods.
pub(crate) struct DutiesService {
    pub(crate) testnet: Testnet,
    pub(crate) clock: SlotClock,
    pub(crate) signer: Worker<Signer>,
    pub(crate) node: BeaconClient,
    pub(crate) gateway: OwnGateway,
    pub(crate) fee_recipient: Address,
    pub(crate) graffiti: Root,
    pub(crate) attester_duties: Mutex<AttesterDuties>,
    pub(crate) sync_duties: Mutex<SyncDuties>,
    /// Wakes the task that maintains the gateway record, when keys have been found in the registry.
    pub(crate) indices_resolved: Notify,
    /// The error of a failed write to the slashing protection. Once set, it ends the process.
    failure: OnceLock<String>,
    outcomes: Family<Labels<2>, Counter>,
    pub(crate) log: Logger,
}

impl DutiesService {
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
            indices_resolved: Notify::new(),
            failure: OnceLock::new(),
            outcomes: Family::default(),
            log: env.log.clone(),
        })
    }

    pub(crate) async fn run(
        self: Arc<Self>,
        last_record: LastRecord,
        registration: Option<RegionRegistration>,
    ) -> Result<()> {
        self.node.wait_until_up(&self.testnet, &self.log).await?;
        self.record_outcome(
            "find the validators",
            self.clock.now(),
            self.resolve_indices().await,
        );
        tokio::spawn(self.clone().keep_resolving_indices());
        if wonderboom_fork_slot(&self.testnet.config).is_some() {
            tokio::spawn(self.clone().maintain_gateway_record(last_record));
            if let Some(registration) = registration {
                tokio::spawn(self.clone().register_region(registration));
            }
        }
        let mut trees = TreeCache::new(self.node.clone());
        let mut slot = self.clock.now();
        // Slot 0 has no proposer and no votes, but it has committees.
        if slot == Slot(0) && self.testnet.fork_name_at_slot(slot) == ForkName::Fulu {
            // Other clients' nodes refuse to give duties before genesis, and some to list validators.
            self.clock.sleep_until(slot, 0).await;
            self.record_outcome("find the validators", slot, self.resolve_indices().await);
            tokio::spawn(self.clone().perform_fulu_duties(slot));
        }
        loop {
            slot = self.clock.next_to_prepare(slot).await;
            if let Some(cause) = self.failure.get() {
                bail!("{cause}");
            }
            let duties = self.clone();
            tokio::spawn(async move {
                duties.record_outcome("propose", slot, duties.propose(slot).await)
            });
            if self.testnet.fork_name_at_slot(slot) == ForkName::Fulu {
                tokio::spawn(self.clone().perform_fulu_duties(slot));
                continue;
            }
            match trees.tree(slot, self.testnet.epoch_of(slot)).await {
                Ok(tree) => {
                    _ = tokio::spawn(self.clone().perform_wonderboom_duties(Arc::new(tree)))
                }
                Err(error) => self.record_outcome("vote", slot, Err(error.into())),
            }
        }
    }

    /// Counts a task's outcome in the metrics, and logs a failure.
    pub(crate) fn record_outcome(&self, task: &str, slot: Slot, outcome: Result<()>) {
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
    pub(crate) async fn resolve_indices(&self) -> Result<()> {
        let unresolved = self
            .signer
            .call(|signer| signer.keys.without_index())
            .await?;
        for keys in unresolved.chunks(KEYS_PER_REQUEST) {
            let identities = self.node.identities(keys).await?;
            if !identities.is_empty() {
                self.signer
                    .call(move |signer| signer.keys.set_identities(&identities))
                    .await?;
                self.indices_resolved.notify_one();
            }
        }
        Ok(())
    }

    async fn keep_resolving_indices(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_millis(self.clock.slot_ms())).await;
            self.record_outcome(
                "find the validators",
                self.clock.now(),
                self.resolve_indices().await,
            );
        }
    }

    /// The indices of the validators whose keys are loaded.
    pub(crate) async fn validators(&self) -> Result<BitSet> {
        self.signer.call(|signer| signer.keys.validators()).await
    }
}

pub(crate) fn indices(validators: &BitSet) -> Vec<ValidatorIndex> {
    validators.iter().map(ValidatorIndex::from).collect()
}
