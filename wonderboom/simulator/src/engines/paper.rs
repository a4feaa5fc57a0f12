//! The paper's Algorithms 1 to 3, on blst's ordinary calls.
//!
//! Every message and lane is verified once, on all threads. An aggregate's key is a sum made before
//! the slot minus the absent validators' keys, or the sum of the signers' keys if those are fewer.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, ensure};
use bls::lab::Work;
use blst::BLST_ERROR::BLST_SUCCESS;
use blst::min_pk::{AggregatePublicKey, AggregateSignature, PublicKey, Signature};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rayon::prelude::*;
use ssz::Encode;
use tree::{Aggregate, Bundle, CommitteeId, Lanes, Report, get_tree};
use types::{BitSet, SignatureBytes, VoteAggregate, VoteData, compute_signing_root};

use crate::validator_set::{DOMAIN, ValidatorSet};
use crate::workload::{Workload, decode, shuffled_indices};

/// The domain separation tag of Ethereum's BLS signatures.
const DST: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";
const KEYS_PER_TASK: usize = 8192;

/// A child committee's range of the shuffling, and the sum of its keys.
type Child = (Range<usize>, AggregatePublicKey);

pub(crate) struct PaperEngine<'a> {
    validator_set: &'a ValidatorSet,
    data: VoteData,
    shuffling: Vec<u32>,
    everyone: AggregatePublicKey,
    /// For each stage, its children.
    children: Vec<Vec<Child>>,
    rng: StdRng,
    pairing_checks: AtomicU64,
    key_additions: AtomicU64,
}

/// A verified aggregate, with the place in the shuffling where its positions begin.
struct VerifiedLane {
    start: usize,
    positions: BitSet,
    signature: Signature,
}

fn empty_key_sum() -> AggregatePublicKey {
    blst::blst_p1::default().into()
}

/// The sum of these validators' public keys.
pub(crate) fn add_keys(
    validator_set: &ValidatorSet,
    validators: &[usize],
) -> Result<AggregatePublicKey> {
    let add = |indices: &[usize]| {
        // Copying the keys out first lets their cache misses overlap, as they do in the tuned
        // engine.
        let keys: Vec<PublicKey> = indices
            .iter()
            .map(|index| Ok(validator_set.keys.get(*index)?.into()))
            .collect::<Result<_>>()?;
        AggregatePublicKey::aggregate(&keys.iter().collect::<Vec<_>>(), false)
            .map_err(|error| anyhow!("{error:?}"))
    };
    let join = |mut left: AggregatePublicKey, right| {
        left.add_aggregate(&right);
        Ok(left)
    };
    validators
        .par_chunks(KEYS_PER_TASK)
        .map(add)
        .try_reduce(empty_key_sum, join)
}

/// The decompressed signature, if it is valid for `data` and `key`.
pub(crate) fn verify(
    signature: &SignatureBytes,
    data: &VoteData,
    key: &AggregatePublicKey,
) -> Option<Signature> {
    let signature = Signature::uncompress(signature.as_slice()).ok()?;
    let root = compute_signing_root(data, DOMAIN);
    (signature.verify(true, root.as_slice(), DST, &[], &key.to_public_key(), false) == BLST_SUCCESS)
        .then_some(signature)
}

impl<'a> PaperEngine<'a> {
    pub(crate) fn new(validator_set: &'a ValidatorSet, workload: &Workload) -> Result<Self> {
        let shuffling =
            shuffled_indices(&get_tree(workload.basis.clone(), workload.data.target.slot));
        let child = |span: &Range<usize>| {
            let validators: Vec<_> = shuffling
                .get(span.clone())
                .unwrap_or_default()
                .iter()
                .map(|index| *index as usize)
                .collect();
            Ok((span.clone(), add_keys(validator_set, &validators)?))
        };
        let children: Vec<Vec<Child>> = workload
            .stages
            .iter()
            .map(|stage| stage.children.par_iter().map(child).collect())
            .collect::<Result<_>>()?;
        let mut everyone = empty_key_sum();
        if let Some(top_level) = children.last() {
            for (_, sum) in top_level {
                everyone.add_aggregate(sum);
            }
        }
        let rng = StdRng::from_seed(workload.secret);
        let pairing_checks = 0.into();
        let key_additions = 0.into();
        Ok(Self {
            validator_set,
            data: workload.data,
            shuffling,
            everyone,
            children,
            rng,
            pairing_checks,
            key_additions,
        })
    }

    /// Verifies an aggregate of `signers`. `all` is the sum of the keys of everyone who could have
    /// signed, and `validator_at` turns a member of `signers` into a validator index.
    fn verify_signers(
        &self,
        signers: &BitSet,
        all: &AggregatePublicKey,
        validator_at: impl Fn(usize) -> Option<usize>,
        data: &VoteData,
        signature: &SignatureBytes,
    ) -> Option<Signature> {
        let subtract = signers.count() * 2 > signers.len();
        let listed: Vec<_> = if subtract {
            signers.absent().filter_map(validator_at).collect()
        } else {
            signers.iter().filter_map(validator_at).collect()
        };
        self.key_additions.fetch_add(listed.len() as u64, Relaxed);
        self.pairing_checks.fetch_add(1, Relaxed);
        let mut key = *all;
        let sum = add_keys(self.validator_set, &listed).ok()?;
        key.sub_aggregate(&sum);
        verify(signature, data, if subtract { &key } else { &sum })
    }

    fn verify_lane(&self, (span, all): &Child, lane: Aggregate) -> Option<VerifiedLane> {
        let positions = BitSet::from(lane.positions);
        let validator_at = |position| {
            self.shuffling
                .get(span.start + position)
                .map(|index| *index as usize)
        };
        let signature =
            self.verify_signers(&positions, all, validator_at, &self.data, &lane.signature)?;
        Some(VerifiedLane {
            start: span.start,
            positions,
            signature,
        })
    }

    /// The largest and the random lane, each as positions in the whole shuffling and a signature.
    fn lanes(
        &mut self,
        level: usize,
        messages: &[Vec<u8>],
    ) -> Result<Vec<(BitSet, SignatureBytes)>> {
        let children = self.children.get(level).context("there is no such level")?;
        let len = children.last().map_or(0, |(span, _)| span.end);
        let check = |bytes: &Vec<u8>| -> Result<(usize, Vec<VerifiedLane>)> {
            let (child, lanes) = decode_lanes(level, bytes)?;
            let sender = children.get(child).context("there is no such child")?;
            Ok((
                child,
                lanes
                    .into_iter()
                    .filter_map(|lane| self.verify_lane(sender, lane))
                    .collect(),
            ))
        };
        let mut senders: Vec<_> = messages
            .par_iter()
            .with_max_len(1)
            .map(check)
            .collect::<Result<_>>()?;
        senders.sort_by_key(|(child, _)| *child);
        senders.retain(|(_, lanes)| !lanes.is_empty());

        let mut largest = Vec::new();
        let mut random = Vec::new();
        for committee in senders.chunk_by(|a, b| a.0 == b.0) {
            let lanes = committee.iter().flat_map(|(_, lanes)| lanes);
            if level == 0 {
                largest.extend(lanes);
            } else {
                largest.extend(lanes.max_by_key(|lane| lane.positions.count()));
                random.extend(
                    committee
                        .choose(&mut self.rng)
                        .and_then(|(_, lanes)| lanes.last()),
                );
            }
        }
        Ok([largest, random]
            .into_par_iter()
            .filter_map(|parts| join(len, &parts))
            .collect())
    }
}

/// The index of the child that sent a message to the seat on `level`, and the message's aggregates.
fn decode_lanes(level: usize, bytes: &[u8]) -> Result<(usize, Vec<Aggregate>)> {
    if level == 0 {
        return Ok((0, vec![decode::<Bundle>(bytes)?.votes]));
    }
    let report: Report = decode(bytes)?;
    let lanes = report
        .votes
        .into_iter()
        .flat_map(|lanes| [lanes.largest].into_iter().chain(lanes.random));
    Ok((report.committee.index as usize, lanes.collect()))
}

/// The aggregate of disjoint lanes; `None` if there are none.
fn join(len: usize, parts: &[&VerifiedLane]) -> Option<(BitSet, SignatureBytes)> {
    let signature = AggregateSignature::aggregate(
        &parts.iter().map(|part| &part.signature).collect::<Vec<_>>(),
        false,
    )
    .ok()?;
    let mut positions = BitSet::empty(len);
    for part in parts {
        positions.union_at(part.start, &part.positions);
    }
    Some((positions, signature.to_signature().compress().into()))
}

impl super::SlotEngine for PaperEngine<'_> {
    fn verify_block(&mut self, aggregates: &[u8]) -> Result<()> {
        let mut previous = None;
        for VoteAggregate {
            data,
            encoding,
            participants,
            signature,
        } in decode::<Vec<_>>(aggregates)?
        {
            let signers = bitmap::decode_signers(
                encoding,
                &participants,
                &self.validator_set.everyone,
                previous.as_ref(),
            )?;
            ensure!(
                self.verify_signers(&signers, &self.everyone, Some, &data, &signature)
                    .is_some(),
                "the block's aggregates are invalid"
            );
            previous = Some(signers);
        }
        Ok(())
    }

    fn aggregate(&mut self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<u8>> {
        let mut lanes = self
            .lanes(level, messages)?
            .into_iter()
            .map(|(positions, signature)| Aggregate {
                positions: positions.into(),
                signature,
            });
        let votes = lanes
            .next()
            .map(|largest| Lanes {
                data: self.data,
                largest,
                random: lanes.next(),
            })
            .into_iter()
            .collect();
        let committee = CommitteeId {
            level: level as u8,
            index: 0,
        };
        Ok(Report {
            slot: self.data.target.slot,
            committee,
            seats: [0].into_iter().collect(),
            proofs: Vec::new(),
            votes,
        }
        .as_ssz_bytes())
    }

    fn pack(&mut self, messages: &[Vec<u8>]) -> Result<Vec<VoteAggregate>> {
        let pack = |paper: &Self, (positions, signature): (BitSet, _)| {
            let signers = positions
                .iter()
                .filter_map(|position| paper.shuffling.get(position))
                .map(|index| *index as usize);
            let encoded = bitmap::encode_signers(
                &BitSet::from_members(paper.shuffling.len(), signers),
                &paper.validator_set.everyone,
                None,
            );
            VoteAggregate::new(paper.data, encoded, signature).context("the bitmap is too large")
        };
        self.lanes(self.children.len() - 1, messages)?
            .into_par_iter()
            .map(|lane| pack(self, lane))
            .collect()
    }

    fn work(&self) -> Work {
        Work {
            pairing_checks: self.pairing_checks.load(Relaxed),
            key_additions: self.key_additions.load(Relaxed),
        }
    }
}
