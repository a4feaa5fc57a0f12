//! Operators on separate hosts, started by the commands in `docs/hosts.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;
use std::{fs, thread};

use environment::Testnet;
use network::{Event, MessageAcceptance, Role};
use serde_json::Value;
use tempfile::TempDir;
use types::Slot;

use crate::harness::*;
use crate::wire::*;

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/hosts.md");

pub(crate) struct Sites {
    _processes: Vec<Running>,
    pub(crate) wire: Wire,
    pub(crate) testnet: Testnet,
    dir: TempDir,
}

impl Sites {
    /// The first `operators` sites each run an equal share of the validators. They share the beacon nodes of the first `nodes`.
    pub(crate) fn start(
        wire: Wire,
        (operators, nodes): (u8, u8),
        boot_sites: &[u8],
        validators: u64,
        flags: &str,
    ) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let manual = fs::read_to_string(MANUAL).unwrap().replace("\\\n", "");
        run(&mut wonderboom_in(
            dir.path(),
            &format!(
                "genesis --testnet-dir net --preset minimal --validators {validators} {flags}"
            ),
        ));
        let mut processes = Vec::new();
        let share = validators / u64::from(operators);
        for site in 0..operators {
            let home = dir.path().join(site.to_string());
            fs::create_dir(&home).unwrap();
            std::os::unix::fs::symlink("../net", home.join("net")).unwrap();
            let variables = [
                ("NODE", text(public(site, NODE))),
                ("GATEWAY", text(public(site, GATEWAY))),
                ("NODE_PRIVATE", text(private(site % nodes, NODE))),
                ("GATEWAY_PRIVATE", text(private(site, GATEWAY))),
                (
                    "BOOT_NODES",
                    Vec::from_iter(
                        boot_sites
                            .iter()
                            .map(|site| text(public(*site, NODE)) + ":9000"),
                    )
                    .join(","),
                ),
                (
                    "KEYS",
                    format!("{:?}", u64::from(site) * share..u64::from(site + 1) * share),
                ),
            ];
            for (process, host) in [("gw ", GATEWAY), ("bn ", NODE), ("vc ", NODE)] {
                if process == "bn " && site >= nodes {
                    continue;
                }
                let line = manual
                    .lines()
                    .find_map(|line| {
                        line.strip_prefix("wonderboom ")
                            .filter(|rest| rest.starts_with(process))
                    })
                    .unwrap();
                let mut command = Command::new("sh");
                command
                    .args(["-c", &format!("exec \"$0\" {line}"), BINARY])
                    .envs(variables.clone())
                    .current_dir(&home);
                processes.push(wire.host(site, host).enter(|| spawn(&mut command)));
            }
        }
        Self {
            _processes: processes,
            wire,
            testnet: Testnet::open(&dir.path().join("net")).unwrap(),
            dir,
        }
    }

    fn api(site: u8, path: &str) -> String {
        format!("http://{}:5052{path}", text(private(site, NODE)))
    }

    pub(crate) fn get(&self, site: u8, path: &str) -> Value {
        self.wire
            .host(site, NODE)
            .enter(|| wait_for(path, || fetch(&Self::api(site, path))))
    }

    fn token(&self, site: u8) -> String {
        fs::read_to_string(self.dir.path().join(format!("{site}/gw/api-token.txt")))
            .unwrap()
            .trim()
            .into()
    }

    pub(crate) fn gateway_status(&self, site: u8) -> Value {
        let url = format!(
            "http://{}:5072/wonderboom/v1/gateway/status",
            text(private(site, GATEWAY))
        );
        self.wire
            .host(site, NODE)
            .enter(|| answer(client().get(url).bearer_auth(self.token(site))).1["data"].take())
    }

    /// Waits until the next slot's block has had time to arrive, and gives that slot and each site's finalized checkpoint.
    pub(crate) fn next_slot(&self, sites: u8) -> (u64, Vec<(u64, Value)>) {
        let clock = self.testnet.clock();
        let slot = clock.now().saturating_add(1);
        thread::sleep(clock.until(slot, clock.preparation_ms()));
        let finalized =
            (0..sites).map(|site| self.get(site, "/wonderboom/v1/finality")["finalized"].take());
        (
            slot.0,
            finalized.map(|it| (number(&it["slot"]), it)).collect(),
        )
    }

    /// The slots until all the sites agree on a finalized checkpoint from now or later.
    pub(crate) fn slots_to_finalize(&self, sites: u8, limit: u64) -> u64 {
        let since = self.testnet.clock().now().0.max(1);
        loop {
            let (slot, finalized) = self.next_slot(sites);
            assert!(slot <= since + limit, "slot {slot}: {finalized:?}");
            if finalized[0].0 >= since && finalized.iter().all(|it| *it == finalized[0]) {
                return slot - since;
            }
        }
    }
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn as_root_finality_holds_on_slow_lossy_links_and_returns_after_partitions() {
    partition(4, 3);
}

pub(crate) fn partition(calm_slots: usize, cut_slots: usize) {
    let _turn = take_turn();
    let wire = Wire::new(4, 0.01);
    wire.conditions().capture = Some(Vec::new());
    let sites = Sites::start(
        wire,
        (4, 4),
        &[0, 1],
        256,
        "--slot-seconds 4 --genesis-delay 6",
    );
    sites.slots_to_finalize(4, 10);
    for (slot, finalized) in (0..calm_slots).map(|_| sites.next_slot(4)) {
        assert!(
            finalized.iter().all(|it| it.0 + 2 == slot),
            "slot {slot}: {finalized:?}"
        );
    }
    check_capture(&sites);

    let cuts: [(usize, Cut); 2] = [
        (0, |from, to| (from[2] < 2) != (to[2] < 2)),
        (3, |from, to| (from[2] < 3) != (to[2] < 3)),
    ];
    for (finalizing, is_blocked) in cuts {
        let cut_in = sites.testnet.clock().now().0;
        sites.wire.conditions().is_blocked = is_blocked;
        // The larger side needs two blocks in a row, and a quarter of the proposers are not on it.
        for waited in 1.. {
            let (slot, finalized) = sites.next_slot(4);
            assert!(
                finalized[finalizing..].iter().all(|it| it.0 <= cut_in) && waited < cut_slots + 30,
                "slot {slot}: {finalized:?}"
            );
            if waited >= cut_slots && finalized[..finalizing].iter().all(|it| it.0 > cut_in) {
                break;
            }
        }
        let (_, before) = sites.next_slot(4);
        sites.wire.conditions().is_blocked = |_, _| false;
        println!(
            "with {finalizing} of 4 sites finalizing, all had finalized anew {} slots after the heal",
            sites.slots_to_finalize(4, 8)
        );
        for (site, (_, checkpoint)) in
            (0..4).flat_map(|site| before.iter().map(move |it| (site, it)))
        {
            assert_eq!(
                sites.get(
                    site,
                    &format!(
                        "/eth/v1/beacon/headers/{}",
                        checkpoint["root"].as_str().unwrap()
                    )
                )["canonical"],
                true
            );
        }
    }
    assert!(
        sites
            .get(0, "/eth/v1/beacon/states/head/validators")
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["validator"]["slashed"] == false)
    );
}

/// The public network shows no private link, no key, and no gateway that favours its own node.
fn check_capture(sites: &Sites) {
    let (capture, flows) = {
        let mut conditions = sites.wire.conditions();
        (conditions.capture.take().unwrap(), conditions.flows.clone())
    };
    let shows = |needle: &[u8]| capture.windows(needle.len()).any(|window| window == needle);
    assert!(
        shows(b"/noise")
            && !shows(b"HTTP/1")
            && !shows(b"/eth2/")
            && !shows(sites.token(0).as_bytes())
    );
    assert!(!shows(
        &bls::SecretKey::interop(0).public_key().to_bytes().0
    ));
    assert!(
        flows
            .keys()
            .all(|(from, _)| *from == public(from[2], from[3])),
        "{flows:?}"
    );
    for gateway in 0..4 {
        assert!(
            (0..4).all(|node| flows.contains_key(&(public(gateway, GATEWAY), public(node, NODE)))),
            "{flows:?}"
        );
    }
}

/// The observer is the only peer of either process, and relays nothing, so whatever it receives is the sender's own.
#[test]
#[ignore = "needs root, for network namespaces"]
fn as_root_only_blocks_come_from_a_beacon_nodes_address() {
    let _turn = take_turn();
    let wire = Wire::new(2, 0.0);
    wire.conditions().is_blocked = |from, to| from[2] == to[2];
    let sites = Sites::start(
        wire,
        (1, 1),
        &[1],
        256,
        "--slot-seconds 1 --genesis-delay 1",
    );
    let (sender, received) = std::sync::mpsc::channel();
    let (_runtime, observer) = sites.wire.host(1, NODE).enter(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (network, mut events) = runtime.block_on(async {
            crate::peer::join(&sites.testnet, Role::BeaconNode, public(1, NODE), 9000, &[])
        });
        let observer = network.clone();
        runtime.spawn(async move {
            while let Some(event) = events.recv().await {
                let Event::Gossip {
                    topic, ticket: id, ..
                } = event
                else {
                    continue;
                };
                let link = network
                    .links()
                    .await
                    .into_iter()
                    .find(|link| link.peer == id.peer);
                _ = link.map(|link| sender.send((link.remote.ip().to_string(), topic.to_string())));
                network.report_validation_result(id, MessageAcceptance::Ignore);
            }
        });
        (runtime, observer)
    });
    let mut topics = BTreeMap::<String, BTreeSet<String>>::new();
    let mut await_topic = |topic: &str| {
        wait_for(topic, || {
            received.try_iter().find(|(from, it)| {
                (
                    topics.entry(from.clone()).or_default().insert(it.clone()),
                    it == topic,
                )
                    .1
            })
        });
    };
    ["vote_report", "sync_bundle", "beacon_block"]
        .into_iter()
        .for_each(&mut await_topic);
    for operation in [
        crate::signing::exit(&sites.testnet, 5),
        crate::signing::vote_slashing(&sites.testnet, 6, Slot(1)),
    ] {
        let (status, error) = sites.wire.host(0, NODE).enter(|| {
            answer(
                client()
                    .post(Sites::api(0, operation.route))
                    .json(&operation.body),
            )
        });
        assert_eq!(status, 200, "{error}");
        await_topic(operation.event);
    }
    ["beacon_block"; 3].into_iter().for_each(&mut await_topic);

    let node = text(public(0, NODE));
    let gateway = text(public(0, GATEWAY));
    assert_eq!(Vec::from_iter(&topics[&node]), ["beacon_block"]);
    assert_eq!(
        Vec::from_iter(&topics[&gateway]),
        [
            "sync_bundle",
            "voluntary_exit",
            "vote_report",
            "vote_slashing"
        ]
    );
    assert_eq!(
        Vec::from_iter(
            observer
                .directory()
                .gateways()
                .map(|it| it.address.ip().to_string())
        ),
        [gateway]
    );
}
