//! A node or a gateway beside a peer that acts like another client.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use alloy_primitives::Bytes;
use discv5::Enr;
use environment::{SlotClock, Testnet};
use futures::future::join_all;
use libp2p::Multiaddr;
use ssz::Encode;
use tokio::sync::mpsc;
use types::{BeaconState, Config, Epoch, Minimal, PresetName, Root, Slot};

use super::stock_peer::{StockPeer, Wire};
use super::{ENDLESS_SLOT_MS, LogText, start, testnet, until};
use crate::discovery::{DiscoveryOptions, dial_target};
use crate::gossip::Topic;
use crate::identity::{Identity, Role};
use crate::peers::{Client, Quota};
use crate::requests::chunks::read_chunks;
use crate::requests::{BlockRequest, Method, Responder, Status};
use crate::service::{Event, Network, Options, Settings};
use crate::transport::QuicPort;

/// Not the address that the system would choose to reach 127.0.0.1.
const OWN_IP: [u8; 4] = [127, 0, 9, 1];
const FULL_RANGE: BlockRequest = BlockRequest::Range {
    start: Slot(1),
    count: 128,
};

fn options(role: Role) -> Options {
    Options {
        role,
        identity: Identity::from_secret(&rand::random()).unwrap(),
        address: (OWN_IP, 0).into(),
        boot_nodes: Vec::new(),
        discovery: None,
    }
}

struct Process {
    network: Network,
    events: mpsc::Receiver<Event>,
    log: LogText,
}

fn launch(options: Options, settings: Settings, testnet: &Testnet) -> anyhow::Result<Process> {
    let log = LogText::default();
    let (network, events) = Network::launch(options, settings, testnet, None, &log.logger())?;
    Ok(Process {
        network,
        events,
        log,
    })
}

fn launch_from(options: Options, boot_node: &str, testnet: &Testnet) -> Process {
    let settings = Settings {
        boot_nodes: vec![boot_node.parse().unwrap()],
        ..Settings::default()
    };
    launch(options, settings, testnet).unwrap()
}

fn stock(agent: &str, wire: Wire) -> StockPeer {
    StockPeer::start(agent, wire, Method::served_by(Role::BeaconNode))
}

async fn address_of(peer: &StockPeer) -> String {
    let listener = || peer.seen.lock().unwrap().listener.clone();
    until("a listener", async || listener().is_some()).await;
    listener().unwrap().to_string()
}

/// A process that has `peer` as its boot node, on the same network.
async fn beside(peer: &StockPeer, role: Role) -> Process {
    let testnet = testnet(ENDLESS_SLOT_MS);
    peer.seen.lock().unwrap().status.fork_digest = testnet.fork_digest(Epoch(0));
    launch_from(options(role), &address_of(peer).await, &testnet)
}

/// A beacon node that has dialled `peer` and identified it.
async fn node_beside(peer: &StockPeer) -> Process {
    let node = beside(peer, Role::BeaconNode).await;
    until("identify", async || {
        node.network.0.peers.profiles.client(peer.id).is_stock()
            && peer.seen.lock().unwrap().identity.is_some()
    })
    .await;
    node
}

async fn until_dismissed(peer: &StockPeer) {
    until("a goodbye", async || {
        !peer.requests("goodbye/1").is_empty() && !peer.seen.lock().unwrap().is_connected
    })
    .await;
    assert_eq!(peer.requests("goodbye/1"), [2u64.to_le_bytes()]);
}

async fn next_responder(events: &mut mpsc::Receiver<Event>) -> Responder {
    loop {
        match events.recv().await.unwrap() {
            Event::Request { responder, .. } | Event::AncestorsRequest { responder, .. } => {
                return responder;
            }
            _ => {}
        }
    }
}

fn range(count: u64) -> Vec<u8> {
    [1, count, 1].map(u64::to_le_bytes).concat()
}

#[tokio::test]
async fn a_node_dials_and_accepts_mplex_and_quic_on_its_own_address() {
    for (index, wire) in [|| Wire::Mplex, || Wire::Quic].into_iter().enumerate() {
        let dialled = stock("Lodestar", wire());
        let node = node_beside(&dialled).await.network;
        let source = dialled.seen.lock().unwrap().connections[0].ip();
        assert_eq!(source, IpAddr::from(OWN_IP));
        let link = node.links().await[0];
        let remote = node.remote_address(&link).to_string();
        assert_eq!(remote, address_of(&dialled).await);

        let dialler = stock("Lodestar", wire());
        dialler.dial(node.listen_addresses()[index].clone());
        for peer in [dialled, dialler] {
            until("a ping", async || !peer.requests("ping/1").is_empty()).await;
            let response = peer.ask(node.peer_id(), "metadata/3", &[]).await;
            let metadata = read_chunks(&response.concat(), false, 1, 25).unwrap();
            assert_eq!(metadata[0][17..], 128u64.to_le_bytes());
        }
    }
}

#[tokio::test]
async fn identify_gives_no_address_time_or_version() {
    let peer = stock("Lodestar", Wire::Quic);
    let _node = node_beside(&peer).await;
    let info = peer.seen.lock().unwrap().identity.clone().unwrap();
    assert_eq!(info.agent_version, "Wonderboom");
    assert_eq!(info.listen_addrs, Vec::<Multiaddr>::new());
    assert!(info.signed_peer_record.is_none());
}

#[tokio::test]
async fn a_taken_quic_port_stops_a_node_only_if_it_was_asked_for() {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let taken = UdpSocket::bind((IpAddr::from([127, 0, 9, 2]), 9443)).unwrap();
    let start = |quic_port| {
        let mut options = options(Role::BeaconNode);
        options.address = (taken.local_addr().unwrap().ip(), 9000).into();
        let settings = Settings {
            quic_port,
            ..Settings::default()
        };
        launch(options, settings, &testnet)
    };
    let error = start(QuicPort::Fixed(9443)).err().unwrap().to_string();
    assert_eq!(error, "cannot listen for QUIC on 127.0.9.2:9443");
    let node = start(QuicPort::Auto).unwrap();
    assert_eq!(node.network.listen_addresses().len(), 1);
    assert!(node.log.has_line_with(&["WARN Running without QUIC"]));
}

#[tokio::test]
async fn the_enr_has_quic_and_custody_and_a_gateway_dials_only_wonderbooms() {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let start = |role| {
        let mut options = options(role);
        options.discovery = Some(DiscoveryOptions {
            port: None,
            advertised: None,
        });
        launch(options, Settings::default(), &testnet)
            .unwrap()
            .network
    };
    let node = start(Role::BeaconNode);
    let gateway = start(Role::Gateway);
    let ours: Enr = node.local_enr().unwrap().0.parse().unwrap();
    assert_eq!(ours.get_raw_rlp("cgc").unwrap(), [0x81, 128]);
    let addresses = |enr: &Enr, by: &Network| dial_target(enr, &by.0.globals).map(|it| it.1);
    assert_eq!(addresses(&ours, &node).unwrap(), node.listen_addresses());
    let tcp = &node.listen_addresses()[..1];
    assert_eq!(addresses(&ours, &gateway).unwrap(), tcp);

    let naming = |next_version: &[u8]| {
        let digest = testnet.fork_digest(Epoch(0));
        let fork_id = [digest.as_slice(), next_version, &[0xff; 8]].concat();
        Enr::builder()
            .ip4([127, 0, 0, 1].into())
            .tcp4(1)
            .add_value("quic", &2u16)
            .add_value("eth2", &Bytes::from(fork_id))
            .build(&enr::CombinedKey::generate_secp256k1())
            .unwrap()
    };
    let theirs = naming(testnet.config.fulu_fork_version.as_slice());
    let expected = ["/ip4/127.0.0.1/udp/2/quic-v1", "/ip4/127.0.0.1/tcp/1"];
    let expected = expected.map(|text| text.parse::<Multiaddr>().unwrap());
    assert_eq!(addresses(&theirs, &node).unwrap(), expected);
    assert_eq!(addresses(&theirs, &gateway), None);
    let first_release = naming(testnet.config.wonderboom_fork_version.as_slice());
    assert_eq!(addresses(&first_release, &gateway).unwrap(), expected[1..]);
}

#[tokio::test]
async fn requests_for_sidecars_get_an_empty_response_unless_malformed() {
    let peer = stock("Lodestar", Wire::Mplex);
    let node = node_beside(&peer).await.network;
    let columns = |count: u64| Vec::from_iter((0..count).flat_map(u64::to_le_bytes));
    let by_range = |count| [&range(32)[..16], &20u32.to_le_bytes(), &columns(count)].concat();
    let by_root = |blocks: u32| {
        let identifier = [&[7; 32][..], &36u32.to_le_bytes(), &columns(128)].concat();
        let offsets = (0..blocks).flat_map(|index| (4 * blocks + 1060 * index).to_le_bytes());
        [offsets.collect(), identifier.repeat(blocks as usize)].concat()
    };
    for (name, valid, invalid) in [
        (
            "data_column_sidecars_by_range/1",
            by_range(128),
            by_range(129),
        ),
        ("data_column_sidecars_by_root/1", by_root(128), by_root(129)),
        ("blob_sidecars_by_range/1", vec![1; 16], vec![1; 17]),
        ("blob_sidecars_by_root/1", vec![1; 80], vec![1; 81]),
    ] {
        assert!(peer.ask(node.peer_id(), name, &valid).await.is_empty());
        assert_eq!(peer.ask(node.peer_id(), name, &invalid).await[0][0], 1);
    }
}

#[tokio::test]
async fn each_chunk_has_its_own_frame_and_each_refusal_its_code() {
    let peer = stock("Lodestar", Wire::Mplex);
    let mut node = node_beside(&peer).await;
    let id = node.network.peer_id();
    let mut ask = async |name, request: Vec<u8>, respond: fn(Responder)| {
        let serve = async { respond(next_responder(&mut node.events).await) };
        tokio::join!(peer.ask(id, name, &request), serve).0
    };
    let by_range = "beacon_blocks_by_range/2";
    let three = |responder: Responder| {
        responder.respond([1, 2, 3].map(|slot| (Slot(slot), vec![slot as u8; 99])))
    };
    for (name, request) in [
        (by_range, range(3)),
        ("beacon_blocks_by_head/1", vec![3; 40]),
    ] {
        let frames = ask(name, request, three).await;
        let chunks = frames
            .iter()
            .map(|it| read_chunks(it, true, 1, 99).unwrap());
        assert_eq!(
            Vec::from_iter(chunks.flatten()),
            [[1; 99], [2; 99], [3; 99]]
        );
    }
    assert_eq!(ask(by_range, range(3), drop).await[0][0], 2);
    let unavailable = Responder::refuse_as_unavailable;
    assert_eq!(ask(by_range, range(3), unavailable).await[0][0], 3);
}

#[tokio::test]
async fn a_peer_past_its_quota_waits_and_gets_no_error() {
    let peer = stock("Lodestar", Wire::Mplex);
    let mut node = node_beside(&peer).await;
    let id = node.network.peer_id();
    tokio::spawn(async move {
        loop {
            let responder = next_responder(&mut node.events).await;
            responder.respond([(Slot(1), vec![1])]);
        }
    });
    let started = Instant::now();
    let peers = &node.network.0.peers;
    peers
        .try_consume(peer.id, Quota::BlocksServed, 4096)
        .unwrap();
    // One more than the specification allows at once, beside requests of other protocols.
    let requests = [
        ("beacon_blocks_by_range/2", range(128)),
        ("beacon_blocks_by_root/2", vec![0; 32 * 128]),
        ("ping/1", vec![0; 8]),
    ];
    let asked = requests.iter().cycle().take(9);
    let responses = join_all(asked.map(|(name, ssz)| peer.ask(id, name, ssz))).await;
    assert!(responses.iter().all(|frames| frames[0][0] == 0));
    // 768 blocks at 2,048 a second.
    assert!(started.elapsed() >= Duration::from_millis(375));
    assert!(peers.try_consume(peer.id, Quota::PeerScore, 1000).is_ok());
}

#[tokio::test]
async fn other_clients_are_paced_and_wonderboom_is_not() {
    for (agent, seconds) in [("lodestar/v1.39.1", 11), ("Prysm/v7", 63)] {
        let peer = stock(agent, Wire::Mplex);
        let node = node_beside(&peer).await.network;
        for _ in 0..20 {
            node.status_of(peer.id).await.unwrap();
        }
        assert!((4..=5).contains(&peer.requests("status/2").len()));
        let too_many = BlockRequest::Range {
            start: Slot(1),
            count: 1000,
        };
        node.blocks(peer.id, too_many).await.unwrap();
        let delay = node.blocks_delay(peer.id, &FULL_RANGE).as_secs();
        assert!((seconds - 5..=seconds).contains(&delay), "{delay}");
        let nothing = BlockRequest::Roots(Vec::new());
        assert!(node.blocks(peer.id, nothing).await.unwrap().is_empty());
        assert!(peer.requests("beacon_blocks_by_root/2").is_empty());
        let hang_up = async { peer.hang_up(node.peer_id()) };
        let waiting = tokio::join!(node.blocks(peer.id, FULL_RANGE), hang_up).0;
        assert!(waiting.is_err());
        assert_eq!(peer.requests("beacon_blocks_by_range/2"), [range(128)]);
    }

    let testnet = testnet(ENDLESS_SLOT_MS);
    let (node, _) = start(&testnet);
    let (other, mut events) = start(&testnet);
    node.join(&other).await;
    let id = other.peer_id();
    until("identify", async || {
        node.0.peers.profiles.client(id) == Client::Wonderboom
    })
    .await;
    tokio::spawn(async move {
        loop {
            next_responder(&mut events).await.respond([]);
        }
    });
    let responses = join_all((0..16).map(|_| node.blocks(id, FULL_RANGE))).await;
    assert!(responses.iter().all(Result::is_ok), "{responses:?}");
    assert!(node.blocks_delay(id, &FULL_RANGE).is_zero());
}

#[tokio::test]
async fn a_protocol_that_a_peer_refused_is_not_asked_for_again() {
    let peer = StockPeer::start("Lodestar", Wire::Mplex, &[Method::Ping]);
    let node = node_beside(&peer).await.network;
    let error = async || node.status_of(peer.id).await.unwrap_err().to_string();
    assert_ne!(error().await, "the peer lacks the protocol");
    assert_eq!(error().await, "the peer lacks the protocol");
    assert!(!node.0.record_sync.may_have_records(peer.id));
}

#[tokio::test]
async fn a_status_is_checked_whoever_sends_it() {
    let root = |epoch: u64| Root::repeat_byte(epoch as u8);
    // The node has finalized epoch 5, and its history starts in epoch 2.
    let cases = [
        (true, 0, Root::ZERO, true),
        (true, 1, root(9), true),
        (true, 3, root(3), true),
        (true, 5, root(5), true),
        (true, 6, root(9), true),
        (true, 3, root(9), false),
        (true, 5, root(9), false),
        (false, 5, root(5), false),
    ];
    for (has_digest, epoch, finalized_root, is_relevant) in cases {
        for is_inbound in [false, true] {
            let peer = stock("Lodestar", Wire::Mplex);
            let Process { network, log, .. } = node_beside(&peer).await;
            network.set_checkpoint_roots(move |epoch| (epoch.0 >= 2).then(|| root(epoch.0)));
            network.set_status(Status {
                finalized_epoch: Epoch(5),
                finalized_root: root(5),
                ..Status::default()
            });
            let mut status = peer.seen.lock().unwrap().status;
            status.fork_digest[0] ^= u8::from(!has_digest);
            status.finalized_epoch = Epoch(epoch);
            status.finalized_root = finalized_root;
            if is_inbound {
                let request = status.as_ssz_bytes();
                let response = peer.ask(network.peer_id(), "status/2", &request).await;
                assert_eq!(response[0][0], 0);
            } else {
                peer.seen.lock().unwrap().status = status;
                assert_eq!(network.status_of(peer.id).await.is_ok(), is_relevant);
            }
            if is_relevant {
                assert!(network.status_of(peer.id).await.is_ok());
            } else {
                until_dismissed(&peer).await;
                assert!(!network.is_banned(peer.id));
                assert!(!log.has_line_with(&["INFO", &peer.id.to_string()]));
            }
        }
    }
}

#[tokio::test]
async fn a_boot_node_is_dialled_again_after_a_loss_but_not_after_a_goodbye() {
    let peer = stock("Lodestar", Wire::Mplex);
    let node = node_beside(&peer).await.network;
    let connections = || peer.seen.lock().unwrap().connections.len();
    let started = Instant::now();
    for count in 2..=4 {
        until("a link", async || !node.peers().await.is_empty()).await;
        peer.hang_up(node.peer_id());
        until("a new dial", async || connections() == count).await;
    }
    // At least half of 0.5 s, 1 s and 2 s.
    assert!(started.elapsed() >= Duration::from_millis(1750));

    let too_many_peers = 129u64.to_le_bytes();
    let response = peer.ask(node.peer_id(), "goodbye/1", &too_many_peers).await;
    assert_eq!(response[0][0], 0);
    until("the disconnection", async || node.peers().await.is_empty()).await;
    let later = Instant::now() + Duration::from_secs(59);
    assert!(!node.0.peers.backoff.may_dial(peer.id, later));
}

#[tokio::test]
async fn a_gateway_says_goodbye_to_another_client_and_stays_away() {
    let peer = stock("Lighthouse/v8.0.1", Wire::Mplex);
    let gateway = beside(&peer, Role::Gateway).await.network;
    until_dismissed(&peer).await;
    assert_eq!(peer.seen.lock().unwrap().requests.len(), 1);
    let later = Instant::now() + Duration::from_secs(290);
    assert!(!gateway.0.peers.backoff.may_dial(peer.id, later));
}

#[tokio::test]
async fn a_boot_node_is_found_by_its_name() {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let (boot, _events) = start(&testnet);
    let name = format!("localhost:{}", boot.address().port());
    let node = launch_from(options(Role::BeaconNode), &name, &testnet).network;
    until("a link", async || node.peers().await == [boot.peer_id()]).await;
}

#[tokio::test]
async fn a_node_that_does_not_follow_the_fork_is_dropped_quietly() {
    // The fork is in slot 8, between two and three seconds from now.
    let genesis = BeaconState::<Minimal> {
        genesis_time: SlotClock::unix_ms() / 1000 - 5,
        ..Default::default()
    };
    let start = |fork_epoch| {
        let mut config = Config::devnet(PresetName::Minimal);
        config.slot_duration_ms = 1000;
        config.wonderboom_fork_epoch = fork_epoch;
        let dir = tempfile::tempdir().unwrap();
        let testnet = Testnet::create(dir.path(), &config, &genesis).unwrap();
        launch(options(Role::BeaconNode), Settings::default(), &testnet).unwrap()
    };
    let Process { network, log, .. } = start(Epoch(1));
    let follower = start(Epoch(1)).network;
    let stayer = start(Epoch::FAR_FUTURE).network;
    tokio::join!(follower.join(&network), stayer.join(&network));
    let clock = network.0.globals.testnet.clock();
    assert!(network.status_of(stayer.peer_id()).await.is_ok() || clock.now() >= Slot(8));
    until("a mesh", async || stayer.meshes_with(&network).await).await;

    clock.sleep_until(Slot(9), 0).await;
    // A signed block starts with an offset and a signature, and then has its slot.
    let block = [&100u32.to_le_bytes()[..], &[0; 96], &9u64.to_le_bytes()].concat();
    stayer.publish(Topic::Block, block);
    log.wait_for_line_with(&["result: Ignore", "another fork digest"])
        .await;
    assert!(network.status_of(stayer.peer_id()).await.is_err());
    assert!(network.status_of(follower.peer_id()).await.is_ok());
    until("the disconnection", async || {
        network.peers().await == [follower.peer_id()]
    })
    .await;
    assert!(!log.has_line_with(&["INFO", &stayer.peer_id().to_string()]));
}
