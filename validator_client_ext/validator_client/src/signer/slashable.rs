//! Signing votes, attestations and blocks. Each is recorded in the slashing protection before it is
//! signed.

use anyhow::{Context, Result, ensure};
use api::AttesterDuty;
use bls::Message;
use rayon::prelude::*;
use slashing_protection::{Approval, Unsafe};
use slog::warn;
use tree::{Aggregate, Bundle, CommitteeId, Tree};
use types::{
    AttestationData, BeaconBlockHeader, DomainType, Root, SignatureBytes, SingleAttestation, Slot,
    SlotCheckpoint, VoteData, compute_signing_root,
};

use super::Signer;

impl Signer {
    /// Signs the slot's bundles, with one write to the slashing protection for all keys.
    ///
    /// Keys that have used a higher source than the head's keep that source and vote for the same
    /// target, in bundles of their own. That is how the network learns that they are locked out.
    pub(crate) fn sign_votes(&mut self, tree: &Tree, mut data: VoteData) -> Result<Vec<Bundle>> {
        ensure!(
            data.target.slot == tree.slot(),
            "the beacon node gave a vote for slot {}",
            data.target.slot
        );
        let mut bundles = Vec::new();
        let mut outcomes = vec![Err(Unsafe::SourceNotBeforeTarget); self.keys.all().len()];
        loop {
            let root = compute_signing_root(
                &data,
                self.testnet.domain(DomainType::Vote, data.target.slot),
            );
            let approvals = self
                .protection
                .approve_vote(&data, root)
                .context("cannot write the slashing protection")?;
            bundles.extend(self.build_bundles(tree, data, root, &approvals));
            if approvals.contains(&Ok(())) && data.source.slot >= self.highest_source.slot {
                self.highest_source = data.source;
            }
            let used_source = |approval: &Approval| match approval {
                Err(Unsafe::SourceMovedBack(slot)) => Some(*slot),
                _ => None,
            };
            let next_source = approvals.iter().filter_map(used_source).min();
            for (outcome, approval) in outcomes.iter_mut().zip(approvals) {
                *outcome = outcome.or(approval);
            }

            let Some(used_source) = next_source else {
                break;
            };
            data = self.get_own_vote_data(data, used_source);
        }
        self.warn_of_refusals("Refused to vote", tree.slot(), &outcomes);
        Ok(bundles)
    }

    /// The vote of keys that have used a source at `used_source`, which is above that of `data`.
    fn get_own_vote_data(&self, data: VoteData, used_source: Slot) -> VoteData {
        // The slashing protection keeps no source roots, and fork choice reads only the slot.
        let root = if used_source == self.highest_source.slot {
            self.highest_source.root
        } else {
            Root::ZERO
        };
        let source = SlotCheckpoint {
            slot: used_source,
            root,
        };
        VoteData { source, ..data }
    }

    /// One bundle for each leaf group that has any of the approved keys.
    fn build_bundles(
        &self,
        tree: &Tree,
        data: VoteData,
        root: Root,
        approvals: &[Approval],
    ) -> Vec<Bundle> {
        let message = Message::new(root);
        let may_vote = |validator| {
            self.keys
                .key_index_of(validator)
                .is_some_and(|key_index| approvals.get(key_index) == Some(&Ok(())))
        };
        let bundle = |group: CommitteeId| {
            let positions = tree.positions_where(group, may_vote);
            let signature = self
                .keys
                .sign_aggregate(tree.validators_at(group, &positions), &message)?;
            Some(Bundle {
                group: group.index,
                data,
                votes: Aggregate {
                    positions,
                    signature,
                },
            })
        };
        tree.shape()
            .get_committees(0)
            .collect::<Vec<_>>()
            .into_par_iter()
            .filter_map(bundle)
            .collect()
    }

    fn warn_of_refusals(&self, refusal: &str, slot: Slot, approvals: &[Approval]) {
        let mut reasons = approvals.iter().filter_map(|approval| approval.err());
        if let Some(reason) = reasons.next() {
            warn!(self.log, "{refusal}"; "slot" => %slot, "keys" => 1 + reasons.count(), "reason" => %reason);
        }
    }

    /// The spec's `get_attestation_signature` for many attesters, with one write to the slashing
    /// protection for all of them.
    pub(crate) fn sign_attestations(
        &mut self,
        duties: &[AttesterDuty],
        data: AttestationData,
    ) -> Result<Vec<SingleAttestation>> {
        let root = compute_signing_root(
            &data,
            self.testnet.domain(DomainType::BeaconAttester, data.slot),
        );
        let with_key = |duty: &AttesterDuty| {
            let key_index = self.keys.key_index_of(duty.validator_index)?;
            Some((*duty, self.keys.all().get(key_index)?.public))
        };
        let (duties, keys): (Vec<_>, Vec<_>) = duties.iter().filter_map(with_key).unzip();
        let approvals = self.protection.approve_attestation(
            &keys,
            (data.source.epoch, data.target.epoch),
            root,
        );
        let approvals = approvals.context("cannot write the slashing protection")?;
        self.warn_of_refusals("Refused to attest", data.slot, &approvals);

        let message = Message::new(root);
        let sign = |(duty, approval): (&AttesterDuty, Approval)| {
            let signature = approval
                .ok()
                .and(self.keys.secret(duty.validator_index))?
                .sign(&message)
                .to_bytes();
            Some(SingleAttestation {
                committee_index: duty.committee_index,
                attester_index: duty.validator_index,
                data,
                signature,
            })
        };
        Ok(duties.par_iter().zip(approvals).filter_map(sign).collect())
    }

    /// Signs a block by its header, unless that would be slashable.
    pub(crate) fn get_block_signature(
        &mut self,
        header: &BeaconBlockHeader,
    ) -> Result<SignatureBytes> {
        let root = compute_signing_root(
            header,
            self.testnet.domain(DomainType::BeaconProposer, header.slot),
        );
        let key = self
            .keys
            .secret(header.proposer_index)
            .context("the proposer's key is not here")?
            .clone();
        let approval =
            self.protection
                .approve_block(&key.public_key().to_bytes(), header.slot, root);
        approval
            .context("cannot write the slashing protection")?
            .context("the block is slashable")?;
        Ok(key.sign(&Message::new(root)).to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use bls::SecretKey;
    use environment::Testnet;
    use slashing_protection::SlashingProtection;
    use slog::Logger;
    use tree::TreeBasis;
    use types::{Config, Epoch, PresetName, ValidatorIndex};

    use super::*;
    use crate::keys::Key;

    /// Holds validators 2 to 5 of eight.
    fn signer(dir: &std::path::Path) -> Signer {
        std::fs::write(
            dir.join("config.yaml"),
            Config::devnet(PresetName::Minimal).to_yaml(),
        )
        .unwrap();
        std::fs::write(dir.join("genesis.ssz"), [0; 40]).unwrap();
        let file = dir.join("protection");
        SlashingProtection::initialize(&file, Root::ZERO).unwrap();
        let protection = SlashingProtection::open(&file, Root::ZERO, 8).unwrap();
        let log = Logger::root(slog::Discard, slog::o!());
        let mut signer = Signer::new(protection, Testnet::open(dir).unwrap(), log);
        signer.change_keys(Key::devnet(2..6), |_| true).unwrap();
        signer.keys.set_indices(
            Key::devnet(0..8)
                .iter()
                .map(|key| key.public)
                .zip((0..).map(ValidatorIndex)),
        );
        signer
    }

    #[test]
    fn keys_keep_their_indices_while_others_come_and_go() {
        let dir = tempfile::tempdir().unwrap();
        let gone = Key::devnet(3..4)[0].public;
        let mut signer = signer(dir.path());
        signer
            .change_keys(Key::devnet(5..7), |key| *key != gone)
            .unwrap();
        assert_eq!(Vec::from_iter(signer.keys.validators().iter()), [2, 4, 5]);
        assert_eq!(signer.keys.without_index(), [Key::devnet(6..7)[0].public]);
        assert_eq!(
            signer.keys.secret(ValidatorIndex(4)).unwrap().to_bytes(),
            SecretKey::interop(4).to_bytes()
        );
    }

    #[test]
    fn nothing_slashable_is_signed_even_after_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let members = Vec::from_iter((0..8).map(|index| (ValidatorIndex(index), 32)));
        let tree = tree::get_tree(
            Arc::new(
                TreeBasis::new(
                    Root::ZERO,
                    10,
                    &members,
                    &Config::devnet(PresetName::Minimal),
                )
                .unwrap(),
            ),
            Slot(5),
        );
        let vote = |head| VoteData {
            target: SlotCheckpoint {
                slot: Slot(5),
                root: Root::repeat_byte(head),
            },
            ..VoteData::default()
        };
        let bundles = signer(dir.path()).sign_votes(&tree, vote(1)).unwrap();
        assert_eq!(
            bundles[0].votes.positions,
            tree.positions_where(CommitteeId::leaf(0), |index| (2..6).contains(&index.0))
        );
        assert_eq!(signer(dir.path()).sign_votes(&tree, vote(2)).unwrap(), []);

        let header = BeaconBlockHeader {
            slot: Slot(5),
            proposer_index: ValidatorIndex(3),
            ..BeaconBlockHeader::default()
        };
        signer(dir.path()).get_block_signature(&header).unwrap();
        let equivocation = signer(dir.path()).get_block_signature(&BeaconBlockHeader {
            body_root: Root::repeat_byte(1),
            ..header
        });
        assert_eq!(
            equivocation.unwrap_err().to_string(),
            "the block is slashable"
        );
    }

    /// The source and the validators of each bundle, when the head's source is `source`.
    fn vote_from(
        signer: &mut Signer,
        source: SlotCheckpoint,
        slot: u64,
    ) -> Vec<(SlotCheckpoint, Vec<u64>)> {
        let members = Vec::from_iter((0..8).map(|index| (ValidatorIndex(index), 32)));
        let basis = TreeBasis::new(
            Root::ZERO,
            10,
            &members,
            &Config::devnet(PresetName::Minimal),
        )
        .unwrap();
        let tree = tree::get_tree(Arc::new(basis), Slot(slot));
        let target = checkpoint(slot);
        let describe = |bundle: Bundle| {
            assert_eq!(bundle.data.target, target);
            let voters =
                tree.validators_at(CommitteeId::leaf(bundle.group), &bundle.votes.positions);
            let mut voters = Vec::from_iter(voters.map(|index| index.0));
            voters.sort_unstable();
            (bundle.data.source, voters)
        };
        signer
            .sign_votes(&tree, VoteData { source, target })
            .unwrap()
            .into_iter()
            .map(describe)
            .collect()
    }

    fn checkpoint(slot: u64) -> SlotCheckpoint {
        SlotCheckpoint {
            slot: Slot(slot),
            root: Root::repeat_byte(slot as u8),
        }
    }

    #[test]
    fn only_the_keys_that_have_used_a_higher_source_keep_it() {
        let dir = tempfile::tempdir().unwrap();
        let mut running = signer(dir.path());
        vote_from(&mut running, checkpoint(4), 5);
        running.change_keys(Key::devnet(6..7), |_| true).unwrap();
        running
            .keys
            .set_indices([(Key::devnet(6..7)[0].public, ValidatorIndex(6))]);
        assert_eq!(
            vote_from(&mut running, checkpoint(2), 6),
            [(checkpoint(2), vec![6]), (checkpoint(4), vec![2, 3, 4, 5])]
        );
        drop(running);

        let mut restarted = signer(dir.path());
        let rootless = SlotCheckpoint {
            slot: Slot(4),
            root: Root::ZERO,
        };
        assert_eq!(
            vote_from(&mut restarted, checkpoint(2), 7),
            [(rootless, vec![2, 3, 4, 5])]
        );
        assert_eq!(
            vote_from(&mut restarted, checkpoint(4), 8),
            [(checkpoint(4), vec![2, 3, 4, 5])]
        );
    }

    #[test]
    fn the_source_of_an_attestation_is_kept_too() {
        let dir = tempfile::tempdir().unwrap();
        let mut signer = signer(dir.path());
        let keys = Vec::from_iter(Key::devnet(2..6).iter().map(|key| key.public));
        signer
            .protection
            .approve_attestation(&keys, (Epoch(2), Epoch(3)), Root::repeat_byte(1))
            .unwrap();
        let rootless = SlotCheckpoint {
            slot: Slot(16),
            root: Root::ZERO,
        };
        assert_eq!(
            vote_from(&mut signer, checkpoint(8), 32),
            [(rootless, vec![2, 3, 4, 5])]
        );
    }
}
