//! The standard Beacon API's routes for validator clients.

use reqwest::Response;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde::Serialize;
use ssz::Encode;
use tree_hash::TreeHash;
use types::{
    Attestation, AttestationData, BeaconBlock, Epoch, ForkName, Preset, PublicKeyBytes, Root,
    SignatureBytes, SignedAggregateAndProof, SignedBeaconBlock, SignedContributionAndProof,
    SingleAttestation, Slot, SyncCommitteeContribution, SyncCommitteeMessage, ValidatorIndex,
};

use super::http::{Server, data_of, ssz_of};
use crate::{
    AttesterDuty, BeaconClient, BlockContents, CONSENSUS_VERSION, CommitteeSubscription, Duties,
    Error, ProposerDuty, ProposerPreparation, SSZ, SignedBlockContents, SyncDuty, SyncSubscription,
    ValidatorIdentity,
};

/// Far longer than any line of a `head` event.
const MAX_EVENT_LINE: usize = 1 << 16;

impl BeaconClient {
    async fn post(&self, path: &str, body: &(impl Serialize + ?Sized)) -> Result<Response, Error> {
        self.0.send(|node| node.post(path).json(body)).await
    }

    async fn post_fulu(&self, path: &str, body: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        let fork = ForkName::Fulu.to_string();
        self.0
            .send(|node| node.post(path).header(CONSENSUS_VERSION, &fork).json(body))
            .await
            .map(drop)
    }

    /// Looks up keys in the head state's registry, leaving out unknown ones. With no keys, it
    /// returns all validators.
    pub async fn identities(
        &self,
        keys: &[PublicKeyBytes],
    ) -> Result<Vec<ValidatorIdentity>, Error> {
        let path = "/eth/v1/beacon/states/head/validator_identities";
        ssz_of(
            self.0
                .send(|node| node.post(path).header(ACCEPT, SSZ).json(keys))
                .await?,
        )
        .await
    }

    /// Waits for a `head` event at `slot` or later whose payload is verified.
    pub async fn wait_for_head(&self, slot: Slot) -> Result<(), Error> {
        let mut stream = self
            .0
            .send(|node| node.get("/eth/v1/events?topics=head"))
            .await?;
        let mut line = Vec::new();
        while let Some(chunk) = stream
            .chunk()
            .await?
            .filter(|_| line.len() < MAX_EVENT_LINE)
        {
            for byte in chunk {
                if byte != b'\n' {
                    line.push(byte);
                    continue;
                }
                let event = line
                    .strip_prefix(b"data:")
                    .and_then(|json| serde_json::from_slice::<HeadEvent>(json).ok());
                if event.is_some_and(|event| event.slot >= slot && !event.execution_optimistic) {
                    return Ok(());
                }
                line.clear();
            }
        }
        Err(Error::Malformed("the event stream has ended".into()))
    }

    /// The proposer of each slot in `epoch`.
    pub async fn proposer_duties(&self, epoch: Epoch) -> Result<Vec<ProposerDuty>, Error> {
        self.get(&format!("/eth/v1/validator/duties/proposer/{epoch}"))
            .await
    }

    /// Tells the node the fee recipients of validators that may propose.
    pub async fn prepare_proposers(&self, proposers: &[ProposerPreparation]) -> Result<(), Error> {
        self.post("/eth/v1/validator/prepare_beacon_proposer", proposers)
            .await
            .map(drop)
    }

    /// Has the node build an unsigned block. A block with blobs is an error.
    pub async fn produce_block<P: Preset>(
        &self,
        slot: Slot,
        randao_reveal: SignatureBytes,
        graffiti: Root,
    ) -> Result<BeaconBlock<P>, Error> {
        let path = format!(
            "/eth/v3/validator/blocks/{slot}?randao_reveal={randao_reveal}&graffiti={graffiti}"
        );
        let response = self
            .0
            .send(|node| node.get(&path).header(ACCEPT, SSZ))
            .await?;
        if response
            .headers()
            .get(CONSENSUS_VERSION)
            .is_none_or(|fork| *fork != ForkName::Fulu.to_string())
        {
            return ssz_of(response).await;
        }
        let contents: BlockContents<P> = ssz_of(response).await?;
        if contents.blobs.is_empty() {
            Ok(contents.block)
        } else {
            Err(Error::Malformed("the block has blobs".into()))
        }
    }

    /// Has the node import a block and publish it.
    pub async fn publish_block<P: Preset>(&self, block: SignedBeaconBlock<P>) -> Result<(), Error> {
        let fork = block.message.body.fork_name();
        let body = if fork == ForkName::Fulu {
            SignedBlockContents::from(block).as_ssz_bytes()
        } else {
            block.as_ssz_bytes()
        };
        let request = |node: &Server| {
            node.post("/eth/v2/beacon/blocks")
                .header(CONSENSUS_VERSION, fork.to_string())
                .header(CONTENT_TYPE, SSZ)
        };
        self.0
            .send(|node| request(node).body(body.clone()))
            .await
            .map(drop)
    }

    /// The beacon committee assignments of `validators` in an epoch before the fork.
    pub async fn attester_duties(
        &self,
        epoch: Epoch,
        validators: &[ValidatorIndex],
    ) -> Result<Duties<AttesterDuty>, Error> {
        Ok(self
            .post(
                &format!("/eth/v1/validator/duties/attester/{epoch}"),
                validators,
            )
            .await?
            .json()
            .await?)
    }

    /// Tells the node which attestation subnets the validators need.
    pub async fn subscribe_to_committees(
        &self,
        subscriptions: &[CommitteeSubscription],
    ) -> Result<(), Error> {
        self.post(
            "/eth/v1/validator/beacon_committee_subscriptions",
            subscriptions,
        )
        .await
        .map(drop)
    }

    /// What to attest to in a slot before the fork.
    pub async fn attestation_data(&self, slot: Slot) -> Result<AttestationData, Error> {
        self.get(&format!(
            "/eth/v1/validator/attestation_data?slot={slot}&committee_index=0"
        ))
        .await
    }

    /// Has the node publish attestations on their subnets.
    pub async fn publish_attestations(
        &self,
        attestations: &[SingleAttestation],
    ) -> Result<(), Error> {
        self.post_fulu("/eth/v2/beacon/pool/attestations", attestations)
            .await
    }

    /// The node's best aggregate of one committee's attestations to `data`.
    pub async fn aggregate<P: Preset>(
        &self,
        data: &AttestationData,
        committee: u64,
    ) -> Result<Attestation<P>, Error> {
        let root = data.tree_hash_root();
        let slot = data.slot;
        let query = format!("attestation_data_root={root}&slot={slot}&committee_index={committee}");
        self.get(&format!("/eth/v2/validator/aggregate_attestation?{query}"))
            .await
    }

    /// Has the node publish aggregators' signed aggregates.
    pub async fn publish_aggregates<P: Preset>(
        &self,
        aggregates: &[SignedAggregateAndProof<P>],
    ) -> Result<(), Error> {
        self.post_fulu("/eth/v2/validator/aggregate_and_proofs", aggregates)
            .await
    }

    /// The sync committee indices of `validators` in `epoch`.
    pub async fn sync_duties(
        &self,
        epoch: Epoch,
        validators: &[ValidatorIndex],
    ) -> Result<Vec<SyncDuty>, Error> {
        data_of(
            self.post(
                &format!("/eth/v1/validator/duties/sync/{epoch}"),
                validators,
            )
            .await?,
        )
        .await
    }

    /// Tells the node which sync committee subnets the validators need.
    pub async fn subscribe_to_sync_committees(
        &self,
        subscriptions: &[SyncSubscription],
    ) -> Result<(), Error> {
        self.post(
            "/eth/v1/validator/sync_committee_subscriptions",
            subscriptions,
        )
        .await
        .map(drop)
    }

    /// Has the node publish sync committee messages on their subnets.
    pub async fn publish_sync_messages(
        &self,
        messages: &[SyncCommitteeMessage],
    ) -> Result<(), Error> {
        self.post("/eth/v1/beacon/pool/sync_committees", messages)
            .await
            .map(drop)
    }

    /// The node's aggregate of one subnet's sync committee messages for the block `root`.
    pub async fn contribution<P: Preset>(
        &self,
        slot: Slot,
        subnet: u64,
        root: Root,
    ) -> Result<SyncCommitteeContribution<P>, Error> {
        let query = format!("slot={slot}&subcommittee_index={subnet}&beacon_block_root={root}");
        self.get(&format!(
            "/eth/v1/validator/sync_committee_contribution?{query}"
        ))
        .await
    }

    /// Has the node publish aggregators' signed sync committee contributions.
    pub async fn publish_contributions<P: Preset>(
        &self,
        contributions: &[SignedContributionAndProof<P>],
    ) -> Result<(), Error> {
        self.post("/eth/v1/validator/contribution_and_proofs", contributions)
            .await
            .map(drop)
    }
}

#[derive(serde::Deserialize)]
struct HeadEvent {
    slot: Slot,
    execution_optimistic: bool,
}
