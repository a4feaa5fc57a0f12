//! One view of a HotStuff-style protocol: replicas on four machines vote for the leader's
//! proposal, and the tree brings the leader one signature for all of them.
//!
//! `cargo run --release -p wonderboom-tree --example leader_votes`

use std::error::Error;
use std::sync::Arc;

use bls::{KeyTable, Message, SecretKey, Signature};
use types::{
    Config, PresetName, Root, Slot, SlotCheckpoint, ValidatorIndex, VoteData, compute_signing_root,
};
use wonderboom_tree::{Aggregate, Aggregator, Bundle, KeyedTree, Packer, TreeBasis, get_tree};

const REPLICAS: u64 = 1024;
const MACHINES: u64 = 4;
/// The signing domain, which keeps these signatures apart from any other protocol's.
const DOMAIN: Root = Root::repeat_byte(0x42);

fn main() -> Result<(), Box<dyn Error>> {
    let secret = |replica: ValidatorIndex| SecretKey::interop(replica.0);
    let replicas: Vec<_> = (0..REPLICAS)
        .map(|index| (ValidatorIndex(index), 1))
        .collect();
    let mut keys = KeyTable::default();
    let public: Vec<_> = replicas
        .iter()
        .map(|(replica, _)| secret(*replica).public_key().to_bytes())
        .collect();
    keys.extend(&public).map_err(|(_, error)| error)?;

    // All replicas compute the same tree from a shared seed. A view is a slot, and a proposal is a
    // vote's target.
    let mut config = Config::of_preset(PresetName::Mainnet);
    let view = Slot(7);
    config.wonderboom_fanout = 64;
    let basis = TreeBasis::new(Root::repeat_byte(1), 90, &replicas, &config)?;
    let keyed = Arc::new(KeyedTree::new(
        get_tree(Arc::new(basis), view),
        keys.clone(),
        |_| DOMAIN,
    ));
    let data = VoteData {
        target: SlotCheckpoint {
            slot: view,
            root: Root::repeat_byte(2),
        },
        ..VoteData::default()
    };
    let tree = keyed.tree();
    let message = Message::new(compute_signing_root(&data, DOMAIN));

    // The last machine is down: it casts no votes, and its seats stay empty.
    let machine_of = |replica: ValidatorIndex| replica.0 % MACHINES;
    let start = |machine| {
        Aggregator::new(
            keyed.clone(),
            |replica| machine_of(replica) == machine,
            rand::random(),
        )
    };
    let mut machines: Vec<_> = (0..MACHINES - 1).map(start).collect();
    let mut leader = Packer::new(keyed.clone(), rand::random());

    // Here every message goes to every machine, and those without a seat for it refuse it.
    for (machine, group) in (0..MACHINES - 1).flat_map(|machine| {
        tree.shape()
            .get_committees(0)
            .map(move |group| (machine, group))
    }) {
        let positions = tree.positions_where(group, |replica| machine_of(replica) == machine);
        let signers: Vec<_> = tree.validators_at(group, &positions).map(secret).collect();
        let votes = Aggregate {
            positions,
            signature: SecretKey::sum(&signers)?.sign(&message).to_bytes(),
        };
        let bundle = Bundle {
            group: group.index,
            data,
            votes,
        };
        for machine in &mut machines {
            _ = machine.on_bundle(bundle.clone());
        }
    }
    for level in 0..=tree.shape().top_level() {
        for machine in &mut machines {
            machine.on_deadline(level);
        }
        let reports: Vec<_> = machines.iter_mut().flat_map(Aggregator::poll).collect();
        for report in reports {
            for machine in &mut machines {
                _ = machine.on_report(report.clone());
            }
            _ = leader.on_report(report);
        }
    }

    let certificate = leader
        .largest(|it| *it == data)
        .pop()
        .ok_or("no votes came")?;
    assert!(
        Signature::from_bytes(&certificate.signature)?
            .verify(&keys.sum(certificate.signers.iter())?, &message)
    );
    assert_eq!(
        certificate.signers.count() as u64,
        REPLICAS - REPLICAS / MACHINES
    );
    println!(
        "view {view}: one signature for {} of {REPLICAS} replicas",
        certificate.signers.count()
    );
    Ok(())
}
