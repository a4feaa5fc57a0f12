//! A network of three gateways and 96 validators, for tests.

use std::sync::Arc;

use bls::{KeyTable, Message, SecretKey};
use network::{Directory, Identity, PeerId, TreeMessage};
use tree::{Aggregate, Bundle, CommitteeId, KeyedTree, Report, Tree, TreeBasis};
use types::{
    BitSet, Config, GatewayRecord, PresetName, Root, SignatureBytes, Slot, ValidatorIndex, VoteData,
};

/// Validator `i` belongs to gateway `i % 3`.
const GATEWAYS: u64 = 3;
const VALIDATORS: u64 = 96;

fn identity(gateway: u64) -> Identity {
    Identity::from_secret(&[gateway as u8 + 1; 32]).unwrap()
}

pub(crate) fn peer(gateway: u64) -> PeerId {
    identity(gateway).peer_id()
}

pub(crate) fn network() -> (Arc<KeyedTree>, Directory) {
    let mut keys = KeyTable::default();
    let secrets = Vec::from_iter((0..VALIDATORS).map(SecretKey::interop));
    keys.extend(
        &secrets
            .iter()
            .map(|key| key.public_key().to_bytes())
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let register = |directory: Directory, gateway| {
        let own = BitSet::from_members(
            0,
            (gateway as usize..secrets.len()).step_by(GATEWAYS as usize),
        );
        let bitmap = bitmap::roaring::encode_bitmap(&own).try_into().unwrap();
        let record = GatewayRecord::new(
            1,
            identity(gateway).key(),
            ([127, 0, 0, 1], 1).into(),
            bitmap,
        );
        let signature = SecretKey::sum(own.iter().map(|index| &secrets[index]))
            .unwrap()
            .sign(&Message::new(record.compute_record_root(Root::ZERO)));
        directory
            .with(
                identity(gateway).endorse(record, signature.to_bytes(), Root::ZERO),
                &keys,
                Root::ZERO,
            )
            .unwrap()
    };
    let directory = (0..GATEWAYS).fold(Directory::default(), register);
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fanout = 32;
    let members: Vec<_> = (0..VALIDATORS)
        .map(|index| (ValidatorIndex(index), 32))
        .collect();
    let tree = tree::get_tree(
        Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()),
        Slot(0),
    );
    (
        Arc::new(KeyedTree::new(tree, keys, |_| Root::ZERO)),
        directory,
    )
}

pub(crate) fn message(bundles: Vec<Bundle>, reports: Vec<Report>) -> TreeMessage {
    TreeMessage {
        slot: Slot(0),
        bundles,
        reports,
    }
}

/// A bundle for all validators of these gateways in the group, with an invalid signature.
pub(crate) fn bundle(tree: &Tree, group: u32, gateways: &[u64]) -> Bundle {
    let positions = tree.positions_where(CommitteeId::leaf(group), |index| {
        gateways.contains(&(index.0 % GATEWAYS))
    });
    Bundle {
        group,
        data: VoteData::default(),
        votes: Aggregate {
            positions,
            signature: SignatureBytes::ZERO,
        },
    }
}

/// A report for all seats of these gateways in the group's committee, with no votes.
pub(crate) fn report(tree: &Tree, group: u32, gateways: &[u64]) -> Report {
    let committee = CommitteeId::leaf(group);
    let seats = tree.seats_where(committee, |index| gateways.contains(&(index.0 % GATEWAYS)));
    Report {
        slot: Slot(0),
        committee,
        seats,
        proofs: Vec::new(),
        votes: Vec::new(),
    }
}
