//! Sync committee duties: one message for each member before the fork, and one `SyncBundle` for all
//! of them after it.
//!
//! See the [validator guide], and `sync_bundle` in `spec/wonderboom/p2p-interface.md`.
//!
//! [validator guide]: https://github.com/ethereum/consensus-specs/blob/master/specs/altair/validator.md#sync-committees

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use api::{SyncDuty, SyncSubscription};
use rayon::prelude::*;
use ssz::Encode;
use types::constants::SYNC_COMMITTEE_SUBNET_COUNT;
use types::{
    BitSet, ContributionAndProof, Epoch, Preset, Root, SignedContributionAndProof, Slot,
    SyncAggregate, SyncBundle, ValidatorIndex, is_sync_committee_aggregator,
    sync_subcommittee_size,
};

use crate::attesting::SelectedAggregator;
use crate::duties::{DutiesService, indices};
use crate::signer::Signer;

/// One epoch's sync committee duties, cached.
#[derive(Default)]
pub(crate) struct SyncDuties {
    /// The epoch and validators for which `duties` were fetched.
    cache_key: Option<(Epoch, BitSet)>,
    duties: Arc<[SyncDuty]>,
}

/// Each sync committee index in `duties`, with its validator.
fn members(duties: &[SyncDuty]) -> impl Iterator<Item = (usize, ValidatorIndex)> {
    duties.iter().flat_map(|duty| {
        duty.validator_sync_committee_indices
            .iter()
            .map(|index| (*index as usize, duty.validator_index))
    })
}

impl DutiesService {
    /// The validators' duties in the sync committee that signs in `slot`. That is the committee of
    /// the next slot, whose block includes the signatures.
    pub(crate) async fn sync_duties_at(&self, slot: Slot) -> Result<Arc<[SyncDuty]>> {
        let epoch = self.testnet.epoch_of(slot.saturating_add(1));
        let validators = self.validators().await?;
        let mut cached = self.sync_duties.lock().await;
        let cache_key = (epoch, validators.clone());
        if cached.cache_key != Some(cache_key) {
            let duties = if validators.is_empty() {
                Vec::new()
            } else {
                self.node.sync_duties(epoch, &indices(&validators)).await?
            };
            let subscribe = |duty: &SyncDuty| SyncSubscription {
                validator_index: duty.validator_index,
                sync_committee_indices: duty.validator_sync_committee_indices.clone(),
                until_epoch: epoch.saturating_add(2),
            };
            if !duties.is_empty() {
                self.node
                    .subscribe_to_sync_committees(&duties.iter().map(subscribe).collect::<Vec<_>>())
                    .await?;
            }
            *cached = SyncDuties {
                cache_key: Some((epoch, validators)),
                duties: duties.into(),
            };
        }
        Ok(cached.duties.clone())
    }

    pub(crate) async fn send_sync_bundle<P: Preset>(
        &self,
        duties: Arc<[SyncDuty]>,
        slot: Slot,
        head: Root,
    ) -> Result<()> {
        let sign = move |signer: &mut Signer| {
            let (committee_indices, signers): (Vec<_>, Vec<_>) = members(&duties)
                .filter(|(_, validator)| signer.keys.holds(*validator))
                .unzip();
            if signers.is_empty() {
                return None;
            }
            let signature = signer.sign_sync_bundle(slot, head, &signers)?;
            Some((signature, committee_indices))
        };
        let Some((sync_committee_signature, committee_indices)) = self.signer.call(sign).await?
        else {
            return Ok(());
        };
        let mut aggregate = SyncAggregate::<P> {
            sync_committee_signature,
            ..SyncAggregate::default()
        };
        for index in committee_indices {
            aggregate
                .sync_committee_bits
                .set(index, true)
                .map_err(|_| anyhow!("the beacon node gave seat {index}"))?;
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
        duties: Arc<[SyncDuty]>,
        slot: Slot,
        head: Root,
    ) -> Result<()> {
        if duties.is_empty() {
            return Ok(());
        }
        let to_sign = duties.clone();
        let sign = move |signer: &mut Signer| {
            let message_of = signer.get_sync_committee_message(slot, head);
            to_sign
                .par_iter()
                .filter_map(|duty| message_of(duty.validator_index))
                .collect::<Vec<_>>()
        };
        self.node
            .publish_sync_messages(&self.signer.call(sign).await?)
            .await?;

        let aggregators = self
            .signer
            .call(move |signer| select_aggregators::<P>(signer, &duties, slot))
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
                let signature = signer.get_contribution_and_proof_signature(&message, slot)?;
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

/// Selects at most one aggregator for each subnet.
fn select_aggregators<P: Preset>(
    signer: &Signer,
    duties: &[SyncDuty],
    slot: Slot,
) -> BTreeMap<u64, SelectedAggregator> {
    let in_subnet = |subcommittee_index| {
        let prove = signer.get_sync_committee_selection_proof(slot, subcommittee_index);
        let subnet_members = members(duties).filter(|(index, _)| {
            (index / sync_subcommittee_size::<P>()) as u64 == subcommittee_index
        });
        let mut proofs =
            subnet_members.filter_map(|(_, validator)| Some((validator, prove(validator)?)));
        Some((
            subcommittee_index,
            proofs.find(|(_, proof)| is_sync_committee_aggregator::<P>(proof))?,
        ))
    };
    (0..SYNC_COMMITTEE_SUBNET_COUNT)
        .filter_map(in_subnet)
        .collect()
}
