//! The keys, and everything that is signed with them. Slashable messages are recorded first.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use api::ApprovedRecord;
use bitmap::roaring;
use bls::{Message, SecretKey};
use environment::{SlotClock, Testnet};
use rayon::prelude::*;
use slashing_protection::SlashingProtection;
use slog::{Logger, warn};
use tree::{Aggregate, Bundle, CommitteeId, SeatProof, Tree};
use types::*;

/// A record's number is a time in milliseconds. One far ahead would bind the validators to this
/// gateway for good, which a compromised gateway must not be able to ask for.
const MAX_SEQUENCE_LEAD: u64 = 24 * 60 * 60 * 1000;

pub(crate) struct Keys {
    secret: Vec<SecretKey>,
    public: Vec<PublicKeyBytes>,
}

impl Keys {
    pub(crate) fn interop(indices: Range<u64>) -> Self {
        let secret: Vec<_> = indices.map(SecretKey::interop).collect();
        Self { public: secret.par_iter().map(|key| key.public_key().to_bytes()).collect(), secret }
    }

    pub(crate) fn public(&self) -> &[PublicKeyBytes] {
        &self.public
    }
}

pub(crate) struct Signer {
    keys: Keys,
    protection: SlashingProtection,
    /// The place in `keys` of each key that has not been seen in the registry.
    unregistered: HashMap<PublicKeyBytes, usize>,
    /// By validator index, the place in `keys` of each of ours.
    places: Vec<Option<u32>>,
    testnet: Testnet,
    log: Logger,
}

impl Signer {
    pub(crate) fn new(keys: Keys, protection: SlashingProtection, testnet: Testnet, log: Logger) -> Self {
        let unregistered = keys.public.iter().copied().zip(0..).collect();
        Self { keys, protection, unregistered, places: Vec::new(), testnet, log }
    }

    /// The index from which the registry has yet to be searched, unless all keys are found.
    pub(crate) fn next_to_search(&self) -> Option<usize> {
        (!self.unregistered.is_empty()).then_some(self.places.len())
    }

    /// Takes the registry's keys from [`Self::next_to_search`] on.
    pub(crate) fn search(&mut self, pubkeys: &[PublicKeyBytes]) {
        self.places.extend(pubkeys.iter().map(|key| self.unregistered.remove(key).map(|place| place as u32)));
    }

    pub(crate) fn validators(&self) -> BitSet {
        BitSet::from_members(
            0,
            self.places.iter().enumerate().filter(|(_, place)| place.is_some()).map(|(index, _)| index),
        )
    }

    pub(crate) fn holds(&self, validator: ValidatorIndex) -> bool {
        self.place_of(validator).is_some()
    }

    fn place_of(&self, validator: ValidatorIndex) -> Option<usize> {
        self.places.get(validator.as_usize())?.map(|place| place as usize)
    }

    fn secret(&self, validator: ValidatorIndex) -> Option<&SecretKey> {
        self.keys.secret.get(self.place_of(validator)?)
    }

    /// Signing once with the sum of the keys gives the aggregate of their signatures.
    fn sign_together(
        &self,
        validators: impl Iterator<Item = ValidatorIndex>,
        message: &Message,
    ) -> Option<SignatureBytes> {
        Some(
            SecretKey::sum(validators.filter_map(|validator| self.secret(validator)))
                .ok()?
                .sign(message)
                .to_bytes(),
        )
    }

    /// One write for all keys, then one signature for each leaf group that has any of them.
    pub(crate) fn sign_votes(&mut self, tree: &Tree, data: VoteData) -> Result<Vec<Bundle>> {
        ensure!(data.target.slot == tree.slot(), "the beacon node gave a vote for slot {}", data.target.slot);
        let root = compute_signing_root(&data, self.testnet.domain(DomainType::Vote, data.target.slot));
        let mut approved = BitSet::default();
        for (cohort, approval) in
            self.protection.approve_vote(&data, root).context("cannot write the slashing protection")?
        {
            match approval {
                Ok(()) => cohort.keys.iter().for_each(|place| approved.insert(*place)),
                Err(reason) => {
                    warn!(self.log, "Refused to vote"; "slot" => %tree.slot(), "keys" => cohort.keys.len(), "reason" => %reason)
                }
            }
        }

        let message = Message::new(root);
        let may_vote = |validator| self.place_of(validator).is_some_and(|place| approved.contains(place));
        let bundle = |group: CommitteeId| {
            let positions = tree.positions_where(group, may_vote);
            let signature = self.sign_together(tree.validators_at(group, &positions), &message)?;
            Some(Bundle { group: group.index, data, votes: Aggregate { positions, signature } })
        };
        Ok(tree.shape().level(0).collect::<Vec<_>>().into_par_iter().filter_map(bundle).collect())
    }

    /// The proofs for those of its validators' seats that are secret representatives.
    pub(crate) fn prove_seats(&self, tree: &Tree) -> Vec<SeatProof> {
        let domain = self.testnet.domain(DomainType::SeatSelection, tree.slot());
        let in_committee = |committee| {
            let message = LazyCell::new(move || SeatProof::message(tree.slot(), committee, domain));
            let mut proofs = HashMap::new();
            let prove = move |(holder, seat): (&ValidatorIndex, u8)| {
                let key = self.secret(*holder)?;
                let proof = *proofs.entry(*holder).or_insert_with(|| key.sign(&message).to_bytes());
                Some(SeatProof { committee, seat, proof })
            };
            tree.candidates(committee).iter().zip(0..).filter_map(prove).filter(SeatProof::selects)
        };
        tree.shape().committees().collect::<Vec<_>>().into_par_iter().flat_map_iter(in_committee).collect()
    }

    pub(crate) fn sign_region(
        &self,
        region: Region,
        moving: &BitSet,
        slot: Slot,
    ) -> Result<SignedRegionChange> {
        let validators = roaring::encode(moving).try_into().ok().context("there are too many validators")?;
        let message = RegionChange { epoch: self.testnet.epoch_of(slot), region: region.0, validators };
        let root =
            Message::new(compute_signing_root(&message, self.testnet.domain(DomainType::RegionChange, slot)));
        let signature = self.sign_together(moving.iter().map(ValidatorIndex::from), &root);
        Ok(SignedRegionChange { message, signature: signature.context("there are no validators to sign")? })
    }

    pub(crate) fn sign_randao(&self, proposer: ValidatorIndex, slot: Slot) -> Result<SignatureBytes> {
        let root =
            compute_signing_root(&self.testnet.epoch_of(slot), self.testnet.domain(DomainType::Randao, slot));
        self.sign_together([proposer].into_iter(), &Message::new(root))
            .context("the proposer's key is not here")
    }

    pub(crate) fn sign_block(&mut self, header: &BeaconBlockHeader) -> Result<SignatureBytes> {
        let root = compute_signing_root(header, self.testnet.domain(DomainType::BeaconProposer, header.slot));
        let key = self.secret(header.proposer_index).context("the proposer's key is not here")?.clone();
        let approval = self.protection.approve_block(&key.public_key().to_bytes(), header.slot, root);
        approval.context("cannot write the slashing protection")?.context("the block is slashable")?;
        Ok(key.sign(&Message::new(root)).to_bytes())
    }

    pub(crate) fn sign_record(&self, message: GatewayRecord) -> Result<ApprovedRecord> {
        let validators = self.validators();
        ensure!(
            *message.validators == roaring::encode(&validators),
            "the gateway's record names other validators"
        );
        ensure!(
            message.sequence <= SlotClock::unix_ms() + MAX_SEQUENCE_LEAD,
            "the gateway's sequence number is too far ahead"
        );
        let root = Message::new(message.signing_root(self.testnet.record_domain()));
        let signature = self.sign_together(validators.iter().map(ValidatorIndex::from), &root);
        Ok(ApprovedRecord { message, signature: signature.context("there are no validators to sign")? })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tree::TreeBasis;

    use super::*;

    /// Holds validators 2 to 5 of eight.
    fn signer(dir: &std::path::Path) -> Signer {
        std::fs::write(dir.join("config.yaml"), Config::devnet(PresetName::Minimal).to_yaml()).unwrap();
        std::fs::write(dir.join("genesis.ssz"), [0; 40]).unwrap();
        let (keys, file) = (Keys::interop(2..6), dir.join("protection"));
        SlashingProtection::initialize(&file, Root::ZERO).unwrap();
        let protection = SlashingProtection::open(&file, Root::ZERO, keys.public()).unwrap();
        let mut signer = Signer::new(
            keys,
            protection,
            Testnet::open(dir).unwrap(),
            Logger::root(slog::Discard, slog::o!()),
        );
        signer.search(Keys::interop(0..8).public());
        signer
    }

    #[test]
    fn nothing_slashable_is_signed_even_after_a_restart() {
        let (dir, members) =
            (tempfile::tempdir().unwrap(), Vec::from_iter((0..8).map(|index| (ValidatorIndex(index), 32))));
        let tree = Tree::new(
            Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &Config::devnet(PresetName::Minimal)).unwrap()),
            Slot(5),
        );
        let vote = |head| VoteData {
            target: SlotCheckpoint { slot: Slot(5), root: Root::repeat_byte(head) },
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
        let twin =
            signer(dir.path()).sign_block(&BeaconBlockHeader { body_root: Root::repeat_byte(1), ..header });
        assert_eq!(twin.unwrap_err().to_string(), "the block is slashable");
    }

    #[test]
    fn a_gateway_cannot_get_just_any_record_signed() {
        let dir = tempfile::tempdir().unwrap();
        let sign = |sequence, validators: Range<usize>| {
            let bitmap = roaring::encode(&BitSet::from_members(0, validators)).try_into().unwrap();
            signer(dir.path())
                .sign_record(GatewayRecord::new(
                    sequence,
                    GatewayKey::ZERO,
                    ([127, 0, 0, 1], 1).into(),
                    bitmap,
                ))
                .is_ok()
        };
        assert_eq!([sign(1, 2..6), sign(1, 2..7), sign(u64::MAX, 2..6)], [true, false, false]);
    }
}
