//! Secret representatives: a seat is a representative if its holder's selection proof selects it.

use bls::{Message, Signature, SignatureSet};
use ethereum_hashing::hash_fixed;
use rayon::prelude::*;
use ssz_derive::{Decode, Encode};
use types::constants::{REPRESENTATIVES_PER_COMMITTEE, SEATS_PER_COMMITTEE};
use types::{Root, SeatSelection, SignatureBytes, Slot, compute_signing_root};

use super::messages::Report;
use super::verification::KeyedTree;
use crate::assignment::CommitteeId;

/// A seat with its selection proof, which has not been verified.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct SeatProof {
    pub committee: CommitteeId,
    /// The seat's index in the committee.
    pub seat: u8,
    /// The signature of the seat's holder on [`Self::message`].
    pub proof: SignatureBytes,
}

fn compute_selection_root(slot: Slot, committee: CommitteeId, domain: Root) -> Root {
    let selection = SeatSelection {
        slot,
        level: committee.level.into(),
        index: committee.index.into(),
    };
    compute_signing_root(&selection, domain)
}

impl SeatProof {
    /// The message that a selection proof signs. It names the committee, so a proof reveals nothing
    /// about its signer's seats in other committees.
    pub fn message(slot: Slot, committee: CommitteeId, domain: Root) -> Message {
        Message::new(compute_selection_root(slot, committee, domain))
    }

    /// Whether the proof, if it is valid, makes the seat a representative.
    pub fn is_selected(&self) -> bool {
        let hash = hash_fixed(&[self.proof.as_slice(), &[self.seat]].concat());
        let modulus = SEATS_PER_COMMITTEE / REPRESENTATIVES_PER_COMMITTEE;
        hash.first_chunk()
            .is_some_and(|draw| u64::from_le_bytes(*draw).is_multiple_of(modulus))
    }
}

impl KeyedTree {
    /// The specification's `is_valid_selection_proof` for each proof: whether the seat's holder
    /// signed it. Adjacent proofs for one committee are verified in one batch.
    pub fn are_valid_selection_proofs(&self, proofs: &[SeatProof]) -> Vec<bool> {
        proofs
            .par_chunk_by(|a, b| a.committee == b.committee)
            .flat_map_iter(|proofs| self.verify_proofs_of_one_committee(proofs))
            .collect()
    }

    fn verify_proofs_of_one_committee(&self, proofs: &[SeatProof]) -> Vec<bool> {
        let Some(&SeatProof { committee, .. }) = proofs.first() else {
            return Vec::new();
        };
        let message = SeatProof::message(self.tree().slot(), committee, self.selection_domain);
        let holders = self.tree().candidates(committee);
        let decode = |proof: &SeatProof| {
            let holder = holders.get(usize::from(proof.seat))?;
            Some(SignatureSet {
                key: self.keys.get(holder.as_usize()).ok()?.into(),
                message: &message,
                signature: Signature::from_bytes(&proof.proof).ok()?,
            })
        };
        let decoded: Vec<_> = proofs.iter().map(decode).collect();
        let sets: Vec<_> = decoded.iter().flatten().copied().collect();
        let mut results = bls::verify_each(&sets).into_iter();
        decoded
            .iter()
            .map(|set| set.is_some() && results.next() == Some(true))
            .collect()
    }

    /// For each report, whether its selection proofs are in order. In secret mode it needs a valid
    /// proof that selects each of its seats. In public mode it must have no proofs, and
    /// [`Tree::check_report`](crate::Tree::check_report) checks the seats.
    pub fn are_representatives(&self, reports: &[Report]) -> Vec<bool> {
        let by_report: Vec<_> = reports
            .iter()
            .map(|report| self.selecting_proofs(report))
            .collect();
        let all: Vec<_> = by_report.iter().flatten().flatten().copied().collect();
        let mut results = self.are_valid_selection_proofs(&all).into_iter();
        let mut are_all_valid = |proofs: Vec<SeatProof>| {
            // Counting uses up all of this report's results, where `all` would stop early.
            let own_results = results.by_ref().take(proofs.len());
            own_results.filter(|is_valid| *is_valid).count() == proofs.len()
        };
        by_report
            .into_iter()
            .map(|proofs| proofs.is_some_and(&mut are_all_valid))
            .collect()
    }

    /// A report's proofs; `None` if their number is wrong, or if one does not select its seat.
    fn selecting_proofs(&self, report: &Report) -> Option<Vec<SeatProof>> {
        let needed = if self.tree().basis().is_secret() {
            report.seats.count()
        } else {
            0
        };
        let with_seat = |(seat, proof): (u8, &SignatureBytes)| SeatProof {
            committee: report.committee,
            seat,
            proof: *proof,
        };
        let pairs = report.seats.iter().zip(&report.proofs);
        let proofs: Vec<_> = pairs.map(with_seat).collect();
        (report.proofs.len() == needed && proofs.iter().all(SeatProof::is_selected))
            .then_some(proofs)
    }
}
