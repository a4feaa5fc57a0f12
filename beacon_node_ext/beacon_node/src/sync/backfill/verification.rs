//! Proves that downloaded blocks are ancestors of a trusted one, by their hashes and their
//! proposers' signatures. A block's root does not cover its signature.

use bls::{Message, Signature, SignatureSet};
use state_processing::State;
use types::{DomainType, Preset, Root, Slot, compute_domain, compute_signing_root};

use crate::chain::DecodedBlock;

/// What only a faulty peer sends.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Offence {
    #[error("the block at slot {0} is not the parent of the next one in its response")]
    BrokenChain(Slot),
    #[error("the block at slot {0} has an invalid signature")]
    InvalidSignature(Slot),
}

/// Whether `blocks`, oldest first, are the chain that ends in block `wanted`. False is no offence:
/// the response may have been cut short, or the peer may be on another chain.
///
/// At most one block is hashed that is not of this chain, and no signature of one is checked.
/// `state` is any later state, since a validator's key never changes.
pub(super) fn verify_ancestors<P: Preset>(
    blocks: &[DecodedBlock<P>],
    wanted: Root,
    state: &State<P>,
) -> Result<bool, Offence> {
    if blocks.last().is_none_or(|block| block.root() != wanted) {
        return Ok(false);
    }
    for (parent, child) in blocks.iter().zip(blocks.iter().skip(1)).rev() {
        if parent.root() != child.message.parent_root {
            return Err(Offence::BrokenChain(parent.message.slot));
        }
    }
    verify_proposer_signatures(blocks, state).map(|()| true)
}

fn verify_proposer_signatures<P: Preset>(
    blocks: &[DecodedBlock<P>],
    state: &State<P>,
) -> Result<(), Offence> {
    let invalid = |block: &DecodedBlock<P>| Offence::InvalidSignature(block.message.slot);
    let messages = Vec::from_iter(blocks.iter().map(|block| {
        let epoch = block.message.slot.epoch::<P>();
        let domain = compute_domain(
            DomainType::BeaconProposer,
            state.config().compute_fork_version(epoch),
            state.genesis_validators_root,
        );
        Message::new(compute_signing_root(&block.root(), domain))
    }));
    let mut sets = Vec::new();
    for (block, message) in blocks.iter().zip(&messages) {
        let key = state.keys().get(block.message.proposer_index.as_usize());
        sets.push(SignatureSet {
            key: key.map_err(|_| invalid(block))?.into(),
            message,
            signature: Signature::from_bytes(&block.signature).map_err(|_| invalid(block))?,
        });
    }
    let mut results = blocks.iter().zip(bls::verify_each(&sets));
    match results.find(|(_, is_valid)| !is_valid) {
        Some((block, _)) => Err(invalid(block)),
        None => Ok(()),
    }
}
