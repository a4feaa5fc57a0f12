//! Verifying and aggregating votes with BLS.

use std::collections::BTreeSet;

use bls::{Message, Signature, SignatureSet};
use rayon::prelude::*;
use types::compute_signing_root;

use super::keyed_tree::{Backend, KeyedTree, MessageCache};
use super::schedule::Round;
use crate::aggregation::received_aggregate::{ReceivedAggregate, VerifiedSignature};
use crate::assignment::CommitteeId;

/// Decoding this many signatures costs about as much as the pairing check that a batch would save.
const MAX_PARTS_IN_A_BATCH: usize = 24;

pub(super) struct Bls;

impl Backend for Bls {
    fn prepare(&self, keyed: &KeyedTree, committees: &mut dyn Iterator<Item = CommitteeId>) {
        let committees: Vec<_> = committees.collect();
        committees.into_par_iter().for_each(|committee| {
            keyed.sum_under(committee);
        });
    }

    fn verify(&self, keyed: &KeyedTree, messages: &mut MessageCache, round: &Round<'_>) {
        round
            .schedules
            .par_iter()
            .for_each(|schedule| keyed.compute_keys(schedule));
        hash_new_messages(keyed, messages, &round.due);

        let decoded: Vec<_> = round
            .due
            .par_iter()
            .map(|aggregate| signature_set(aggregate, messages))
            .collect();
        let sets: Vec<_> = decoded.iter().flatten().copied().collect();
        // A batch that is likely to fail would only add a pairing check.
        let results = if round.follows_mostly_invalid {
            sets.par_iter()
                .map(|set| set.signature.verify(&set.key, set.message))
                .collect()
        } else {
            bls::verify_each(&sets)
        };
        let mut results = results.into_iter();
        for (aggregate, set) in round.due.iter().zip(decoded) {
            let valid = set.filter(|_| results.next() == Some(true));
            aggregate.set_result(valid.map(|set| VerifiedSignature::Point(set.signature)));
        }
    }

    fn merge_valid(
        &self,
        keyed: &KeyedTree,
        messages: &MessageCache,
        bundles: &[ReceivedAggregate],
    ) -> Option<ReceivedAggregate> {
        let key_and_signature = |bundle: &ReceivedAggregate| {
            let key = keyed.key_from_scratch(bundle.committee, &bundle.positions.0)?;
            Some((key, *bundle.signature_parts.first()?))
        };
        let (bundles, parts): (Vec<_>, Vec<_>) = bundles
            .iter()
            .filter_map(|bundle| Some((bundle, key_and_signature(bundle)?)))
            .unzip();
        let message = messages.get(&bundles.first()?.data)?;
        let (indices, signature) = bls::aggregate_valid(message, &parts)?;
        let kept = indices.iter().filter_map(|index| bundles.get(*index));
        let merged = ReceivedAggregate::merge(kept.copied())?;
        merged.set_result(Some(VerifiedSignature::Point(signature)));
        Some(merged)
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &VerifiedSignature>) -> VerifiedSignature {
        let points = parts.filter_map(|part| match part {
            VerifiedSignature::Point(point) => Some(point),
            VerifiedSignature::Bytes(_) => None,
        });
        VerifiedSignature::Point(Signature::aggregate(points))
    }
}

fn hash_new_messages(keyed: &KeyedTree, messages: &mut MessageCache, due: &[&ReceivedAggregate]) {
    let unhashed: BTreeSet<_> = due
        .iter()
        .map(|aggregate| aggregate.data)
        .filter(|data| !messages.contains_key(data))
        .collect();
    messages.par_extend(unhashed.into_par_iter().map(|data| {
        let signing_root = compute_signing_root(&data, keyed.vote_domain);
        (data, Message::new(signing_root))
    }));
}

/// `None` marks the aggregate invalid without a pairing check.
fn signature_set<'a>(
    aggregate: &ReceivedAggregate,
    messages: &'a MessageCache,
) -> Option<SignatureSet<'a>> {
    // A large batch of bundles goes straight to `merge_valid`, which also checks their sum first,
    // and so decodes them only once.
    if aggregate.signature_parts.len() > MAX_PARTS_IN_A_BATCH {
        return None;
    }
    Some(SignatureSet {
        signature: Signature::aggregate_bytes(&aggregate.signature_parts).ok()?,
        key: (*aggregate.key.get()?)?,
        message: messages.get(&aggregate.data)?,
    })
}
