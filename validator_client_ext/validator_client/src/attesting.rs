//! The duties of a slot before the fork: attesting in a beacon committee, and aggregating its
//! attestations.
//!
//! See the [validator guide].
//!
//! [validator guide]: https://github.com/ethereum/consensus-specs/blob/master/specs/phase0/validator.md#attesting

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use api::{AttesterDuty, CommitteeSubscription};
use slog::info;
use types::{
    AggregateAndProof, AttestationData, BitSet, Epoch, Preset, Root, SignatureBytes,
    SignedAggregateAndProof, Slot, ValidatorIndex, is_aggregator, with_preset,
};

use crate::duties::{DutiesService, indices};
use crate::signer::Signer;

/// One epoch's attester duties, cached.
#[derive(Default)]
pub(crate) struct AttesterDuties {
    /// The epoch, dependent root and validators for which `duties` were fetched.
    cache_key: Option<(Epoch, Root, BitSet)>,
    duties: Vec<AttesterDuty>,
}

/// A validator that is selected to aggregate, with the proof of that.
pub(crate) type SelectedAggregator = (ValidatorIndex, SignatureBytes);

/// The validators' attester duties in one slot.
#[derive(Default)]
struct Assignment {
    duties: Vec<AttesterDuty>,
    /// At most one for each committee index, since a second would publish the same aggregate.
    aggregators: BTreeMap<u64, SelectedAggregator>,
}

impl DutiesService {
    pub(crate) async fn perform_fulu_duties(self: Arc<Self>, slot: Slot) {
        with_preset!(self.testnet.config.preset_base, P => self.perform_fulu_duties_with::<P>(slot).await)
    }

    async fn perform_fulu_duties_with<P: Preset>(&self, slot: Slot) {
        let block_or_deadline = async {
            let announced = async {
                // If the event stream fails, only the deadline ends the wait.
                if self.node.wait_for_head(slot).await.is_err() {
                    std::future::pending::<()>().await;
                }
            };
            _ = tokio::time::timeout(
                self.clock.until(slot, self.clock.vote_deadline_ms()),
                announced,
            )
            .await;
        };
        let (assignment, sync_duties, ()) = tokio::join!(
            self.assignment(slot),
            self.sync_duties_at(slot),
            block_or_deadline
        );
        let data = match self.node.attestation_data(slot).await {
            Ok(data) => data,
            Err(error) => return self.record_outcome("attest", slot, Err(error.into())),
        };
        let attest = async { self.attest::<P>(assignment?, data, slot).await };
        let sync = async {
            self.send_sync_messages::<P>(sync_duties?, slot, data.beacon_block_root)
                .await
        };
        let (attested, synced) = tokio::join!(attest, sync);
        self.record_outcome("attest", slot, attested);
        self.record_outcome("sign for the sync committee", slot, synced);
    }

    /// The duties in `slot`. One validator's duty is fetched on every call, because its dependent
    /// root shows whether the cached duties still hold.
    async fn attester_duties_in(&self, slot: Slot) -> Result<Vec<AttesterDuty>> {
        let epoch = self.testnet.epoch_of(slot);
        let validators = self.validators().await?;
        let mut cached = self.attester_duties.lock().await;
        let Some(first) = validators.iter().next() else {
            return Ok(Vec::new());
        };
        let dependent_root = self
            .node
            .attester_duties(epoch, &[first.into()])
            .await?
            .dependent_root;
        let cache_key = (epoch, dependent_root, validators.clone());
        if cached.cache_key != Some(cache_key) {
            let response = self
                .node
                .attester_duties(epoch, &indices(&validators))
                .await?;
            *cached = AttesterDuties {
                cache_key: Some((epoch, response.dependent_root, validators)),
                duties: response.data,
            };
        }
        Ok(cached
            .duties
            .iter()
            .filter(|duty| duty.slot == slot)
            .copied()
            .collect())
    }

    /// Selects the aggregators of `slot`, and subscribes the node to their subnets.
    async fn assignment(&self, slot: Slot) -> Result<Assignment> {
        let duties = self.attester_duties_in(slot).await?;
        let select = move |signer: &mut Signer| {
            let prove = signer.get_slot_signature(slot);
            let mut aggregators = BTreeMap::new();
            for duty in &duties {
                if !aggregators.contains_key(&duty.committee_index)
                    && let Some(proof) = prove(duty.validator_index)
                        .filter(|proof| is_aggregator(duty.committee_length, proof))
                {
                    aggregators.insert(duty.committee_index, (duty.validator_index, proof));
                }
            }
            Assignment {
                duties,
                aggregators,
            }
        };
        let assignment = self.signer.call(select).await?;
        let subscribe = |duty: &AttesterDuty| CommitteeSubscription {
            validator_index: duty.validator_index,
            committee_index: duty.committee_index,
            committees_at_slot: duty.committees_at_slot,
            slot,
            is_aggregator: assignment
                .aggregators
                .get(&duty.committee_index)
                .is_some_and(|it| it.0 == duty.validator_index),
        };
        if !assignment.duties.is_empty() {
            self.node
                .subscribe_to_committees(
                    &assignment.duties.iter().map(subscribe).collect::<Vec<_>>(),
                )
                .await?;
        }
        Ok(assignment)
    }

    async fn attest<P: Preset>(
        &self,
        assignment: Assignment,
        data: AttestationData,
        slot: Slot,
    ) -> Result<()> {
        let Assignment {
            duties,
            aggregators,
        } = assignment;
        if duties.is_empty() {
            return Ok(());
        }
        ensure!(
            data.slot == slot && data.target.epoch == slot.epoch::<P>(),
            "the beacon node gave data for slot {}",
            data.slot
        );
        let attestations = self
            .signer
            .call(move |signer| signer.sign_attestations(&duties, data))
            .await??;
        if !attestations.is_empty() {
            self.node.publish_attestations(&attestations).await?;
            info!(self.log, "Attested"; "slot" => %slot, "head" => %data.beacon_block_root, "validators" => attestations.len());
        }

        self.clock
            .sleep_until(slot, self.clock.aggregation_ms())
            .await;
        let mut signed = Vec::new();
        for (committee, (aggregator_index, selection_proof)) in aggregators {
            let aggregate = self
                .node
                .aggregate::<P>(&data, committee)
                .await
                .context("there is nothing to aggregate")?;
            let message = AggregateAndProof {
                aggregator_index,
                aggregate,
                selection_proof,
            };
            let sign = move |signer: &mut Signer| {
                let signature = signer.get_aggregate_and_proof_signature(&message, slot)?;
                Some(SignedAggregateAndProof { message, signature })
            };
            signed.extend(self.signer.call(sign).await?);
        }
        if signed.is_empty() {
            Ok(())
        } else {
            Ok(self.node.publish_aggregates(&signed).await?)
        }
    }
}
