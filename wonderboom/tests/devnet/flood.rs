//! A gateway and a beacon node under attack, with a cap on their memory.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use network::{BlockRequest, Network, Role, Topic, TreeMessage};
use ssz::Encode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use types::*;

use crate::harness::*;
use crate::peer::*;

const MEMORY_CAP: usize = 256 << 20;

fn cap_memory(pid: u64) {
    run(Command::new("prlimit").args([format!("--pid={pid}"), format!("--data={MEMORY_CAP}")]));
}

async fn connect(from: [u8; 4], to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((from, 0).into()).unwrap();
    socket.connect(to).await.unwrap()
}

/// Opens 40 connections from one address and says nothing. Returns how many are closed at once.
async fn crowd(from: [u8; 4], to: SocketAddr) -> (usize, Vec<TcpStream>) {
    let mut streams = futures::future::join_all((0..40).map(|_| connect(from, to))).await;
    let closings = streams
        .iter_mut()
        .map(async |stream| stream.read_u8().await.is_err());
    let closed =
        futures::StreamExt::take(futures::stream::FuturesUnordered::from_iter(closings), 32);
    let closed =
        tokio::time::timeout(Duration::from_secs(5), futures::StreamExt::count(closed)).await;
    (closed.unwrap_or(0), streams)
}

#[test]
fn a_flooded_gateway_meets_its_deadlines_and_drops_the_senders() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    // With two operators, nothing is justified unless the victim's votes get through in time.
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 2 --offline 1/32",
    );
    cap_memory(devnet.pid(0, "gateway"));
    let holders = [[124, 252], [125, 253], [126, 254], [127, 255]];
    let insiders = Vec::from_iter(
        holders
            .iter()
            .zip(1..)
            .map(|(keys, host)| seated(&devnet, &runtime, [127, 0, 61, host], keys)),
    );
    let testnet = devnet.testnet();
    let (victim, address) = gateway_of(&insiders[0], &devnet, 0).unwrap();
    let outsiders: Vec<Network> = runtime.block_on(async {
        (1..=4)
            .map(|host| join(&testnet, Role::Gateway, [127, 0, 62, host], 0, &[address]).0)
            .collect()
    });
    let is_online = |line: &Line| line.participation == 248.0 / 256.0;
    let first = devnet.now() + 1;
    devnet.until(20, |line| line.slot >= first && is_online(line));

    let first = devnet.now() + 1;
    let mut idle = Vec::new();
    for (round, slot) in (first..first + 4).enumerate() {
        runtime.block_on(async {
            let (tree, data) = tree_and_vote(&devnet, slot).await;
            let insider = &insiders[round];
            let outsider = &outsiders[round];
            // False signatures for real places, over and over, in small messages and in ones of megabytes.
            let mut forged = bundles(&testnet, &tree, data, &holders[round]);
            forged
                .iter_mut()
                .for_each(|bundle| bundle.data.target.root = Root::repeat_byte(1));
            for copies in [1; 200].into_iter().chain([10_000; 4]) {
                let bundles = Vec::from_iter(forged.iter().cycle().take(copies).cloned());
                for sender in [insider, outsider] {
                    sender.send_tree_message(
                        victim,
                        address,
                        TreeMessage {
                            slot: Slot(slot),
                            bundles: bundles.clone(),
                            reports: Vec::new(),
                        },
                    );
                }
            }
            let (message, signature) = record(&testnet, outsider, &Vec::from_iter(0..256));
            for number in 0..300 {
                let unsigned = GatewayRecord {
                    sequence: message.sequence + number + 1,
                    ..message.clone()
                };
                outsider.publish(
                    Topic::Record,
                    outsider
                        .identity()
                        .endorse(unsigned, signature, testnet.record_domain())
                        .as_ssz_bytes(),
                );
                outsider.publish(
                    Topic::Report,
                    number
                        .to_le_bytes()
                        .repeat(if number % 100 == 0 { 1 << 20 } else { 8 }),
                );
            }
            let (closed, streams) = crowd([127, 0, 63, round as u8 + 1], address).await;
            assert_eq!(closed, 32, "an address gets eight connections");
            idle.extend(streams);
            _ = connect([127, 0, 64, 1], address)
                .await
                .write_all(&[0xff; 1 << 16])
                .await;
        });
    }
    let lines = Vec::from_iter(
        std::iter::from_fn(|| devnet.next_line())
            .skip_while(|line| line.slot <= first)
            .take(5),
    );
    let with_blocks = Vec::from_iter(lines.iter().filter(|line| line.block_root.is_some()));
    assert!(
        with_blocks.len() >= 2
            && with_blocks
                .iter()
                .all(|line| is_online(line) && line.justified_slot + 1 == line.slot),
        "{lines:#?}"
    );

    let log = devnet.log(0, "gateway");
    let links = devnet.gateway_status(0)["links"].to_string();
    for peer in insiders
        .iter()
        .chain(&outsiders)
        .map(|it| it.peer_id().to_string())
    {
        assert!(
            log.contains(&format!("Banned a peer, peer: {peer}")) && !links.contains(&peer),
            "{peer}: {log}"
        );
    }
    assert_eq!(
        log.matches("Banned a peer").count(),
        8,
        "no honest peer is banned"
    );
    println!(
        "the gateway's peak memory was {} KiB",
        memory_kib(devnet.pid(0, "gateway"), "VmHWM")
    );
    devnet.interrupt();
}

#[test]
fn a_flooded_beacon_node_refuses_what_is_past_its_limits() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 2",
    );
    cap_memory(devnet.pid(0, "beacon_node"));
    devnet.until(10, Line::is_whole);

    let url = format!("{}/eth/v2/beacon/blocks", devnet.text(0, "beacon_api"));
    assert_eq!(
        answer(client().post(url).body(vec![0; (32 << 20) + 1])).0,
        413
    );

    let address = devnet.addresses("beacon_p2p")[0];
    let (outsider, _events) = runtime.block_on(async {
        join(
            &devnet.testnet(),
            Role::BeaconNode,
            [127, 0, 65, 1],
            0,
            &[address],
        )
    });
    let victim = wait_for("a link", || runtime.block_on(outsider.peers()).pop());
    let is_served = || {
        let blocks = outsider.blocks(
            victim,
            BlockRequest::Range {
                start: Slot(1),
                count: 128,
            },
        );
        runtime
            .block_on(blocks)
            .is_ok_and(|blocks| !blocks.is_empty())
    };
    assert!(is_served());
    // The quota is 4,096 blocks at once and 2,048 more in each second. Past it, a request waits.
    let started = std::time::Instant::now();
    assert!((0..64).all(|_| is_served()));
    assert!(started.elapsed().as_millis() >= 2000);
    assert_eq!(
        runtime.block_on(crowd([127, 0, 66, 1], address)).0,
        32,
        "an address gets eight connections"
    );

    let ban = format!("Banned a peer, peer: {}", outsider.peer_id());
    let mut junk = 0u64..;
    wait_for("the ban", || {
        outsider.publish(Topic::Block, junk.next()?.to_le_bytes().repeat(1 << 20));
        devnet.log(0, "beacon_node").contains(&ban).then_some(())
    });
    devnet.recovers_within(1);
    assert_eq!(
        devnet
            .log(0, "beacon_node")
            .matches("Banned a peer")
            .count(),
        1,
        "no honest peer is banned"
    );
    println!(
        "the node's peak memory was {} KiB",
        memory_kib(devnet.pid(0, "beacon_node"), "VmHWM")
    );
    devnet.interrupt();
}
