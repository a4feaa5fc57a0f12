//! A slot before the fork: attesting in a committee, and aggregating it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use api::{AttesterDuty, CommitteeSubscription};
use slog::info;
use types::*;

use crate::duties::{Duties, indices};
use crate::signer::{Harmless, Signer};

/// One epoch's duties, with all that they depend on.
#[derive(Default)]
pub(crate) struct AttesterDuties {
    basis: Option<(Epoch, Root, BitSet)>,
    duties: Vec<AttesterDuty>,
}

/// A validator that is selected to aggregate, with the proof of that.
pub(crate) type Aggregator = (ValidatorIndex, SignatureBytes);

#[derive(Default)]
struct Assignment {
    duties: Vec<AttesterDuty>,
    /// By committee. A second aggregator here would publish the same aggregate again.
    aggregators: BTreeMap<u64, Aggregator>,
}

impl Duties {
    pub(crate) async fn serve_committees(self: Arc<Self>, slot: Slot) {
        with_preset!(self.testnet.config.preset_base, P => self.serve_committees_in::<P>(slot).await)
    }

    async fn serve_committees_in<P: Preset>(&self, slot: Slot) {
        let block_or_deadline = async {
            let announced = async {
                self.node.wait_for_head(slot).await.is_ok() || std::future::pending().await
            };
            _ = tokio::time::timeout(
                self.clock.until(slot, self.clock.vote_deadline_ms()),
                announced,
            )
            .await;
        };
        let (assignment, seats, ()) = tokio::join!(
            self.assignment(slot),
            self.sync_seats(slot),
            block_or_deadline
        );
        let data = match self.node.attestation_data(slot).await {
            Ok(data) => data,
            Err(error) => return self.report("attest", slot, Err(error.into())),
        };
        let attest = async { self.attest::<P>(assignment?, data, slot).await };
        let sync = async {
            self.send_sync_messages::<P>(seats?, slot, data.beacon_block_root)
                .await
        };
        let (attested, synced) = tokio::join!(attest, sync);
        self.report("attest", slot, attested);
        self.report("sign for the sync committee", slot, synced);
    }

    /// One validator's duty is asked for each time, since its dependent root tells whether the rest still hold.
    async fn attester_duties_in(&self, slot: Slot) -> Result<Vec<AttesterDuty>> {
        let epoch = self.testnet.epoch_of(slot);
        let validators = self.validators().await?;
        let mut known = self.attester_duties.lock().await;
        let Some(first) = validators.iter().next() else {
            return Ok(Vec::new());
        };
        let dependent_root = self
            .node
            .attester_duties(epoch, &[first.into()])
            .await?
            .dependent_root;
        if known.basis.as_ref().is_none_or(|basis| {
            (basis.0, basis.1, &basis.2) != (epoch, dependent_root, &validators)
        }) {
            let answer = self
                .node
                .attester_duties(epoch, &indices(&validators))
                .await?;
            *known = AttesterDuties {
                basis: Some((epoch, answer.dependent_root, validators)),
                duties: answer.data,
            };
        }
        Ok(known
            .duties
            .iter()
            .filter(|duty| duty.slot == slot)
            .copied()
            .collect())
    }

    async fn assignment(&self, slot: Slot) -> Result<Assignment> {
        let duties = self.attester_duties_in(slot).await?;
        let select = move |signer: &mut Signer| {
            let prove = signer.pen(&slot, Harmless::SelectionProof, slot);
            let mut aggregators = BTreeMap::new();
            for duty in &duties {
                if !aggregators.contains_key(&duty.committee_index)
                    && let Some(proof) = prove(&[duty.validator_index])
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
        Assignment {
            duties,
            aggregators,
        }: Assignment,
        data: AttestationData,
        slot: Slot,
    ) -> Result<()> {
        if duties.is_empty() {
            return Ok(());
        }
        ensure!(
            (data.slot, data.target.epoch) == (slot, slot.epoch::<P>()),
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
                let signature =
                    signer.pen(&message, Harmless::AggregateAndProof, slot)(&[aggregator_index])?;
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
