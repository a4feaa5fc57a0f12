//! The `vote_report` topic of `spec/wonderboom/p2p-interface.md`.

use std::collections::BTreeSet;

use ethereum_hashing::hash_fixed;
use ssz::Encode;
use tree::{CommitteeId, KeyedTree, Report};
use types::{GatewayKey, GatewaySignature, Root, Slot, ValidatorIndex};

use crate::acceptance::{GossipError, MessageAcceptance};
use crate::signatures::ed25519_verify;

const REPORT_PREFIX: &[u8] = b"wonderboom report";
/// An upper bound on the size of a report without its bitmaps.
const MAX_FIXED_BYTES: usize = 16 << 10;

/// The bytes that a gateway signs to publish a report.
pub fn compute_report_message(genesis_validators_root: Root, report: &Report) -> Vec<u8> {
    [
        REPORT_PREFIX,
        genesis_validators_root.as_slice(),
        &hash_fixed(&report.as_ssz_bytes()),
    ]
    .concat()
}

/// The part of the gateway directory that validating a report needs.
pub trait GatewayKeys {
    /// The key in the validator's latest gateway record, if it has one.
    fn gateway_key(&self, validator: ValidatorIndex) -> Option<&GatewayKey>;
}

/// Why a report is not relayed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReportError {
    /// Its slot is not current, or is not the slot of the tree that was given.
    #[error("it is for slot {0}, which is not current")]
    WrongSlot(Slot),
    /// It names a seat that an earlier report of the slot named.
    #[error("one of its seats has reported already")]
    AlreadySeen,
    /// Its committee is not on the top level, or it does not start with a seat of that committee.
    #[error("it is from no seat of a top-level committee")]
    NotTopLevel,
    /// It is larger than the votes of the committee's validators can make it.
    #[error("it is too large for its committee")]
    TooLarge,
    /// The holder of its first seat is not in the directory.
    #[error("validator {0}, which holds its first seat, has no gateway record")]
    UnknownGateway(ValidatorIndex),
    /// Its seats are not all held by the validators of one gateway.
    #[error("its gateway does not speak for all its seats")]
    WrongSeats,
    /// It is not signed with the key in the gateway's record.
    #[error("the gateway's signature is invalid")]
    GatewaySignature,
    /// A secret seat's selection proof does not verify.
    #[error("a selection proof is invalid")]
    SelectionProof,
}

impl GossipError for ReportError {
    /// No report is rejected, because the sender may have another tree or another record.
    fn acceptance(&self) -> MessageAcceptance {
        match self {
            Self::WrongSlot(_)
            | Self::AlreadySeen
            | Self::UnknownGateway(_)
            | Self::SelectionProof => MessageAcceptance::Ignore,
            Self::NotTopLevel | Self::TooLarge | Self::WrongSeats | Self::GatewaySignature => {
                MessageAcceptance::Suspect
            }
        }
    }
}

/// Validates top-level reports, and lets one through for each seat and slot.
pub struct ReportRelay {
    genesis_validators_root: Root,
    /// The seats that have reported in the current slots.
    seen: BTreeSet<(Slot, CommitteeId, u8)>,
}

impl ReportRelay {
    /// A relay that has seen no report.
    pub fn new(genesis_validators_root: Root) -> Self {
        Self {
            genesis_validators_root,
            seen: BTreeSet::new(),
        }
    }

    /// Whether reports of `slot` are relayed in slot `now`.
    ///
    /// They travel in their own slot and the next. One slot earlier allows for a slow local clock.
    pub fn is_current(slot: Slot, now: Slot) -> bool {
        now.saturating_sub(1) <= slot && slot <= now.saturating_add(1)
    }

    /// Checks a report's seats, its gateway's signature and any selection proofs, and records its
    /// seats as seen. The aggregates in it are left for whoever uses them to verify.
    ///
    /// `keyed` is the tree of the report's slot.
    pub fn is_relayable_report(
        &mut self,
        report: &Report,
        signature: &GatewaySignature,
        keyed: &KeyedTree,
        directory: &impl GatewayKeys,
        now: Slot,
    ) -> Result<(), ReportError> {
        self.prune(now);
        let tree = keyed.tree();
        if report.slot != tree.slot() || !Self::is_current(report.slot, now) {
            return Err(ReportError::WrongSlot(report.slot));
        }
        let seen_key = |seat| (report.slot, report.committee, seat);
        if report
            .seats
            .iter()
            .any(|seat| self.seen.contains(&seen_key(seat)))
        {
            return Err(ReportError::AlreadySeen);
        }
        let first_holder = report
            .seats
            .iter()
            .next()
            .and_then(|seat| tree.candidates(report.committee).get(usize::from(seat)))
            .filter(|_| report.committee.level == tree.shape().top_level())
            .ok_or(ReportError::NotTopLevel)?;
        // Two bitmaps for each of four votes take one byte for each validator.
        let max_bitmap_bytes = tree.shape().get_span(report.committee).len();
        if report.ssz_bytes_len() > MAX_FIXED_BYTES.saturating_add(max_bitmap_bytes) {
            return Err(ReportError::TooLarge);
        }
        let key = directory
            .gateway_key(*first_holder)
            .ok_or(ReportError::UnknownGateway(*first_holder))?;
        let gateway_seats = tree.seats_where(report.committee, |holder| {
            directory.gateway_key(holder) == Some(key)
        });
        if !report.seats.is_subset(gateway_seats) {
            return Err(ReportError::WrongSeats);
        }
        let message = compute_report_message(self.genesis_validators_root, report);
        ed25519_verify(key, &message, signature).ok_or(ReportError::GatewaySignature)?;
        // The seats count as seen even if a proof is invalid. Their holder could otherwise have any
        // number of proofs verified.
        self.seen.extend(report.seats.iter().map(seen_key));
        if keyed.are_representatives(std::slice::from_ref(report)) != [true] {
            return Err(ReportError::SelectionProof);
        }
        Ok(())
    }

    /// Forgets the seats of slots that are no longer current.
    fn prune(&mut self, now: Slot) {
        while let Some((slot, ..)) = self.seen.first()
            && slot.saturating_add(1) < now
        {
            self.seen.pop_first();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use libp2p::identity::ed25519::Keypair;
    use tree::{SeatBits, TreeBasis};
    use types::{Config, PresetName};

    use super::MessageAcceptance::{Accept, Ignore, Suspect};
    use super::*;

    const VALIDATORS_PER_GATEWAY: usize = 16;

    impl GatewayKeys for [GatewayKey; 2] {
        fn gateway_key(&self, validator: ValidatorIndex) -> Option<&GatewayKey> {
            self.get(validator.as_usize() / VALIDATORS_PER_GATEWAY)
        }
    }

    #[test]
    fn only_the_holder_of_a_seat_is_relayed_and_only_once() {
        let members: Vec<_> = (0..2 * VALIDATORS_PER_GATEWAY)
            .map(|index| (index.into(), 32))
            .collect();
        let config = Config::devnet(PresetName::Minimal);
        let basis = TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap();
        let tree = KeyedTree::new(
            tree::get_tree(Arc::new(basis), Slot(5)),
            Default::default(),
            |_| Root::ZERO,
        );
        let gateways = [Keypair::generate(), Keypair::generate()];
        let directory = gateways
            .each_ref()
            .map(|gateway| GatewayKey::from(gateway.public().to_bytes()));
        let committee = CommitteeId::leaf(0);
        let own = tree.tree().seats_where(committee, |holder| holder.0 < 16);

        let mut relay = ReportRelay::new(Root::ZERO);
        let mut validate = |gateway: usize, committee, seats, now| {
            let report = Report {
                slot: Slot(5),
                committee,
                seats,
                proofs: Vec::new(),
                votes: Vec::new(),
            };
            let message = compute_report_message(Root::ZERO, &report);
            let signature = GatewaySignature::from_slice(&gateways[gateway].sign(&message));
            let result =
                relay.is_relayable_report(&report, &signature, &tree, &directory, Slot(now));
            (MessageAcceptance::of(&result), result.err())
        };
        assert_eq!(
            validate(1, committee, own, 5),
            (Suspect, Some(ReportError::GatewaySignature))
        );
        assert_eq!(
            validate(0, committee, SeatBits::PUBLIC, 5),
            (Suspect, Some(ReportError::WrongSeats))
        );
        assert_eq!(
            validate(0, committee, own, 7),
            (Ignore, Some(ReportError::WrongSlot(Slot(5))))
        );
        assert_eq!(
            validate(0, committee, SeatBits::default(), 5),
            (Suspect, Some(ReportError::NotTopLevel))
        );
        assert_eq!(validate(0, CommitteeId::leaf(1), own, 5).0, Suspect);
        assert_eq!(validate(0, committee, own, 5), (Accept, None));
        assert_eq!(
            validate(0, committee, own.iter().take(1).collect(), 6),
            (Ignore, Some(ReportError::AlreadySeen))
        );
    }
}
