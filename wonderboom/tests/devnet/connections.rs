//! Who talks to whom, as the kernel sees it.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use network::{BootNode, Event, MessageAcceptance, Role, SignedReport, Topic};
use ssz::Decode;

use crate::harness::*;
use crate::peer::join;

const OPERATORS: usize = 4;

#[derive(Debug, Clone, Copy)]
struct Socket {
    local: SocketAddr,
    /// `None` if it is listening.
    remote: Option<SocketAddr>,
}

fn sockets_of(pid: u64) -> Vec<Socket> {
    let links = fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let inodes: BTreeSet<_> = links
        .filter_map(|link| Some(link.to_str()?.strip_prefix("socket:[")?.replace(']', "")))
        .collect();
    let rows = |table: &str| {
        let text = fs::read_to_string(format!("/proc/{pid}/net/{table}")).unwrap_or_default();
        let rows = text
            .lines()
            .map(|row| row.split_whitespace().map(String::from).collect::<Vec<_>>());
        rows.filter(|row| inodes.contains(&row[9]))
            .collect::<Vec<_>>()
    };
    assert!(
        ["tcp6", "udp6"]
            .into_iter()
            .all(|table| rows(table).is_empty()),
        "process {pid} has sockets that this test cannot see"
    );
    let address = |text: &str| {
        let (ip, port) = text.split_once(':').unwrap();
        SocketAddr::from((
            u32::from_str_radix(ip, 16).unwrap().to_ne_bytes(),
            u16::from_str_radix(port, 16).unwrap(),
        ))
    };
    [rows("tcp"), rows("udp")]
        .concat()
        .iter()
        .map(|row| Socket {
            local: address(&row[1]),
            remote: Some(address(&row[2])).filter(|remote| remote.port() != 0),
        })
        .collect()
}

fn address(devnet: &Devnet, operator: usize, field: &str) -> SocketAddr {
    devnet
        .text(operator, field)
        .trim_start_matches("http://")
        .parse()
        .unwrap()
}

/// The other end of each connection over which a gateway has received tree messages.
fn tree_senders(devnet: &Devnet, operator: usize) -> Vec<SocketAddr> {
    let url = format!(
        "{}/wonderboom/v1/gateway/status",
        devnet.text(operator, "gateway_api")
    );
    assert_eq!(answer(client().get(&url)).0, 401);
    assert_eq!(
        answer(
            client()
                .get(&url)
                .bearer_auth(format!("0x{}", "0".repeat(64)))
        )
        .0,
        403
    );
    let status = devnet.gateway_status(operator);
    let links = status["links"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|link| number(&link["tree_messages_received"]) > 0);
    links
        .map(|link| link["remote"].as_str().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn tree_traffic_runs_between_gateway_addresses_only() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), SMALL);
    devnet.until(10, |line| line.slot > 2 && line.participation == 1.0);
    let gateways = devnet.addresses("gateway");
    let nodes = devnet.addresses("beacon_p2p");
    let ips: BTreeSet<_> = gateways
        .iter()
        .chain(&nodes)
        .map(SocketAddr::ip)
        .chain([Ipv4Addr::LOCALHOST.into()])
        .collect();
    assert_eq!(
        ips.len(),
        2 * OPERATORS + 1,
        "every gateway and beacon node has an address of its own"
    );
    let gateway_sockets: Vec<_> = (0..OPERATORS)
        .map(|operator| sockets_of(devnet.pid(operator, "gateway")))
        .collect();

    for me in 0..OPERATORS {
        // Apart from the operator's own two APIs, each process stays on its own address.
        let private = [
            address(&devnet, me, "beacon_api"),
            address(&devnet, me, "gateway_api"),
        ];
        let is_public = |socket: &Socket| {
            !private.contains(&socket.local)
                && !socket.remote.is_some_and(|to| private.contains(&to))
        };
        let public_ips = |role| {
            sockets_of(devnet.pid(me, role))
                .into_iter()
                .filter(is_public)
                .map(|it| it.local.ip())
                .collect::<BTreeSet<IpAddr>>()
        };
        assert_eq!(public_ips("gateway"), [gateways[me].ip()].into());
        assert_eq!(public_ips("beacon_node"), [nodes[me].ip()].into());
        assert_eq!(public_ips("validator_client"), [].into());

        // The far end of every link with tree traffic is a socket of another gateway's process.
        let owner = |sender: SocketAddr| {
            let is_link = |socket: &Socket| {
                socket.local == sender
                    && socket.remote.is_some_and(|to| to.ip() == gateways[me].ip())
            };
            gateway_sockets
                .iter()
                .position(|sockets| sockets.iter().any(is_link))
                .expect("a tree message came from no gateway")
        };
        let senders: BTreeSet<_> = tree_senders(&devnet, me).into_iter().map(owner).collect();
        assert_eq!(
            senders,
            (0..OPERATORS).filter(|other| *other != me).collect()
        );

        // The launcher told nobody where another gateway is.
        let argv = devnet.operators()[me]["processes"].to_string();
        assert!(
            (0..OPERATORS)
                .all(|other| other == me || !argv.contains(&gateways[other].ip().to_string()))
        );
    }
    devnet.interrupt();
}

#[test]
fn no_published_number_tells_operators_or_their_restarts_apart() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 2"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (observer, _events) = runtime.block_on(async {
        join(
            &devnet.testnet(),
            Role::Gateway,
            [127, 0, 67, 1],
            0,
            &devnet.addresses("beacon_p2p"),
        )
    });
    let numbers = |devnet: &Devnet| {
        let of_node = |operator| {
            let identity = wait_for("the node", || devnet.get(operator, "/eth/v1/node/identity"));
            let Ok(BootNode::Record(record)) = identity["enr"].as_str().unwrap().parse() else {
                panic!("{identity}")
            };
            (record.seq(), identity["metadata"].clone())
        };
        let of_gateways = wait_for("both records", || {
            <[u64; 2]>::try_from(Vec::from_iter(
                observer.directory().gateways().map(|it| it.sequence()),
            ))
            .ok()
        });
        ([0, 1].map(of_node), of_gateways)
    };
    let before = numbers(&devnet);
    assert_eq!(before.0[0], before.0[1]);
    assert_eq!((before.0[0].0, before.1), (1 << 44, [1; 2]));

    ROLES.into_iter().for_each(|role| devnet.kill(1, role));
    let restarted = ROLES.map(|role| devnet.restart(1, role));
    let restarted_in = devnet.now();
    devnet.until(40, |line| {
        line.slot > restarted_in + 1 && line.participation == 1.0
    });
    assert_eq!(numbers(&devnet), before);
    drop(restarted);
    devnet.interrupt();
}

/// What an outside peer of all the beacon nodes receives on gossip, by slot: `true` for a block, `false` for anything else.
fn observe_gossip(devnet: &Devnet, received: std::sync::mpsc::Sender<(u64, bool)>) {
    let (network, mut events) = join(
        &devnet.testnet(),
        Role::BeaconNode,
        [127, 0, 0, 1],
        0,
        &devnet.addresses("beacon_p2p"),
    );
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            let Event::Gossip {
                topic,
                bytes,
                ticket: id,
            } = event
            else {
                continue;
            };
            let slot = match topic {
                Topic::Block => {
                    types::SignedBeaconBlock::<types::Minimal>::from_ssz_bytes(&bytes)
                        .unwrap()
                        .message
                        .slot
                }
                Topic::SyncBundle => {
                    types::SyncBundle::<types::Minimal>::from_ssz_bytes(&bytes)
                        .unwrap()
                        .slot
                }
                _ => SignedReport::from_ssz_bytes(&bytes).unwrap().report.slot,
            };
            network.report_validation_result(id, MessageAcceptance::Ignore);
            _ = received.send((slot.0, topic == Topic::Block));
        }
    });
}

#[test]
fn without_gateways_the_beacon_nodes_send_blocks_and_no_vote() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(dir.path(), SMALL);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (sender, received) = std::sync::mpsc::channel();
    runtime.block_on(async { observe_gossip(&devnet, sender) });
    wait_for("a relayed report", || {
        received.try_iter().find(|(_, is_block)| !is_block)
    });

    (0..OPERATORS).for_each(|operator| devnet.kill(operator, "gateway"));
    let last_with_gateways = devnet.now();
    devnet.until(60, |line| line.slot > last_with_gateways);
    for _ in 0..4 {
        let line = devnet.next_line().unwrap();
        assert!(
            line.block_root.is_some() && line.participation == 0.0 && line.vote_bytes == 0,
            "{line:?}"
        );
    }
    let later: Vec<_> = received
        .try_iter()
        .filter(|(slot, _)| *slot > last_with_gateways)
        .collect();
    assert!(
        later.len() >= 3 && later.iter().all(|(_, is_block)| *is_block),
        "{later:?}"
    );
    devnet.interrupt();
}
