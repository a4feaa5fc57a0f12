//! `ssz_static`: each container's SSZ, hash tree root, YAML and JSON.

use anyhow::{Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ssz::{Decode, Encode};
use tree_hash::TreeHash;
use types::*;

use crate::case::Case;

#[derive(Deserialize)]
struct Roots {
    root: Root,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    macro_rules! containers {
        ($($name:ident $(<$preset:ident>)?),*) => {
            // The specification writes BLS in capitals.
            match case.handler.replace("BLS", "Bls").as_str() {
                $(stringify!($name) => check::<$name $(<$preset>)?>(case),)*
                name => bail!("there is no container {name} in {}", case.fork),
            }
        };
    }
    containers! {
        AggregateAndProof<P>, Attestation<P>, AttestationData, AttesterSlashing<P>, BeaconBlock<P>,
        BeaconBlockBody<P>, BeaconBlockHeader, BeaconState<P>, BlsToExecutionChange, Checkpoint,
        ConsolidationRequest, ContributionAndProof<P>, Deposit, DepositData, DepositMessage, DepositRequest,
        Eth1Data, ExecutionPayload<P>, ExecutionPayloadHeader, ExecutionRequests, Fork, ForkData,
        HistoricalSummary, IndexedAttestation<P>, PendingConsolidation, PendingDeposit,
        PendingPartialWithdrawal, ProposerSlashing, SignedAggregateAndProof<P>, SignedBeaconBlock<P>,
        SignedBeaconBlockHeader, SignedBlsToExecutionChange, SignedContributionAndProof<P>,
        SignedVoluntaryExit, SigningData, SingleAttestation, SyncAggregate<P>, SyncAggregatorSelectionData,
        SyncCommittee<P>, SyncCommitteeContribution<P>, SyncCommitteeMessage, Validator, VoluntaryExit,
        Withdrawal, WithdrawalRequest,
        CrossForkSlashing<P>, GatewayRecord, SignedGatewayRecord, SlotCheckpoint, SlotVotes, VoteAggregate,
        VoteData, VoteSlashing, RegionChange, SignedRegionChange, SeatSelection, SyncBundle<P>
    }
}

fn check<T: Encode + Decode + TreeHash + Serialize + DeserializeOwned>(
    case: &Case<'_>,
) -> Result<()> {
    let bytes = case.ssz_bytes("serialized")?;
    let decoded = T::from_ssz_bytes(&bytes).map_err(|error| anyhow!("cannot decode: {error:?}"))?;
    ensure!(
        decoded.as_ssz_bytes() == bytes && decoded.ssz_bytes_len() == bytes.len(),
        "it encodes to other bytes"
    );
    ensure!(
        decoded.tree_hash_root() == case.yaml::<Roots>("roots")?.root,
        "the root differs"
    );
    ensure!(
        case.yaml::<T>("value")?.as_ssz_bytes() == bytes,
        "the YAML value encodes to other bytes"
    );
    let through_json: T = serde_json::from_slice(&serde_json::to_vec(&decoded)?)?;
    ensure!(
        through_json.as_ssz_bytes() == bytes,
        "it does not survive JSON"
    );
    Ok(())
}
