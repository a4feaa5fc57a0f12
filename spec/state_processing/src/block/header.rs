//! What the proposer itself puts in a block: header, signature, RANDAO reveal and Eth1 vote.

use ethereum_hashing::hash_fixed;
use safe_arith::SafeArith;
use tree_hash::TreeHash;
use types::{
    BeaconBlock, BeaconBlockBody, BeaconBlockHeader, DomainType, Preset, Root, SignedBeaconBlock,
    compute_signing_root,
};

use crate::error::require;
use crate::state::ring_entry_mut;
use crate::{BlockError, Signatures, Signed, State};

/// Adds the proposer's signature to `signatures`. `state` may be any state whose registry has the
/// proposer.
pub fn verify_block_signature<P: Preset>(
    state: &State<P>,
    signed_block: &SignedBeaconBlock<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let block = &signed_block.message;
    let root = compute_signing_root(
        block,
        state.signing_domain(DomainType::BeaconProposer, block.slot.epoch::<P>()),
    );
    signatures.add_single(
        state,
        Signed::Block,
        root,
        &signed_block.signature,
        block.proposer_index,
    )
}

/// Checks a block's slot, proposer and parent, and stores its header.
pub fn process_block_header<P: Preset>(
    state: &mut State<P>,
    block: &BeaconBlock<P>,
) -> Result<(), BlockError> {
    let parent = state.latest_block_header;
    require(
        block.slot == state.slot,
        BlockError::WrongSlot {
            block: block.slot,
            state: state.slot,
        },
    )?;
    require(
        block.slot > parent.slot,
        BlockError::NotAfterParent {
            block: block.slot,
            parent: parent.slot,
        },
    )?;
    let claimed = block.proposer_index;
    let expected = state.get_beacon_proposer_index()?;
    require(
        claimed == expected,
        BlockError::WrongProposer { claimed, expected },
    )?;
    require(
        !state.validator(claimed)?.slashed,
        BlockError::ProposerSlashed(claimed),
    )?;
    let claimed = block.parent_root;
    let expected = parent.tree_hash_root();
    require(
        claimed == expected,
        BlockError::WrongParent { claimed, expected },
    )?;
    state.inner.latest_block_header = BeaconBlockHeader {
        state_root: Root::ZERO,
        ..block.header()
    };
    Ok(())
}

pub(super) fn process_randao<P: Preset>(
    state: &mut State<P>,
    body: &BeaconBlockBody<P>,
    signatures: &mut Signatures,
) -> Result<(), BlockError> {
    let epoch = state.get_current_epoch();
    let root = compute_signing_root(&epoch, state.get_domain(DomainType::Randao, epoch));
    let proposer = state.get_beacon_proposer_index()?;
    signatures.add_single(
        state,
        Signed::RandaoReveal,
        root,
        &body.randao_reveal,
        proposer,
    )?;
    *ring_entry_mut(&mut state.inner.randao_mixes, epoch.0)? ^=
        Root::from(hash_fixed(body.randao_reveal.as_slice()));
    Ok(())
}

pub(super) fn process_eth1_data<P: Preset>(
    state: &mut State<P>,
    body: &BeaconBlockBody<P>,
) -> Result<(), BlockError> {
    state.inner.eth1_data_votes.push(body.eth1_data)?;
    let support = state
        .eth1_data_votes
        .iter()
        .filter(|vote| **vote == body.eth1_data)
        .count() as u64;
    if support.safe_mul(2)? > P::EPOCHS_PER_ETH1_VOTING_PERIOD.safe_mul(P::SLOTS_PER_EPOCH)? {
        state.inner.eth1_data = body.eth1_data;
    }
    Ok(())
}
