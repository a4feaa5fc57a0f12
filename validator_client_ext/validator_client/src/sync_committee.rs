//! Signing the head for the sync committee: a message each before the fork, and one bundle after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use api::{SyncDuty, SyncSubscription};
use rayon::prelude::*;
use ssz::Encode;
use types::*;

use crate::attesting::Aggregator;
use crate::duties::{Duties, indices};
use crate::signer::{Harmless, Signer};

type Seats = Arc<[SyncDuty]>;

#[derive(Default)]
pub(crate) struct SyncDuties {
    basis: Option<(Epoch, BitSet)>,
    seats: Seats,
}

fn each_seat(seats: &[SyncDuty]) -> impl Iterator<Item = (usize, ValidatorIndex)> {
    seats.iter().flat_map(|duty| {
        duty.validator_sync_committee_indices
            .iter()
            .map(|seat| (*seat as usize, duty.validator_index))
    })
}

impl Duties {
    /// Our seats in the committee that signs in `slot`, which is the one of the next slot's block.
    pub(crate) async fn sync_seats(&self, slot: Slot) -> Result<Seats> {
        let epoch = self.testnet.epoch_of(slot.saturating_add(1));
        let validators = self.validators().await?;
        let mut known = self.sync_duties.lock().await;
        if known
            .basis
            .as_ref()
            .is_none_or(|basis| (basis.0, &basis.1) != (epoch, &validators))
        {
            let seats = if validators.is_empty() {
                Vec::new()
            } else {
                self.node.sync_duties(epoch, &indices(&validators)).await?
            };
            let subscribe = |duty: &SyncDuty| SyncSubscription {
                validator_index: duty.validator_index,
                sync_committee_indices: duty.validator_sync_committee_indices.clone(),
                until_epoch: epoch.saturating_add(2),
            };
            if !seats.is_empty() {
                self.node
                    .subscribe_to_sync_committees(&seats.iter().map(subscribe).collect::<Vec<_>>())
                    .await?;
            }
            *known = SyncDuties {
                basis: Some((epoch, validators)),
                seats: seats.into(),
            };
        }
        Ok(known.seats.clone())
    }

    pub(crate) async fn send_sync_bundle<P: Preset>(
        &self,
        seats: Seats,
        slot: Slot,
        head: Root,
    ) -> Result<()> {
        let sign = move |signer: &mut Signer| {
            let (seats, signers): (Vec<_>, Vec<_>) = each_seat(&seats)
                .filter(|(_, validator)| signer.keys.holds(*validator))
                .unzip();
            (!seats.is_empty())
                .then(|| signer.pen(&head, Harmless::SyncCommittee, slot)(&signers))?
                .zip(Some(seats))
        };
        let Some((sync_committee_signature, seats)) = self.signer.call(sign).await? else {
            return Ok(());
        };
        let mut aggregate = SyncAggregate::<P> {
            sync_committee_signature,
            ..SyncAggregate::default()
        };
        for seat in seats {
            aggregate
                .sync_committee_bits
                .set(seat, true)
                .map_err(|_| anyhow!("the beacon node gave seat {seat}"))?;
        }
        let bundle = SyncBundle {
            slot,
            beacon_block_root: head,
            aggregate,
        };
        Ok(self
            .gateway
            .client()?
            .gossip("sync_bundle", bundle.as_ssz_bytes())
            .await?)
    }

    pub(crate) async fn send_sync_messages<P: Preset>(
        &self,
        seats: Seats,
        slot: Slot,
        head: Root,
    ) -> Result<()> {
        if seats.is_empty() {
            return Ok(());
        }
        let members = seats.clone();
        let sign = move |signer: &mut Signer| {
            let sign = signer.pen(&head, Harmless::SyncCommittee, slot);
            let message = |&SyncDuty {
                               validator_index, ..
                           }: &SyncDuty| {
                Some(SyncCommitteeMessage {
                    slot,
                    beacon_block_root: head,
                    validator_index,
                    signature: sign(&[validator_index])?,
                })
            };
            members.par_iter().filter_map(message).collect::<Vec<_>>()
        };
        self.node
            .publish_sync_messages(&self.signer.call(sign).await?)
            .await?;

        let aggregators = self
            .signer
            .call(move |signer| select_aggregators::<P>(signer, &seats, slot))
            .await?;
        self.clock
            .sleep_until(slot, self.clock.aggregation_ms())
            .await;
        let mut signed = Vec::new();
        for (subnet, (aggregator_index, selection_proof)) in aggregators {
            let message = ContributionAndProof {
                aggregator_index,
                contribution: self.node.contribution::<P>(slot, subnet, head).await?,
                selection_proof,
            };
            let sign = move |signer: &mut Signer| {
                let signature = signer.pen(&message, Harmless::ContributionAndProof, slot)(&[
                    aggregator_index,
                ])?;
                Some(SignedContributionAndProof { message, signature })
            };
            signed.extend(self.signer.call(sign).await?);
        }
        if signed.is_empty() {
            Ok(())
        } else {
            Ok(self.node.publish_contributions(&signed).await?)
        }
    }
}

/// At most one for each subnet.
fn select_aggregators<P: Preset>(
    signer: &Signer,
    seats: &[SyncDuty],
    slot: Slot,
) -> BTreeMap<u64, Aggregator> {
    let in_subnet = |subcommittee_index| {
        let prove = signer.pen(
            &SyncAggregatorSelectionData {
                slot,
                subcommittee_index,
            },
            Harmless::SyncSelectionProof,
            slot,
        );
        let members = each_seat(seats).filter(|(seat, _)| {
            (seat / sync_subcommittee_size::<P>()) as u64 == subcommittee_index
        });
        let mut proofs =
            members.filter_map(|(_, validator)| Some((validator, prove(&[validator])?)));
        Some((
            subcommittee_index,
            proofs.find(|(_, proof)| is_sync_committee_aggregator::<P>(proof))?,
        ))
    };
    (0..constants::SYNC_COMMITTEE_SUBNET_COUNT)
        .filter_map(in_subnet)
        .collect()
}
