//! Fitting the offers of all open slots into one block.

use std::cmp::Reverse;

use bitmap::{BitSet, encode_signers};
use types::constants::MAX_VOTE_AGGREGATES;
use types::{Slot, VoteAggregate};

use crate::{Offer, VerifiedVotes};

/// Offers past this many wait until the random lanes of the best ones are in. Otherwise a few
/// votes for junk data in each slot would fill the block. The budget always holds eight bitmaps.
const LEADING_OFFERS: usize = 8;

/// A block's vote aggregates, each in its smallest encoding, within `budget` bytes of bitmaps.
/// `active` gives the validators that are active in a slot's epoch.
pub fn pack_block<'a>(
    mut offers: Vec<Offer>,
    active: impl Fn(Slot) -> Option<&'a BitSet>,
    budget: usize,
) -> Vec<VoteAggregate> {
    offers.sort_by_key(|offer| {
        Reverse((offer.gain, offer.aggregates.first().map(|votes| votes.data.target.slot)))
    });
    let (leading, trailing) = offers.split_at(offers.len().min(LEADING_OFFERS));
    // The best offer's largest aggregate comes right before its random lanes, which differ little from it.
    let firsts = leading.iter().rev().filter_map(|offer| offer.aggregates.first());
    let random_lanes = leading.iter().flat_map(|offer| offer.aggregates.iter().skip(1));
    let candidates = firsts.chain(random_lanes).chain(trailing.iter().flat_map(|offer| &offer.aggregates));

    let (mut packed, mut previous, mut room) = (Vec::new(), None, budget);
    for VerifiedVotes { data, signers, signature } in candidates {
        if packed.len() as u64 == MAX_VOTE_AGGREGATES {
            break;
        }
        // Keys can be made to cancel across committees. Each part is then valid, but the whole would spoil the block.
        if *signature == bls::INFINITY_SIGNATURE {
            continue;
        }
        let Some(active) = active(data.target.slot).filter(|active| signers.is_subset(active)) else {
            continue;
        };
        let (encoding, bytes) = encode_signers(signers, active, previous);
        if let Some((left, participants)) = room.checked_sub(bytes.len()).zip(bytes.try_into().ok()) {
            packed.push(VoteAggregate {
                data: *data,
                encoding: encoding as u8,
                participants,
                signature: *signature,
            });
            (previous, room) = (Some(signers), left);
        }
    }
    packed
}
