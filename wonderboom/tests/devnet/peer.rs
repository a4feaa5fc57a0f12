//! A peer that the test itself plays.

use std::net::SocketAddr;
use std::time::Duration;

use bls::{KeyTable, Message, SecretKey};
use environment::{SlotClock, Testnet};
use network::{BootNode, Event, Identity, Network, Role};
use tokio::runtime::Runtime;
use tokio::sync::mpsc::Receiver;
use tree::{Aggregate, Bundle, Tree};
use types::*;

use crate::harness::*;
use crate::signing::sign;

/// It must be called on a runtime. The peer relays nothing by itself.
pub(crate) fn join(
    testnet: &Testnet,
    role: Role,
    ip: [u8; 4],
    port: u16,
    boot_nodes: &[SocketAddr],
) -> (Network, Receiver<Event>) {
    let options = network::Options {
        role,
        identity: Identity::from_secret(&Root::left_padding_from(&ip)).unwrap(),
        address: (ip, port).into(),
        boot_nodes: boot_nodes.iter().copied().map(BootNode::Address).collect(),
        discovery: None,
    };
    let (network, events) = Network::start(
        options,
        testnet,
        &slog::Logger::root(slog::Discard, slog::o!()),
    )
    .unwrap();
    let mut keys = KeyTable::default();
    keys.extend(&Vec::from_iter(
        (0..256).map(|index| SecretKey::interop(index).public_key().to_bytes()),
    ))
    .unwrap();
    network.set_keys(keys);
    (network, events)
}

pub(crate) fn record(
    testnet: &Testnet,
    gateway: &Network,
    validators: &[u64],
) -> (GatewayRecord, SignatureBytes) {
    let bitmap = bitmap::roaring::encode_bitmap(&BitSet::from_members(
        0,
        validators.iter().map(|index| *index as usize),
    ));
    let record = GatewayRecord::new(
        SlotClock::unix_ms(),
        gateway.identity().key(),
        gateway.address(),
        bitmap.try_into().unwrap(),
    );
    let key = SecretKey::sum(&Vec::from_iter(
        validators.iter().copied().map(SecretKey::interop),
    ))
    .unwrap();
    let signature = key
        .sign(&Message::new(
            record.compute_record_root(testnet.record_domain()),
        ))
        .to_bytes();
    (record, signature)
}

/// A gateway with a true record for some of a devnet's offline validators, which knows and is known by all the others.
pub(crate) fn seated(
    devnet: &Devnet,
    runtime: &Runtime,
    ip: [u8; 4],
    validators: &[u64],
) -> Network {
    let testnet = devnet.testnet();
    let nodes = devnet.addresses("beacon_p2p");
    let gateway = runtime.block_on(async {
        let (gateway, _) = join(
            &testnet,
            Role::Gateway,
            ip,
            0,
            &[nodes, devnet.addresses("gateway")].concat(),
        );
        let (record, signature) = record(&testnet, &gateway, validators);
        gateway.publish_record(record, signature).await.unwrap();
        gateway
    });
    for operator in 0..devnet.operators().len() {
        wait_for("the record to spread", || {
            devnet.gateway_status(operator)["gateways"]
                .to_string()
                .contains(&gateway.address().to_string())
                .then_some(())
        });
        wait_for("the others' records", || {
            gateway_of(&gateway, devnet, operator)
        });
    }
    gateway
}

pub(crate) fn gateway_of(
    peer: &Network,
    devnet: &Devnet,
    operator: usize,
) -> Option<(network::PeerId, SocketAddr)> {
    let address = devnet.addresses("gateway")[operator];
    peer.directory()
        .gateways()
        .find(|it| it.address == address)
        .map(|it| (it.peer, address))
}

/// Waits for the slot's block, or its deadline.
pub(crate) async fn tree_and_vote(devnet: &Devnet, slot: u64) -> (Tree, VoteData) {
    let node = api::BeaconClient::new(
        &devnet.text(0, "beacon_api").parse().unwrap(),
        Duration::from_secs(10),
    )
    .unwrap();
    let tree = api::TreeCache::new(node.clone())
        .tree(Slot(slot), devnet.testnet().epoch_of(Slot(slot)))
        .await
        .unwrap();
    (tree, node.vote_data(Slot(slot)).await.unwrap())
}

pub(crate) fn bundles(
    testnet: &Testnet,
    tree: &Tree,
    data: VoteData,
    voters: &[u64],
) -> Vec<Bundle> {
    let bundle = |group| {
        let positions = tree.positions_where(group, |index| voters.contains(&index.0));
        let signers = Vec::from_iter(tree.validators_at(group, &positions).map(|index| index.0));
        let signature = (!signers.is_empty()).then(|| {
            sign(
                &signers,
                &data,
                testnet.domain(DomainType::Vote, tree.slot()),
            )
        })?;
        Some(Bundle {
            group: group.index,
            data,
            votes: Aggregate {
                positions,
                signature,
            },
        })
    };
    tree.shape().get_committees(0).filter_map(bundle).collect()
}
