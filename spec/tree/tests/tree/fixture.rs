//! A small tree with real keys.

use std::sync::{Arc, LazyLock};

use bls::{KeyTable, Message, SecretKey, Signature};
use types::{
    BitSet, Config, PresetName, Root, Slot, SlotCheckpoint, VoteAggregate, VoteData,
    compute_signing_root,
};
use wonderboom_tree::lab::{Rule, pack_votes_with_rule};
use wonderboom_tree::{
    Aggregate, ChainView, CommitteeId, Included, KeyedTree, Lanes, Packer, Positions, Report, Tree,
    TreeBasis, VerifiedVotes, get_tree,
};

pub(crate) const SLOT: Slot = Slot(9);
pub(crate) const VALIDATORS: usize = 256;
pub(crate) const DOMAIN: Root = Root::repeat_byte(0x57);

/// Keys repeat, so that sums meet equal points.
pub(crate) fn secret(index: u64) -> SecretKey {
    SecretKey::interop(index % 100)
}

pub(crate) static KEYS: LazyLock<KeyTable> = LazyLock::new(|| {
    let mut table = KeyTable::default();
    table
        .extend(
            &(0..VALIDATORS as u64)
                .map(|i| secret(i).public_key().to_bytes())
                .collect::<Vec<_>>(),
        )
        .unwrap();
    table
});

pub(crate) fn basis(weights: impl IntoIterator<Item = u16>, fanout: u64) -> Arc<TreeBasis> {
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fanout = fanout;
    let members: Vec<_> = weights
        .into_iter()
        .enumerate()
        .map(|(index, weight)| (index.into(), weight))
        .collect();
    Arc::new(TreeBasis::new(Root::repeat_byte(1), 10, &members, &config).unwrap())
}

/// Leaf groups of 32, under levels of 8, 4 and 2 committees.
pub(crate) fn keyed(weight: impl Fn(usize) -> u16) -> Arc<KeyedTree> {
    Arc::new(KeyedTree::new(
        get_tree(basis((0..VALIDATORS).map(weight), 32), SLOT),
        KEYS.clone(),
        |_| DOMAIN,
    ))
}

pub(crate) fn data(head: u8) -> VoteData {
    VoteData {
        source: SlotCheckpoint::default(),
        target: SlotCheckpoint {
            slot: SLOT,
            root: Root::repeat_byte(head),
        },
    }
}

pub(crate) fn at(
    tree: &Tree,
    committee: CommitteeId,
    positions: impl IntoIterator<Item = usize>,
) -> Positions {
    Positions::new(tree.shape().get_span(committee).len(), positions)
}

pub(crate) fn signed(
    tree: &Tree,
    committee: CommitteeId,
    data: VoteData,
    positions: Positions,
) -> Aggregate {
    let keys: Vec<_> = tree
        .validators_at(committee, &positions)
        .map(|index| secret(index.0))
        .collect();
    let signature = SecretKey::sum(&keys)
        .unwrap()
        .sign(&Message::new(compute_signing_root(&data, DOMAIN)));
    Aggregate {
        positions,
        signature: signature.to_bytes(),
    }
}

/// A well-formed signature on something else.
pub(crate) fn forged(tree: &Tree, committee: CommitteeId, positions: Positions) -> Aggregate {
    signed(tree, committee, data(0xff), positions)
}

pub(crate) fn report(
    committee: CommitteeId,
    seats: impl IntoIterator<Item = u8>,
    data: VoteData,
    largest: Aggregate,
) -> Report {
    Report {
        slot: SLOT,
        committee,
        seats: seats.into_iter().collect(),
        proofs: Vec::new(),
        votes: vec![Lanes {
            data,
            largest,
            random: None,
        }],
    }
}

/// Checks the signature the slow way, one key at a time, and returns the signers.
pub(crate) fn verified(votes: &VerifiedVotes) -> Vec<usize> {
    let key = votes
        .signers
        .iter()
        .map(|index| KEYS.sum([index]).unwrap())
        .reduce(|a, b| a + b)
        .unwrap();
    let message = Message::new(compute_signing_root(&votes.data, DOMAIN));
    assert!(
        Signature::from_bytes(&votes.signature)
            .unwrap()
            .verify(&key, &message)
    );
    votes.signers.iter().collect()
}

/// A chain on which the votes for `data(1)` are matching, and any vote can be included.
pub(crate) struct Chain {
    pub(crate) slot: Slot,
    pub(crate) active: BitSet,
    pub(crate) included: BitSet,
    pub(crate) budget: usize,
}

impl Chain {
    pub(crate) fn new(validators: usize) -> Self {
        Self {
            slot: SLOT.saturating_add(1),
            active: BitSet::full(validators),
            included: BitSet::default(),
            budget: usize::MAX,
        }
    }

    /// What a block would hold.
    pub(crate) fn pack<'a>(
        &self,
        packers: impl IntoIterator<Item = &'a mut Packer>,
        rule: Rule,
    ) -> Vec<VerifiedVotes> {
        let packed = pack_votes_with_rule(packers, self, rule);
        let mut lanes = Vec::<VerifiedVotes>::new();
        assert!(
            packed
                .iter()
                .map(|aggregate| aggregate.participants.len())
                .sum::<usize>()
                <= self.budget
        );
        for VoteAggregate {
            data,
            encoding,
            participants,
            signature,
        } in packed
        {
            let previous = lanes.last().map(|lane| &lane.signers);
            let signers =
                bitmap::decode_signers(encoding, &participants, &self.active, previous).unwrap();
            assert_eq!(
                participants.len(),
                bitmap::encode_signers(&signers, &self.active, previous)
                    .1
                    .len()
            );
            lanes.push(VerifiedVotes {
                data,
                signers,
                signature,
            });
        }
        lanes
    }
}

impl ChainView for Chain {
    fn slot(&self) -> Slot {
        self.slot
    }

    fn budget(&self) -> usize {
        self.budget
    }

    fn active(&self, _: Slot) -> Option<&BitSet> {
        Some(&self.active)
    }

    fn included(&self, vote: &VoteData) -> Option<Included<'_>> {
        Some(Included {
            validators: &self.included,
            matching: vote.target.root == data(1).target.root,
        })
    }
}
