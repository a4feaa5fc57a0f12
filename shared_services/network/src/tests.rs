//! Peers on loopback, some of which write their own gossipsub packets.

use std::time::{Duration, Instant};

use environment::{SlotClock, Testnet};
use libp2p::StreamProtocol;
use libp2p::gossipsub::{MessageId, TopicHash};
use tokio::sync::{mpsc, oneshot};
use types::{BeaconState, Config, Minimal, PresetName, Slot};

use crate::codec::compress;
use crate::directory::tests::{directory, identity, keys, record};
use crate::gossip::Gossip;
use crate::quota::Quota;
use crate::swarm::Command;
use crate::*;

/// So long that no quota comes back and no score decays during a test.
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

fn start(testnet: &Testnet) -> (Network, mpsc::Receiver<Event>) {
    let options = Options {
        role: Role::BeaconNode,
        identity: Identity::from_secret(&rand::random()).unwrap(),
        address: ([127, 0, 0, 1], 0).into(),
        boot_nodes: Vec::new(),
        discovery: None,
    };
    Network::start(
        options,
        testnet,
        &slog::Logger::root(slog::Discard, slog::o!()),
    )
    .unwrap()
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds().await {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn next_gossip(events: &mut mpsc::Receiver<Event>) -> (Vec<u8>, Ticket) {
    loop {
        let event = tokio::time::timeout(Duration::from_secs(60), events.recv())
            .await
            .unwrap();
        if let Some(Event::Gossip { bytes, ticket, .. }) = event {
            return (bytes, ticket);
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
        look: impl FnOnce(&Gossip) -> R + Send + 'static,
    ) -> R {
        let (reply, seen) = oneshot::channel();
        self.send(Command::Inspect(Box::new(|gossip| {
            _ = reply.send(look(gossip))
        })));
        seen.await.unwrap()
    }

    fn name_of(&self, topic: Topic) -> TopicHash {
        topic.on(&self.0.testnet, self.epoch()).hash()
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

    /// Dials, and waits until each has heard the other's subscriptions.
    async fn join(&self, other: &Self) {
        self.connect(other.peer_id(), other.address());
        for (one, peer) in [(self, other.peer_id()), (other, self.peer_id())] {
            let knows = move |gossip: &Gossip| {
                gossip
                    .all_peers()
                    .any(|it| *it.0 == peer && !it.1.is_empty())
            };
            until("subscriptions", async || one.inspect(knows).await).await;
        }
    }

    /// These take the place of the sender's own gossip stream.
    async fn send_packets(&self, to: &Self, packets: &[Vec<u8>]) {
        let protocol = StreamProtocol::new("/meshsub/1.1.0");
        let bytes: Vec<_> = packets
            .iter()
            .flat_map(|packet| with_length(packet))
            .collect();
        _ = self.exchange(to.peer_id(), None, protocol, &bytes, 0).await;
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

    /// Leaves the mesh, and asks to come back at once, this many times. Each counts as two offences.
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
    let [flooder, other] = [(); 2].map(|()| PeerId::random());
    let emit = |peer, topic| {
        let ticket = Ticket {
            id: MessageId::new(&[]),
            topic,
            peer,
            _lease: None,
        };
        node.emit(
            peer,
            Event::Gossip {
                topic,
                bytes: Vec::new(),
                ticket,
            },
            None,
        )
    };
    (0..20_000).for_each(|_| emit(flooder, Topic::Report));
    emit(other, Topic::Block);
    assert_eq!(next_gossip(&mut events).await.1.peer, flooder);
    assert_eq!(next_gossip(&mut events).await.1.peer, other);

    (0..5).for_each(|_| node.penalize(flooder));
    (0..100).for_each(|_| emit(other, Topic::Report));
    let mut senders = Vec::new();
    while senders.iter().filter(|peer| **peer == other).count() < 100 {
        senders.push(next_gossip(&mut events).await.1.peer);
    }
    assert!(
        senders.len() <= 100 + events::HANDED_OVER,
        "{}",
        senders.len()
    );
}

#[tokio::test]
async fn a_peer_past_its_quota_cannot_make_the_node_miss_a_block() {
    let (node, mut events, spent) = pair().await;
    let (honest, _) = start(&node.0.testnet);
    honest.join(&node).await;
    assert!(node.spend(spent.peer_id(), Quota::Blocks, 256));

    let block = node.message(Topic::Block, &compress(b"block").unwrap());
    let marker = node.message(Topic::Report, &compress(b"marker").unwrap());
    spent.send_packets(&node, &[block, marker]).await;
    assert_eq!(next_gossip(&mut events).await.0, b"marker");
    honest.publish(Topic::Block, b"block".into());
    let (bytes, ticket) = next_gossip(&mut events).await;
    assert_eq!(
        (bytes.as_slice(), ticket.peer),
        (&b"block"[..], honest.peer_id())
    );
}

#[tokio::test]
async fn repeated_and_undecodable_gossip_and_repeated_wants_end_in_a_ban() {
    let message = |topic, data: Vec<u8>| move |node: &Network| node.message(topic, &data);
    let ban = async |packet: &dyn Fn(&Network) -> Vec<u8>, count| {
        let (node, _events, peer) = pair().await;
        peer.send_packets(&node, &vec![packet(&node); count]).await;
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
    node.0.directory.send_replace(
        directory(&[record(1, 1, 0..1), record(2, 1, 1..30)])
            .unwrap()
            .into(),
    );
    let messages = |number| {
        let peer = identity(number).peer_id();
        (0..2000)
            .take_while(|_| node.may_send_tree_message(peer))
            .count()
    };
    assert_eq!([1, 2, 3].map(messages), [85, 1024, 0]);
}

#[tokio::test]
async fn a_peer_gets_sixteen_answers_with_records_and_eight_more_each_second() {
    let (node, _events, peer) = pair().await;
    node.0
        .directory
        .send_replace(directory(&[record(1, 1, 0..1)]).unwrap().into());
    let started = Instant::now();
    let mut answers = 0;
    for _ in 0..100 {
        let answer = peer
            .exchange(
                node.peer_id(),
                None,
                node.0.records_protocol.clone(),
                &[0; 32],
                1024,
            )
            .await;
        answers += u32::from(answer.is_ok_and(|answer| !answer.is_empty()));
    }
    // The peer's own comparisons draw on the same quota.
    let most = 16.0 + 8.0 * started.elapsed().as_secs_f64();
    assert!((12.0..=most).contains(&f64::from(answers)), "{answers}");
}

#[tokio::test]
async fn the_claims_of_a_peer_that_is_long_gone_are_not_checked() {
    let (node, _events, peer) = pair().await;
    node.set_keys(keys());
    let check = async |peer| {
        let bitmap = record(1, 1, 0..1).message.validators.to_vec();
        node.check_claim(peer, bitmap, async { Verdict::Accept })
            .await
            .verdict
    };
    assert_eq!(check(peer.peer_id()).await, Verdict::Accept);
    assert_eq!(check(PeerId::random()).await, Verdict::Ignore);
}

#[tokio::test]
async fn offers_and_three_wants_of_a_message_cost_nothing() {
    let (node, mut events, peer) = pair().await;
    let wants =
        (0..1100u32).flat_map(|id| field(2, &field(1, &id.to_le_bytes().repeat(5)).repeat(3)));
    let offers = field(1, &field(2, &[7; 20])).repeat(1100);
    let control = field(3, &wants.chain(offers).collect::<Vec<_>>());
    peer.send_packets(
        &node,
        &[
            control,
            node.message(Topic::Report, &compress(b"marker").unwrap()),
        ],
    )
    .await;
    next_gossip(&mut events).await;
    assert!(node.spend(peer.peer_id(), Quota::Patience, 1000));
}

#[tokio::test]
async fn ignored_messages_cost_no_score_and_one_invalid_message_costs_the_mesh() {
    let (node, mut events, peer) = pair().await;
    let mut judge = async |number: u8, verdict| {
        peer.publish(Topic::Block, vec![number]);
        node.judge(next_gossip(&mut events).await.1, verdict);
        node.score_of(&peer).await
    };
    for number in 0..100 {
        let verdict = if number % 2 == 0 {
            Verdict::Ignore
        } else {
            Verdict::Suspect
        };
        assert_eq!(judge(number, verdict).await, 0.0);
    }
    // 0.5 * 40 / 8.8115 for a first delivery, and then 107.5 less.
    assert!((judge(100, Verdict::Accept).await - 2.2698).abs() < 1e-3);
    assert!((judge(101, Verdict::Reject).await + 105.2302).abs() < 1e-3);
    until("the pruning", async || !node.meshes_with(&peer).await).await;
    assert!(!node.is_banned(peer.peer_id()));
}

#[tokio::test]
async fn a_stranger_that_breaks_gossipsubs_rules_is_graylisted() {
    let (node, mut events, stranger) = pair().await;
    let (honest, _) = start(&node.0.testnet);
    honest.join(&node).await;
    stranger.send_packets(&node, &node.early_grafts(20)).await;
    // -14.971 * (40 - 6)^2
    until("the graylist", async || {
        (node.score_of(&stranger).await + 17_306.5).abs() < 0.1
    })
    .await;

    stranger
        .send_packets(
            &node,
            &[node.message(Topic::Block, &compress(b"unheard").unwrap())],
        )
        .await;
    honest.publish(Topic::Block, b"heard".into());
    assert_eq!(next_gossip(&mut events).await.0, b"heard");
}

/// As does a peer that restarts, and has forgotten on which topics it was asked to wait.
#[tokio::test]
async fn a_useful_peer_that_breaks_them_is_still_heard() {
    let (node, mut events, peer) = pair().await;
    peer.publish(Topic::Block, b"first".into());
    node.judge(next_gossip(&mut events).await.1, Verdict::Accept);
    peer.send_packets(&node, &node.early_grafts(20)).await;
    until("the floor", async || {
        (node.score_of(&peer).await + 2000.0).abs() < 0.1
    })
    .await;
    peer.send_packets(
        &node,
        &[node.message(Topic::Block, &compress(b"second").unwrap())],
    )
    .await;
    assert_eq!(next_gossip(&mut events).await.0, b"second");
}

/// All are on 127.0.0.1, slots take a second, and every topic but one is quiet.
#[tokio::test]
async fn silent_peers_lose_their_places_in_a_crowd_and_nowhere_else() {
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
        node.judge(next_gossip(&mut events).await.1, Verdict::Accept);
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
