//! Times the state transition on a state that holds a whole [`ValidatorSet`].

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bitmap::Encoding;
use bls::Message;
use blst::min_pk::{AggregatePublicKey, PublicKey};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use state_processing::block::process_block;
use state_processing::{Signatures, State, genesis_state, process_slots, state_transition};
use tree::{TreeBasis, get_tree};
use tree_hash::TreeHash;
use types::{
    BeaconBlock, BeaconBlockBody, BitSet, Config, DomainType, Epoch, ExecutionPayload, Mainnet,
    PresetName, PublicKeyBytes, Root, SignedBeaconBlock, Slot, SlotCheckpoint, SyncAggregate,
    VoteAggregate, VoteData, VoteSlashing, WonderboomBody, compute_signing_root,
};

use crate::timing::{median, timed};
use crate::validator_set::{ValidatorSet, sign};
use crate::workload::{lost_in_transit, scattered};

const RUNS: usize = 5;

/// Median times in milliseconds. An import includes advancing the slot, verifying every signature
/// and computing the state root.
#[derive(Debug)]
#[non_exhaustive]
pub struct TransitionTimes {
    /// `AggregatePublicKey::aggregate` over all keys, which takes one thread.
    pub plain_aggregation_ms: f64,
    /// Importing a usual block: two aggregates, from 99% of the validators.
    pub import_ms: f64,
    /// Importing sixteen aggregates that share no key sums: each has half of the validators, in its
    /// own random runs.
    pub costliest_votes_ms: f64,
    /// Importing those with evidence that slashes every validator, which can happen only once.
    pub costliest_block_ms: f64,
    /// An epoch transition and its state root. Nearly all votes of the epoch whose rewards are paid
    /// are missing, which is the slow case.
    pub epoch_ms: f64,
    /// Drawing one slot's tree from its basis.
    pub tree_ms: f64,
}

fn median_ms<T>(mut job: impl FnMut() -> Result<T>) -> Result<f64> {
    let times = (0..RUNS)
        .map(|_| timed(&mut job))
        .map(|(result, ms)| result.map(|_| ms));
    Ok(median(times.collect::<Result<_>>()?))
}

fn blst_keys(validator_set: &ValidatorSet) -> Result<Vec<PublicKey>> {
    (0..validator_set.len())
        .map(|index| Ok(validator_set.keys.get(index)?.into()))
        .collect()
}

/// The milliseconds that blst's ordinary call takes to add up all keys, on one thread.
pub fn time_plain_aggregation(validator_set: &ValidatorSet) -> Result<f64> {
    let keys = blst_keys(validator_set)?;
    let keys: Vec<_> = keys.iter().collect();
    median_ms(|| AggregatePublicKey::aggregate(&keys, false).map_err(|error| anyhow!("{error:?}")))
}

/// Times block imports and an epoch transition on the mainnet preset.
pub fn time_state_transition(validator_set: &ValidatorSet) -> Result<TransitionTimes> {
    let count = validator_set.len();
    let mut rng = StdRng::seed_from_u64(0);
    let pubkeys: Vec<_> = blst_keys(validator_set)?
        .iter()
        .map(|key| PublicKeyBytes::new(key.compress()))
        .collect();
    let mut state = genesis_state::<Mainnet>(
        Arc::new(Config::devnet(PresetName::Mainnet)),
        0,
        &pubkeys,
        Default::default(),
    )?;
    process_slots(&mut state, Slot(1))?;
    let import = |block: &SignedBeaconBlock<Mainnet>| {
        median_ms(|| {
            Ok(state_transition(
                &mut state.clone(),
                block,
                Signatures::collect(),
            )?)
        })
    };

    let present = scattered(count, count / 100, &mut rng);
    let usual = next_block(
        validator_set,
        &state,
        &[(); 2].map(|()| present.difference(&lost_in_transit(&present, 256, &mut rng))),
        false,
    )?;
    // Runs that average 32 validators take about a sixteenth of a byte for each validator, so
    // sixteen such bitmaps just fit the budget.
    let half_in_runs = |()| {
        BitSet::from_members(
            count,
            (0..count)
                .step_by(16)
                .filter(|_| rng.random())
                .flat_map(|first| first..count.min(first + 16)),
        )
    };
    let far_apart = [(); 16].map(half_in_runs);
    let costliest_votes = next_block(validator_set, &state, &far_apart, false)?;
    let costliest = next_block(validator_set, &state, &far_apart, true)?;

    let mut late = state.clone();
    state_transition(&mut late, &usual, Signatures::skip())?;
    process_slots(&mut late, Slot(95))?;
    let basis = Arc::new(TreeBasis::of_state(&state, Epoch(0))?);
    Ok(TransitionTimes {
        plain_aggregation_ms: time_plain_aggregation(validator_set)?,
        import_ms: import(&usual)?,
        costliest_votes_ms: import(&costliest_votes)?,
        costliest_block_ms: import(&costliest)?,
        epoch_ms: median_ms(|| {
            let mut state = late.clone();
            process_slots(&mut state, Slot(96))?;
            Ok(state.root()?)
        })?,
        tree_ms: median_ms(|| Ok(get_tree(basis.clone(), Slot(1))))?,
    })
}

/// A valid block for the slot after the parent's. For each of `lanes`, it has an aggregate of those
/// signers' votes in the parent's slot.
fn next_block(
    validator_set: &ValidatorSet,
    parent: &State<Mainnet>,
    lanes: &[BitSet],
    slashes_everyone: bool,
) -> Result<SignedBeaconBlock<Mainnet>> {
    let mut state = parent.clone();
    let slot = parent.slot.saturating_add(1);
    process_slots(&mut state, slot)?;
    let parent_root = state.get_block_root_at_slot(parent.slot)?;
    let proposer_index = state.proposer_at(slot)?;
    let proposer = BitSet::from_members(0, [proposer_index.as_usize()]);
    let sign_as = |signers: &BitSet, root: Root, domain| {
        sign(
            validator_set.secret_of(signers.iter()),
            &Message::new(compute_signing_root(
                &root,
                parent.get_domain(domain, Epoch(0)),
            )),
        )
    };

    let data = VoteData {
        source: state.wonderboom()?.get_latest_justified(),
        target: SlotCheckpoint {
            slot: parent.slot,
            root: parent_root,
        },
    };
    let mut votes = WonderboomBody::default();
    let mut previous = None;
    let aggregate = |data: VoteData, signers, encoded| {
        let signature = sign_as(signers, data.tree_hash_root(), DomainType::Vote)?;
        VoteAggregate::new(data, encoded, signature).context("the bitmap is too large")
    };
    for signers in lanes {
        let encoded =
            bitmap::encode_signers(signers, &validator_set.everyone, previous.replace(signers));
        votes
            .vote_aggregates
            .push(aggregate(data, signers, encoded)?)
            .ok()
            .context("too many lanes")?;
    }
    if slashes_everyone {
        let evidence = |data| {
            aggregate(
                data,
                &validator_set.everyone,
                (
                    Encoding::Signers,
                    bitmap::roaring::encode_bitmap(&validator_set.everyone),
                ),
            )
        };
        let other = VoteData {
            target: SlotCheckpoint {
                root: Root::ZERO,
                ..data.target
            },
            ..data
        };
        let slashing = VoteSlashing {
            vote_1: evidence(data)?,
            vote_2: evidence(other)?,
        };
        votes
            .vote_slashings
            .push(slashing)
            .ok()
            .context("too much evidence")?;
    }
    let body = BeaconBlockBody {
        randao_reveal: sign_as(&proposer, Epoch(0).tree_hash_root(), DomainType::Randao)?,
        sync_aggregate: SyncAggregate::empty(),
        execution_payload: ExecutionPayload {
            timestamp: state.compute_time_at_slot(slot)?,
            ..ExecutionPayload::default()
        },
        wonderboom: Some(votes),
        ..BeaconBlockBody::default()
    };
    let mut message = BeaconBlock {
        slot,
        proposer_index,
        parent_root,
        state_root: Root::ZERO,
        body,
    };
    process_block(&mut state, &message, &mut Signatures::skip())?;
    message.state_root = state.root()?;
    Ok(SignedBeaconBlock {
        signature: sign_as(
            &proposer,
            message.tree_hash_root(),
            DomainType::BeaconProposer,
        )?,
        message,
    })
}
