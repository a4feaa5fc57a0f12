//! Everything that is signed. Slashable messages are recorded first.

use std::cell::LazyCell;
use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use api::AttesterDuty;
use bitmap::roaring;
use bls::Message;
use environment::Testnet;
use rayon::prelude::*;
use slashing_protection::{Approval, SlashingProtection, Unsafe};
use slog::{Logger, warn};
use tree::{Aggregate, Bundle, CommitteeId, SeatProof, Tree};
use tree_hash::TreeHash;
use types::*;

use crate::keyring::Keyring;
use crate::keys::Key;

#[derive(Clone, Copy)]
pub(crate) enum Harmless {
    SelectionProof,
    AggregateAndProof,
    SyncCommittee,
    SyncSelectionProof,
    ContributionAndProof,
}

pub(crate) struct Signer {
    /// In the order in which `protection` has them.
    pub(crate) keys: Keyring,
    pub(crate) protection: SlashingProtection,
    /// The highest that any key has voted with since this process started.
    highest_source: SlotCheckpoint,
    testnet: Testnet,
    log: Logger,
}

impl Signer {
    pub(crate) fn new(protection: SlashingProtection, testnet: Testnet, log: Logger) -> Self {
        Self {
            keys: Keyring::default(),
            protection,
            highest_source: SlotCheckpoint::default(),
            testnet,
            log,
        }
    }

    /// Adds those of the keys that are new, and drops those that are not `kept`.
    pub(crate) fn change_keys(
        &mut self,
        added: Vec<Key>,
        kept: impl Fn(&PublicKeyBytes) -> bool,
    ) -> Result<()> {
        // After a failure nothing is signed, since approvals are given by place.
        let keys = std::mem::take(&mut self.keys).changed(added, kept);
        self.protection
            .set_keys(keys.all().iter().map(|key| key.public).collect())
            .context("cannot write the slashing protection")?;
        self.keys = keys;
        Ok(())
    }

    /// One write for all keys, then one signature for each leaf group that has any of them.
    ///
    /// Keys that have used a higher source than the head's keep it, and vote for the same target.
    /// That is how the network learns that they are locked out.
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
            bundles.extend(self.sign_bundles(tree, data, root, &approvals));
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

            let Some(slot) = next_source else { break };
            // The slashing protection keeps no roots, and fork choice reads only the slot.
            let root = if slot == self.highest_source.slot {
                self.highest_source.root
            } else {
                Root::ZERO
            };
            data.source = SlotCheckpoint { slot, root };
        }
        self.warn_of_refusals("Refused to vote", tree.slot(), &outcomes);
        Ok(bundles)
    }

    fn sign_bundles(
        &self,
        tree: &Tree,
        data: VoteData,
        root: Root,
        approvals: &[Approval],
    ) -> Vec<Bundle> {
        let message = Message::new(root);
        let may_vote = |validator| {
            self.keys
                .place_of(validator)
                .is_some_and(|place| approvals.get(place) == Some(&Ok(())))
        };
        let bundle = |group: CommitteeId| {
            let positions = tree.positions_where(group, may_vote);
            let signature = self
                .keys
                .sign_together(tree.validators_at(group, &positions), &message)?;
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
            .level(0)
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

    /// One write for all the attesters, then one signature each.
    pub(crate) fn sign_attestations(
        &mut self,
        duties: &[AttesterDuty],
        data: AttestationData,
    ) -> Result<Vec<SingleAttestation>> {
        let root = compute_signing_root(
            &data,
            self.testnet.domain(DomainType::BeaconAttester, data.slot),
        );
        let held = |duty: &'_ AttesterDuty| {
            Some((
                *duty,
                self.keys
                    .all()
                    .get(self.keys.place_of(duty.validator_index)?)?
                    .public,
            ))
        };
        let (duties, keys): (Vec<_>, Vec<_>) = duties.iter().filter_map(held).unzip();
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

    /// Signs one object with any of the validators, or with several together. Nothing in these domains is slashable.
    pub(crate) fn pen<T: TreeHash>(
        &self,
        object: &T,
        domain: Harmless,
        slot: Slot,
    ) -> impl Fn(&[ValidatorIndex]) -> Option<SignatureBytes> + Sync + use<'_, T> {
        let domain_type = match domain {
            Harmless::SelectionProof => DomainType::SelectionProof,
            Harmless::AggregateAndProof => DomainType::AggregateAndProof,
            Harmless::SyncCommittee => DomainType::SyncCommittee,
            Harmless::SyncSelectionProof => DomainType::SyncCommitteeSelectionProof,
            Harmless::ContributionAndProof => DomainType::ContributionAndProof,
        };
        let message = Message::new(compute_signing_root(
            object,
            self.testnet.domain(domain_type, slot),
        ));
        move |validators| {
            self.keys
                .sign_together(validators.iter().copied(), &message)
        }
    }

    /// `None` for a key that is not here, or not in the registry.
    pub(crate) fn sign_exit(
        &self,
        public: &PublicKeyBytes,
        epoch: Epoch,
    ) -> Option<SignedVoluntaryExit> {
        let key = self.keys.key(public)?;
        let Testnet {
            config,
            genesis_validators_root,
            ..
        } = &self.testnet;
        let message = VoluntaryExit {
            epoch,
            validator_index: key.index?,
        };
        let domain = compute_domain(
            DomainType::VoluntaryExit,
            config.capella_fork_version,
            *genesis_validators_root,
        );
        let signature = key
            .secret
            .sign(&Message::new(compute_signing_root(&message, domain)))
            .to_bytes();
        Some(SignedVoluntaryExit { message, signature })
    }

    /// The proofs for those of its validators' seats that are secret representatives.
    pub(crate) fn prove_seats(&self, tree: &Tree) -> Vec<SeatProof> {
        let domain = self.testnet.domain(DomainType::SeatSelection, tree.slot());
        let in_committee = |committee| {
            let message = LazyCell::new(move || SeatProof::message(tree.slot(), committee, domain));
            let mut proofs = HashMap::new();
            let prove = move |(holder, seat): (&ValidatorIndex, u8)| {
                let key = self.keys.secret(*holder)?;
                let proof = *proofs
                    .entry(*holder)
                    .or_insert_with(|| key.sign(&message).to_bytes());
                Some(SeatProof {
                    committee,
                    seat,
                    proof,
                })
            };
            tree.candidates(committee)
                .iter()
                .zip(0..)
                .filter_map(prove)
                .filter(SeatProof::selects)
        };
        tree.shape()
            .committees()
            .collect::<Vec<_>>()
            .into_par_iter()
            .flat_map_iter(in_committee)
            .collect()
    }

    pub(crate) fn sign_region(
        &self,
        region: Region,
        moving: &BitSet,
        slot: Slot,
    ) -> Result<SignedRegionChange> {
        let validators = roaring::encode(moving)
            .try_into()
            .ok()
            .context("there are too many validators")?;
        let message = RegionChange {
            epoch: self.testnet.epoch_of(slot),
            region: region.0,
            validators,
        };
        let root = Message::new(compute_signing_root(
            &message,
            self.testnet.domain(DomainType::RegionChange, slot),
        ));
        let signature = self
            .keys
            .sign_together(moving.iter().map(ValidatorIndex::from), &root);
        Ok(SignedRegionChange {
            message,
            signature: signature.context("there are no validators to sign")?,
        })
    }

    pub(crate) fn sign_randao(
        &self,
        proposer: ValidatorIndex,
        slot: Slot,
    ) -> Result<SignatureBytes> {
        let root = compute_signing_root(
            &self.testnet.epoch_of(slot),
            self.testnet.domain(DomainType::Randao, slot),
        );
        self.keys
            .sign_together([proposer].into_iter(), &Message::new(root))
            .context("the proposer's key is not here")
    }

    pub(crate) fn sign_block(&mut self, header: &BeaconBlockHeader) -> Result<SignatureBytes> {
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
    use tree::TreeBasis;

    use super::*;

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
        signer.keys.register(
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
        assert_eq!(
            (
                Vec::from_iter(signer.keys.validators().iter()),
                signer.keys.unregistered()
            ),
            (vec![2, 4, 5], vec![Key::devnet(6..7)[0].public])
        );
        assert_eq!(
            signer.keys.secret(ValidatorIndex(4)).unwrap().to_bytes(),
            SecretKey::interop(4).to_bytes()
        );
    }

    #[test]
    fn nothing_slashable_is_signed_even_after_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let members = Vec::from_iter((0..8).map(|index| (ValidatorIndex(index), 32)));
        let tree = Tree::new(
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
        signer(dir.path()).sign_block(&header).unwrap();
        let twin = signer(dir.path()).sign_block(&BeaconBlockHeader {
            body_root: Root::repeat_byte(1),
            ..header
        });
        assert_eq!(twin.unwrap_err().to_string(), "the block is slashable");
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
        let tree = Tree::new(Arc::new(basis), Slot(slot));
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
            .register([(Key::devnet(6..7)[0].public, ValidatorIndex(6))]);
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
