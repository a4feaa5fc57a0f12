//! Secret representatives: a seat is one if its holder's selection proof says so.

use bls::{Message, Signature, SignatureSet};
use ethereum_hashing::hash_fixed;
use rayon::prelude::*;
use ssz_derive::{Decode, Encode};
use types::constants::{REPRESENTATIVES_PER_COMMITTEE, SEATS_PER_COMMITTEE};
use types::{Root, SeatSelection, SignatureBytes, Slot, compute_signing_root};

use crate::{CommitteeId, KeyedTree, Report};

/// A seat, with its holder's signature on [`Self::message`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct SeatProof {
    pub committee: CommitteeId,
    pub seat: u8,
    pub proof: SignatureBytes,
}

impl SeatProof {
    /// It names the committee, so a proof tells nothing of its signer's seats elsewhere.
    pub fn message(slot: Slot, CommitteeId { level, index }: CommitteeId, domain: Root) -> Message {
        Message::new(compute_signing_root(
            &SeatSelection {
                slot,
                level: level.into(),
                index: index.into(),
            },
            domain,
        ))
    }

    /// Whether the proof, if it is genuine, makes the seat a representative.
    pub fn is_selected(&self) -> bool {
        let [a, b, c, d, e, f, g, h, ..] =
            hash_fixed(&[self.proof.as_slice(), &[self.seat]].concat());
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
            .is_multiple_of(SEATS_PER_COMMITTEE / REPRESENTATIVES_PER_COMMITTEE)
    }
}

impl KeyedTree {
    /// Which of the proofs are by their seat's holder, found in shared batches.
    pub fn are_valid_selection_proofs(&self, proofs: &[SeatProof]) -> Vec<bool> {
        let of_one_committee = |proofs: &[SeatProof]| {
            let Some(&SeatProof { committee, .. }) = proofs.first() else {
                return Vec::new();
            };
            let message = SeatProof::message(self.tree().slot(), committee, self.selection_domain);
            let decode = |proof: &SeatProof| {
                let holder = self
                    .tree()
                    .candidates(committee)
                    .get(usize::from(proof.seat))?;
                let key = self.keys.get(holder.as_usize()).ok()?.into();
                Some(SignatureSet {
                    key,
                    message: &message,
                    signature: Signature::from_bytes(&proof.proof).ok()?,
                })
            };
            let sets: Vec<_> = proofs.iter().map(decode).collect();
            let mut verdicts =
                bls::verify_each(&sets.iter().flatten().copied().collect::<Vec<_>>()).into_iter();
            sets.iter()
                .map(|set| set.is_some() && verdicts.next() == Some(true))
                .collect()
        };
        proofs
            .par_chunk_by(|a, b| a.committee == b.committee)
            .flat_map_iter(of_one_committee)
            .collect()
    }

    /// For each report, whether it has the proofs that its seats need: none, unless representatives are secret.
    pub fn are_representatives(&self, reports: &[Report]) -> Vec<bool> {
        let claimed = |Report {
                           committee,
                           seats,
                           proofs,
                           ..
                       }: &Report| {
            let needed = if self.tree().basis().is_secret() {
                seats.count()
            } else {
                0
            };
            let claims = seats.iter().zip(proofs).map(|(seat, proof)| SeatProof {
                committee: *committee,
                seat,
                proof: *proof,
            });
            Some(claims.collect::<Vec<_>>()).filter(|claims| {
                proofs.len() == needed && claims.iter().all(SeatProof::is_selected)
            })
        };
        let claims: Vec<_> = reports.iter().map(claimed).collect();
        let mut verdicts = self
            .are_valid_selection_proofs(
                &claims
                    .iter()
                    .flatten()
                    .flatten()
                    .copied()
                    .collect::<Vec<_>>(),
            )
            .into_iter();
        let mut all_genuine = |claims: Vec<_>| {
            verdicts
                .by_ref()
                .take(claims.len())
                .filter(|genuine| *genuine)
                .count()
                == claims.len()
        };
        claims
            .into_iter()
            .map(|claims| claims.is_some_and(&mut all_genuine))
            .collect()
    }
}
