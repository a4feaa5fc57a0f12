//! The official `networking/gossip_*` vectors, through the beacon node's own validation.

use anyhow::{Context, Result, bail, ensure};
use beacon_node::lab::{BlockVerdict, GossipValidator};
use network::{MessageAcceptance, Topic};
use serde::Deserialize;
use tree_hash::TreeHash;
use types::{BeaconBlock, Checkpoint, Epoch, Preset, Root, SignatureBytes, SignedBeaconBlock};

use crate::case::Case;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Meta {
    topic: String,
    /// The blocks that the node has seen. The first is the anchor.
    #[serde(default)]
    blocks: Vec<SeenBlock>,
    finalized_checkpoint: Option<Finalized>,
    /// Absent if the rules do not read the clock. The time is then that of the state's slot.
    current_time_ms: Option<u64>,
    messages: Vec<Message>,
    /// Signatures are verified whatever it says.
    #[serde(default, rename = "bls_setting")]
    _bls_setting: u8,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SeenBlock {
    block: String,
    #[serde(default)]
    failed: bool,
    payload_status: Option<PayloadStatus>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum PayloadStatus {
    Valid,
    NotValidated,
    Invalidated,
}

/// Names its block by root or by file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Finalized {
    epoch: u64,
    root: Option<Root>,
    block: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Message {
    message: String,
    #[serde(default)]
    offset_ms: u64,
    subnet_id: Option<u64>,
    expected: Outcome,
    reason: Option<String>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Valid,
    Ignore,
    Reject,
}

impl From<MessageAcceptance> for Outcome {
    fn from(acceptance: MessageAcceptance) -> Self {
        match acceptance {
            MessageAcceptance::Accept => Self::Valid,
            MessageAcceptance::Ignore | MessageAcceptance::Suspect => Self::Ignore,
            MessageAcceptance::Reject => Self::Reject,
        }
    }
}

impl SeenBlock {
    fn verdict(&self) -> BlockVerdict {
        match (self.failed, self.payload_status) {
            (false, Some(PayloadStatus::Valid)) => BlockVerdict::Valid,
            (false, None | Some(PayloadStatus::NotValidated)) => BlockVerdict::Optimistic,
            (true, None | Some(PayloadStatus::NotValidated)) => BlockVerdict::Failed,
            (true, Some(PayloadStatus::Valid)) | (_, Some(PayloadStatus::Invalidated)) => {
                BlockVerdict::RefusedAfterExecution
            }
        }
    }
}

impl Finalized {
    fn checkpoint<P: Preset>(&self, case: &Case<'_>) -> Result<Checkpoint> {
        let root = match &self.block {
            Some(name) => {
                let block: SignedBeaconBlock<P> = case.ssz(name)?;
                block.message.tree_hash_root()
            }
            None => self.root.context("the finalized checkpoint has no root")?,
        };
        Ok(Checkpoint {
            epoch: Epoch(self.epoch),
            root,
        })
    }
}

fn topic(name: &str, subnet: Option<u64>) -> Result<Topic> {
    Ok(match (name, subnet) {
        ("beacon_block", None) => Topic::Block,
        ("beacon_aggregate_and_proof", None) => Topic::Aggregate,
        ("beacon_attestation", Some(subnet)) => Topic::Attestation(subnet),
        ("sync_committee", Some(subnet)) => Topic::SyncMessage(subnet),
        ("sync_committee_contribution_and_proof", None) => Topic::Contribution,
        ("voluntary_exit", None) => Topic::Exit,
        ("bls_to_execution_change", None) => Topic::BlsChange,
        ("proposer_slashing", None) => Topic::ProposerSlashing,
        ("attester_slashing", None) => Topic::AttesterSlashing,
        _ => bail!("there is no topic {name} with subnet {subnet:?}"),
    })
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let meta: Meta = case.yaml("meta")?;
    let state = case.state::<P>("state")?;
    let start_ms = match meta.current_time_ms {
        Some(time) => time.saturating_sub(state.genesis_time.saturating_mul(1000)),
        None => state.slot.0.saturating_mul(state.config().slot_duration_ms),
    };
    // A case whose rules read only the state has no blocks.
    let anchor = match meta.blocks.first() {
        Some(first) => case.ssz(&first.block)?,
        None => SignedBeaconBlock {
            message: BeaconBlock {
                slot: state.slot,
                ..BeaconBlock::default()
            },
            signature: SignatureBytes::ZERO,
        },
    };
    let folder = tempfile::tempdir()?;
    let mut node = GossipValidator::new(&folder.path().join("chain.redb"), &anchor, state)?;
    for seen in meta.blocks.iter().skip(1) {
        node.add_block(case.ssz(&seen.block)?, seen.verdict())
            .with_context(|| format!("cannot import {}", seen.block))?;
    }
    if let Some(finalized) = &meta.finalized_checkpoint {
        node.set_finalized(finalized.checkpoint::<P>(case)?)?;
    }
    ensure!(!meta.messages.is_empty(), "it has no messages");
    for (index, message) in meta.messages.iter().enumerate() {
        let (acceptance, reason) = node.validate(
            topic(&meta.topic, message.subnet_id)?,
            &case.ssz_bytes(&message.message)?,
            start_ms.saturating_add(message.offset_ms),
        )?;
        let outcome = Outcome::from(acceptance);
        ensure!(
            outcome == message.expected,
            "message {index} is {outcome:?} ({reason:?}), not {:?} ({:?})",
            message.expected,
            message.reason
        );
    }
    Ok(())
}
