//! Peers on loopback, some of which write their own gossipsub RPCs.

mod gossip;
mod mixed_network;
mod stock_peer;

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use environment::{SlotClock, Testnet};
use gossip_validation::{MessageAcceptance, RecordError};
use libp2p::gossipsub::{self, TopicHash};
use libp2p::{PeerId, StreamProtocol};
use slog::{Drain, Logger};
use tokio::sync::{mpsc, oneshot};
use types::{BeaconState, Config, Minimal, PresetName, Slot};

use super::events::{CHANNEL_CAPACITY, Event};
use super::network::Network;
use super::options::Options;
use crate::codec::compress;
use crate::commands::Command;
use crate::gossip::{Gossipsub, MessageId, Topic};
use crate::identity::{Identity, Role};
use crate::peers::Quota;
use crate::records::fixtures::{directory, identity, keys, record};
use crate::requests::Method;

/// So long that no quota refills and no score decays during a test.
const ENDLESS_SLOT_MS: u64 = 3_600_000;

fn testnet(slot_duration_ms: u64) -> Testnet {
    let mut config = Config::devnet(PresetName::Minimal);
    config.slot_duration_ms = slot_duration_ms;
    let genesis = BeaconState::<Minimal> {
        genesis_time: SlotClock::unix_ms() / 1000,
        ..Default::default()
    };
    Testnet::create(tempfile::tempdir().unwrap().path(), &config, &genesis).unwrap()
}

/// The text of a log.
#[derive(Clone, Default)]
struct LogText(Arc<Mutex<Vec<u8>>>);

impl Write for LogText {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl LogText {
    fn logger(&self) -> Logger {
        let decorator = slog_term::PlainSyncDecorator::new(self.clone());
        Logger::root(
            slog_term::FullFormat::new(decorator).build().fuse(),
            slog::o!(),
        )
    }

    fn has_line_with(&self, parts: &[&str]) -> bool {
        String::from_utf8_lossy(&self.0.lock().unwrap())
            .lines()
            .any(|line| parts.iter().all(|part| line.contains(part)))
    }

    async fn wait_for_line_with(&self, parts: &[&str]) {
        until(&format!("a line with {parts:?}"), async || {
            self.has_line_with(parts)
        })
        .await;
    }
}

fn start(testnet: &Testnet) -> (Network, mpsc::Receiver<Event>) {
    start_with_log(testnet, &Logger::root(slog::Discard, slog::o!()))
}

fn start_with_log(testnet: &Testnet, log: &Logger) -> (Network, mpsc::Receiver<Event>) {
    let options = Options {
        role: Role::BeaconNode,
        identity: Identity::from_secret(&rand::random()).unwrap(),
        address: ([127, 0, 0, 1], 0).into(),
        boot_nodes: Vec::new(),
        discovery: None,
    };
    Network::start(options, testnet, log).unwrap()
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds().await {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn next_gossip(events: &mut mpsc::Receiver<Event>) -> (Vec<u8>, MessageId) {
    loop {
        let event = tokio::time::timeout(Duration::from_secs(60), events.recv())
            .await
            .unwrap();
        if let Some(Event::Gossip {
            bytes, ticket: id, ..
        }) = event
        {
            return (bytes, id);
        }
    }
}

/// A protobuf field of bytes.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2][..], &with_length(bytes)].concat()
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [
        unsigned_varint::encode::usize(bytes.len(), &mut Default::default()),
        bytes,
    ]
    .concat()
}

impl Network {
    async fn inspect<R: Send + 'static>(
        &self,
        look: impl FnOnce(&Gossipsub) -> R + Send + 'static,
    ) -> R {
        let (reply, seen) = oneshot::channel();
        self.0.swarm.send(Command::Inspect(Box::new(|gossip| {
            _ = reply.send(look(gossip))
        })));
        seen.await.unwrap()
    }

    fn name_of(&self, topic: Topic) -> TopicHash {
        topic
            .name_in(&self.0.globals.testnet, self.0.globals.current_epoch())
            .hash()
    }

    async fn score_of(&self, other: &Self) -> f64 {
        let peer = other.peer_id();
        self.inspect(move |gossip| gossip.peer_score(&peer).unwrap())
            .await
    }

    async fn meshes_with(&self, other: &Self) -> bool {
        let peer = other.peer_id();
        let name = self.name_of(Topic::Block);
        self.inspect(move |gossip| gossip.mesh_peers(&name).any(|it| *it == peer))
            .await
    }

    /// Dials, and waits until each has received the other's subscriptions.
    async fn join(&self, other: &Self) {
        self.connect(other.peer_id(), other.address());
        for (one, peer) in [(self, other.peer_id()), (other, self.peer_id())] {
            let knows = move |gossip: &Gossipsub| {
                gossip
                    .all_peers()
                    .any(|it| *it.0 == peer && !it.1.is_empty())
            };
            until("subscriptions", async || one.inspect(knows).await).await;
        }
    }

    /// Writes raw RPCs on a new stream, which replaces the sender's own gossip stream.
    async fn send_rpcs(&self, to: &Self, rpcs: &[Vec<u8>]) {
        let protocol = StreamProtocol::new("/meshsub/1.1.0");
        let bytes: Vec<_> = rpcs.iter().flat_map(|rpc| with_length(rpc)).collect();
        _ = self
            .0
            .swarm
            .request(to.peer_id(), None, protocol, &bytes, 0)
            .await;
    }

    fn message(&self, topic: Topic, data: &[u8]) -> Vec<u8> {
        field(
            2,
            &[
                field(2, data),
                field(4, self.name_of(topic).as_str().as_bytes()),
            ]
            .concat(),
        )
    }

    /// A `PRUNE`, and then `count` `GRAFT`s during its backoff. Each counts as two offences.
    fn early_grafts(&self, count: usize) -> [Vec<u8>; 2] {
        let topic = field(1, self.name_of(Topic::Block).as_str().as_bytes());
        [
            field(3, &field(4, &topic)),
            field(3, &field(3, &topic).repeat(count)),
        ]
    }
}

/// A node, and a peer that has dialled it.
async fn pair() -> (Network, mpsc::Receiver<Event>, Network) {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let (node, events) = start(&testnet);
    let (peer, _) = start(&testnet);
    peer.join(&node).await;
    until("a mesh", async || {
        node.meshes_with(&peer).await && peer.meshes_with(&node).await
    })
    .await;
    (node, events, peer)
}

#[tokio::test]
async fn a_flood_of_events_delays_a_block_by_one_and_a_ban_empties_it() {
    let (node, mut events) = start(&testnet(ENDLESS_SLOT_MS));
    let flooder = PeerId::random();
    let other = PeerId::random();
    let push = |peer, topic| {
        let id = MessageId {
            id: gossipsub::MessageId::new(&[]),
            topic,
            peer,
            reservation: None,
        };
        node.0.events.push(
            peer,
            Event::Gossip {
                topic,
                bytes: Vec::new(),
                ticket: id,
            },
            None,
        )
    };
    (0..20_000).for_each(|_| push(flooder, Topic::Report));
    push(other, Topic::Block);
    assert_eq!(next_gossip(&mut events).await.1.peer, flooder);
    assert_eq!(next_gossip(&mut events).await.1.peer, other);

    (0..5).for_each(|_| node.penalize(flooder));
    (0..100).for_each(|_| push(other, Topic::Report));
    let mut senders = Vec::new();
    while senders.iter().filter(|peer| **peer == other).count() < 100 {
        senders.push(next_gossip(&mut events).await.1.peer);
    }
    assert!(senders.len() <= 100 + CHANNEL_CAPACITY, "{}", senders.len());
}

#[tokio::test]
async fn a_peer_past_its_quota_cannot_make_the_node_miss_a_block() {
    let (node, mut events, spent) = pair().await;
    let (honest, _) = start(&node.0.globals.testnet);
    honest.join(&node).await;
    assert!(
        node.0
            .peers
            .try_consume(spent.peer_id(), Quota::Blocks, 256)
            .is_ok()
    );

    let block = node.message(Topic::Block, &compress(b"block").unwrap());
    let marker = node.message(Topic::Report, &compress(b"marker").unwrap());
    spent.send_rpcs(&node, &[block, marker]).await;
    assert_eq!(next_gossip(&mut events).await.0, b"marker");
    honest.publish(Topic::Block, b"block".into());
    let (bytes, id) = next_gossip(&mut events).await;
    assert_eq!(
        (bytes.as_slice(), id.peer),
        (&b"block"[..], honest.peer_id())
    );
}

#[tokio::test]
async fn repeated_and_undecodable_gossip_and_repeated_iwants_end_in_a_ban() {
    let message = |topic, data: Vec<u8>| move |node: &Network| node.message(topic, &data);
    let ban = async |rpc: &dyn Fn(&Network) -> Vec<u8>, count| {
        let (node, _events, peer) = pair().await;
        peer.send_rpcs(&node, &vec![rpc(&node); count]).await;
        until("the ban", async || node.is_banned(peer.peer_id())).await;
    };
    ban(&message(Topic::Block, vec![9, 0xff, 0xff]), 5).await;
    ban(&message(Topic::Exit, compress(&[0; 513]).unwrap()), 5).await;
    // Each that is past a limit costs one of 1,000 points.
    ban(
        &message(Topic::Block, compress(b"block").unwrap()),
        256 + 1200,
    )
    .await;
    ban(
        &|_| field(2, &[field(2, &[0]), field(4, b"/another/topic")].concat()),
        1200,
    )
    .await;
    ban(&|_| field(3, &field(2, &field(1, &[7; 20]))), 3 + 1200).await;
}

#[tokio::test]
async fn a_gateways_tree_quota_follows_its_validators() {
    let (node, _) = start(&testnet(ENDLESS_SLOT_MS));
    node.0
        .records
        .set_directory(directory(&[record(1, 1, 0..1), record(2, 1, 1..30)]).unwrap());
    let messages = |number| {
        let peer = identity(number).peer_id();
        (0..2000)
            .take_while(|_| node.0.tree_links.admit_stream(peer).is_ok())
            .count()
    };
    assert_eq!([1, 2, 3].map(messages), [85, 1024, 0]);
}

#[tokio::test]
async fn a_peer_gets_sixteen_responses_with_records_and_eight_more_each_second() {
    let (node, _events, peer) = pair().await;
    node.0
        .records
        .set_directory(directory(&[record(1, 1, 0..1)]).unwrap());
    let started = Instant::now();
    let mut responses = 0;
    for _ in 0..100 {
        let response = peer
            .0
            .swarm
            .request(
                node.peer_id(),
                None,
                node.0.record_sync.protocol.clone(),
                &[0; 32],
                1024,
            )
            .await;
        responses += u32::from(response.is_ok_and(|response| !response.is_empty()));
    }
    // The peer's own comparisons draw on the same quota.
    let most = 16.0 + 8.0 * started.elapsed().as_secs_f64();
    assert!((12.0..=most).contains(&f64::from(responses)), "{responses}");
}

#[tokio::test]
async fn the_records_of_a_peer_that_left_long_ago_are_not_verified() {
    let (node, _events, peer) = pair().await;
    node.set_keys(keys());
    let check = async |peer| {
        let bitmap = record(1, 1, 0..1).message.validators.to_vec();
        let verify = async { Ok::<_, RecordError>(()) };
        let verification = node.0.verifier.verify(peer, bitmap, verify).await;
        verification.result.map_err(|refusal| refusal.acceptance)
    };
    assert_eq!(check(peer.peer_id()).await, Ok(()));
    assert_eq!(
        check(PeerId::random()).await,
        Err(MessageAcceptance::Ignore)
    );
}

#[tokio::test]
async fn ihaves_and_three_iwants_of_a_message_cost_nothing() {
    let (node, mut events, peer) = pair().await;
    let wants =
        (0..1100u32).flat_map(|id| field(2, &field(1, &id.to_le_bytes().repeat(5)).repeat(3)));
    let offers = field(1, &field(2, &[7; 20])).repeat(1100);
    let control = field(3, &wants.chain(offers).collect::<Vec<_>>());
    peer.send_rpcs(
        &node,
        &[
            control,
            node.message(Topic::Report, &compress(b"marker").unwrap()),
        ],
    )
    .await;
    next_gossip(&mut events).await;
    assert!(
        node.0
            .peers
            .try_consume(peer.peer_id(), Quota::PeerScore, 1000)
            .is_ok()
    );
}

#[tokio::test]
async fn ignored_messages_cost_no_score_and_one_invalid_message_costs_the_mesh() {
    let (node, mut events, peer) = pair().await;
    let mut report = async |number: u8, acceptance| {
        peer.publish(Topic::Block, vec![number]);
        node.report_validation_result(next_gossip(&mut events).await.1, acceptance);
        node.score_of(&peer).await
    };
    for number in 0..100 {
        let acceptance = if number % 2 == 0 {
            MessageAcceptance::Ignore
        } else {
            MessageAcceptance::Suspect
        };
        assert_eq!(report(number, acceptance).await, 0.0);
    }
    // 0.5 * 40 / 8.8115 for a first delivery, and then 107.5 less.
    assert!((report(100, MessageAcceptance::Accept).await - 2.2698).abs() < 1e-3);
    assert!((report(101, MessageAcceptance::Reject).await + 105.2302).abs() < 1e-3);
    until("the pruning", async || !node.meshes_with(&peer).await).await;
    assert!(!node.is_banned(peer.peer_id()));
}

#[tokio::test]
async fn an_unknown_peer_that_breaks_gossipsubs_rules_is_graylisted() {
    let (node, mut events, unknown) = pair().await;
    let (honest, _) = start(&node.0.globals.testnet);
    honest.join(&node).await;
    unknown.send_rpcs(&node, &node.early_grafts(20)).await;
    // -14.971 * (40 - 6)^2
    until("the graylist", async || {
        (node.score_of(&unknown).await + 17_306.5).abs() < 0.1
    })
    .await;

    unknown
        .send_rpcs(
            &node,
            &[node.message(Topic::Block, &compress(b"dropped").unwrap())],
        )
        .await;
    honest.publish(Topic::Block, b"received".into());
    assert_eq!(next_gossip(&mut events).await.0, b"received");
}

/// An honest peer breaks them when it restarts, because it has forgotten its backoffs.
#[tokio::test]
async fn a_useful_peer_that_breaks_them_is_not_graylisted() {
    let (node, mut events, peer) = pair().await;
    peer.publish(Topic::Block, b"first".into());
    node.report_validation_result(next_gossip(&mut events).await.1, MessageAcceptance::Accept);
    peer.send_rpcs(&node, &node.early_grafts(20)).await;
    until("the floor", async || {
        (node.score_of(&peer).await + 2000.0).abs() < 0.1
    })
    .await;
    peer.send_rpcs(
        &node,
        &[node.message(Topic::Block, &compress(b"second").unwrap())],
    )
    .await;
    assert_eq!(next_gossip(&mut events).await.0, b"second");
}

/// All are on 127.0.0.1, slots take a second, and every topic but one is quiet.
#[tokio::test]
async fn silent_mesh_peers_are_penalized_only_on_a_topic_with_many_subscribers() {
    let testnet = testnet(1000);
    let clock = testnet.clock();
    let (node, mut events) = start(&testnet);
    let peers: Vec<_> = (0..24).map(|_| start(&testnet).0).collect();
    let (relay, silent) = peers.split_first().unwrap();
    futures::future::join_all(peers[..23].iter().map(|peer| peer.join(&node))).await;
    let mut lowest_after_a_block = async || {
        let slot = clock.now().saturating_add(1);
        clock.sleep_until(slot, 0).await;
        relay.publish(Topic::Block, slot.0.to_le_bytes().into());
        node.report_validation_result(next_gossip(&mut events).await.1, MessageAcceptance::Accept);
        assert!(node.score_of(relay).await > 0.0);
        let scores =
            futures::future::join_all(silent[..22].iter().map(|peer| node.score_of(peer))).await;
        scores.into_iter().fold(0.0, f64::min)
    };
    // Time in the mesh is counted after an epoch.
    let end = Slot(clock.now().0 + 11);
    while clock.now() < end {
        assert_eq!(lowest_after_a_block().await, 0.0);
    }
    peers[23].join(&node).await;
    until("a penalty", async || {
        let lowest = lowest_after_a_block().await;
        assert!(lowest >= -215.001, "{lowest}");
        lowest < 0.0
    })
    .await;
}

#[tokio::test]
async fn each_refusal_is_logged_with_its_peer_and_reason_and_only_a_ban_above_debug() {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let log = LogText::default();
    let (node, mut events) = start_with_log(&testnet, &log.logger());
    let (peer, _) = start(&testnet);
    peer.join(&node).await;
    let name = format!("peer: {}", peer.peer_id());
    let logged = async |line, reason| log.wait_for_line_with(&[line, &name, reason]).await;

    node.0
        .peers
        .try_consume(peer.peer_id(), Quota::Blocks, 256)
        .unwrap();
    let rpcs = [Topic::Block, Topic::Record, Topic::Report]
        .map(|topic| node.message(topic, &compress(b"junk").unwrap()));
    peer.send_rpcs(&node, &rpcs).await;
    logged(
        "DEBG Dropped a gossip message",
        "over its rate limit for Blocks",
    )
    .await;
    logged("DEBG Refused a gossip message", "malformed message").await;
    let (_, id) = next_gossip(&mut events).await;
    node.refuse_message(id, MessageAcceptance::Ignore, "it is late");
    logged("DEBG Refused a gossip message", "reason: it is late").await;

    let ping = Method::Ping.protocol();
    _ = peer
        .0
        .swarm
        .request(node.peer_id(), None, ping, &[0; 9000], 1024)
        .await;
    logged("DEBG Refused a request", "the message is too long").await;
    assert!(!log.has_line_with(&["INFO", &name]));

    for _ in 0..5 {
        node.penalize_for(peer.peer_id(), "its block is invalid");
    }
    logged("INFO Banned a peer", "reason: its block is invalid").await;
    until("a refused connection", async || {
        peer.connect(node.peer_id(), node.address());
        log.has_line_with(&[
            "DEBG Refused a connection",
            &name,
            "127.0.0.1",
            "the peer is banned",
        ])
    })
    .await;
}

#[tokio::test]
async fn libp2ps_own_events_are_logged_only_on_request() {
    let testnet = testnet(ENDLESS_SLOT_MS);
    let log = LogText::default();
    let (node, _events) = start_with_log(&testnet, &log.logger());
    start(&testnet).0.join(&node).await;
    assert!(!log.has_line_with(&["target: libp2p"]));

    environment::log_libraries(&log.logger(), "libp2p_swarm=debug".parse().unwrap()).unwrap();
    let (peer, _) = start(&testnet);
    peer.join(&node).await;
    log.wait_for_line_with(&["target: libp2p_swarm", &peer.peer_id().to_string()])
        .await;
    assert!(!log.has_line_with(&["target: libp2p_gossipsub"]));
}
