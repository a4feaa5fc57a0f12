//! How a proposer brings over the proof of a checkpoint that another branch has justified.
//!
//! Implements "Carrying a proof" in `spec/wonderboom/validator.md`.

use std::cmp::Reverse;

use bitmap::{Encoding, roaring};
use types::{BitSet, Preset, SignatureBytes, VoteAggregate, VoteData};

use crate::block::{is_matching, validate_vote_data};
use crate::proofs::{get_carried_voters, is_carried, validate_carried_data};
use crate::{State, StateError};

/// The aggregates that a proposer gives to a proof. The rest of the block is for recent votes.
const MAX_PROOF_AGGREGATES: usize = 8;

/// Whether enough votes with this data, in a block at the state's slot, would raise its justified
/// checkpoint.
pub fn can_prove<P: Preset>(state: &State<P>, data: &VoteData) -> bool {
    if is_carried(state, data) {
        return validate_carried_data(state, data).is_ok();
    }
    state
        .wonderboom()
        .is_ok_and(|votes| data.target.slot > votes.get_latest_justified().slot)
        && validate_vote_data(state, data).is_ok()
        && is_matching(state, data) == Ok(true)
}

/// Chooses the aggregates that a block at the state's slot includes as proof, within `budget` bytes
/// of bitmaps. `lanes` are the signers and signatures of aggregates for `data` in other blocks.
///
/// It chooses nothing, unless all of them together would complete a quorum. The next block
/// continues a proof that does not fit.
pub fn pack_proof<P: Preset>(
    state: &State<P>,
    data: &VoteData,
    lanes: &[(BitSet, SignatureBytes)],
    mut budget: usize,
) -> Result<Vec<VoteAggregate>, StateError> {
    let mut aggregates = Vec::new();
    if !can_prove(state, data) {
        return Ok(aggregates);
    }
    let carried = is_carried(state, data);

    let mut counted = match state.wonderboom()?.get_slot_votes(data.target.slot) {
        Some(record) if !carried => record.matching.clone(),
        _ => get_carried_voters(state, data)?,
    };
    let mut everyone = counted.clone();
    for (signers, _) in lanes {
        everyone.union_with(signers);
    }
    if !state.is_quorum(&everyone, carried)? {
        return Ok(aggregates);
    }

    while aggregates.len() < MAX_PROOF_AGGREGATES && !state.is_quorum(&counted, carried)? {
        let gain = |(signers, _): &(BitSet, _)| state.get_stake(&signers.difference(&counted));
        let gains = lanes.iter().map(gain).collect::<Result<Vec<_>, _>>()?;
        let best = lanes
            .iter()
            .zip(gains)
            .min_by_key(|(_, gain)| Reverse(*gain));
        let Some(((signers, signature), _)) = best else {
            break;
        };
        let bitmap = roaring::encode_bitmap(signers);
        let Some(left) = budget.checked_sub(bitmap.len()) else {
            break;
        };
        let Some(aggregate) = VoteAggregate::new(*data, (Encoding::Signers, bitmap), *signature)
        else {
            break;
        };
        budget = left;
        counted.union_with(signers);
        aggregates.push(aggregate);
    }
    Ok(aggregates)
}
