//! Nodes go on while peers, validators, proposers and seats try to hold them up.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use network::{Role, Topic};
use ssz::{Decode, Encode};
use tokio::runtime::Runtime;
use types::*;

use crate::attackers::*;
use crate::harness::*;
use crate::peer::join;

fn block_at<P: Preset>(devnet: &Devnet, slot: u64) -> SignedBeaconBlock<P> {
    wait_for("the block", || {
        devnet.get(0, &format!("/eth/v1/beacon/headers/{slot}"))
    });
    SignedBeaconBlock::from_ssz_bytes(&devnet.ssz(&format!("/eth/v2/beacon/blocks/{slot}")))
        .unwrap()
}

fn proposers<P: Preset>(devnet: &Devnet, slots: std::ops::Range<u64>) -> Vec<u64> {
    let proposer = |slot: u64| {
        let duties = devnet.get(
            0,
            &format!(
                "/eth/v1/validator/duties/proposer/{}",
                slot / P::SLOTS_PER_EPOCH
            ),
        );
        number(&duties.unwrap()[(slot % P::SLOTS_PER_EPOCH) as usize]["validator_index"])
    };
    slots.map(proposer).collect()
}

/// Runs every stalling attack against all nodes at once, for `slots` slots, on a devnet with these flags.
pub(crate) fn withstand_all<P: Preset>(flags: &str, validators: u64, slots: u64) {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = Runtime::new().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        &format!("{flags} --byzantine 1/3 --attack forged-reports"),
    );
    let testnet = devnet.testnet();
    let nodes = devnet.addresses("beacon_p2p");
    let clock = testnet.clock();
    devnet.until(10, Line::is_healthy);

    let first = devnet.now() + 1;
    // A slashed validator cannot propose, and a missed block delays finality whatever the nodes do.
    let due = proposers::<P>(&devnet, first..first + slots + 2);
    let mut idle = (0..validators)
        .rev()
        .filter(|validator| !due.contains(validator));
    let impostor = idle.next().unwrap();
    let recorder = idle.next().unwrap();
    let requests = Count::default();
    let records = Count::default();
    runtime.spawn(flood_orphans::<P>(
        testnet.clone(),
        [127, 0, 71, 1],
        nodes.clone(),
        requests.clone(),
    ));
    let everyone = [nodes.clone(), devnet.addresses("gateway")].concat();
    runtime.spawn(flood_records(
        testnet.clone(),
        [127, 0, 72, 1],
        everyone,
        recorder,
        records.clone(),
    ));

    let mut impersonations = 0;
    let mut twins = Vec::new();
    for (round, slot) in (first..first + slots).enumerate() {
        // Each round has new addresses, since the last ones are banned.
        let connect = |net| {
            runtime.block_on(async {
                join(
                    &testnet,
                    Role::BeaconNode,
                    [127, 0, net, round as u8 + 1],
                    0,
                    &nodes,
                )
            })
        };
        let (forger, _events) = connect(73);
        let (relay, relay_events) = connect(74);
        let finalized =
            devnet.get(0, "/wonderboom/v1/finality").unwrap()["finalized"]["root"].take();
        let finalized = serde_json::from_value(finalized).unwrap();
        runtime.block_on(clock.sleep_until(Slot(slot), 0));
        impersonations +=
            runtime.block_on(impersonate::<P>(&forger, &testnet, impostor, finalized));

        // Before the votes, a second block would cost the proposer its first, and so the chain a slot.
        let block = block_at::<P>(&devnet, slot);
        if !due[round + 1..].contains(&block.message.proposer_index.0) {
            let twin = costly_twin(&testnet, &block, validators as usize);
            runtime.block_on(clock.sleep_until(Slot(slot), clock.slot_ms() * 2 / 5));
            runtime.spawn(offer(relay.clone(), relay_events, twin.clone()));
            assert!(runtime.block_on(publish(&relay, Topic::Block, twin.as_ssz_bytes())));
            twins.push(block.message.proposer_index.0);
        }
    }
    let lines = std::iter::from_fn(|| devnet.next_line()).skip_while(|line| line.slot < first);
    let lines = Vec::from_iter(lines.take(slots as usize + 2));
    assert!(lines.iter().all(Line::is_healthy), "{lines:#?}");

    // Each attack has reached the nodes, and only those who signed two blocks are slashed.
    let logs =
        String::from_iter((0..nodes.len()).map(|operator| devnet.log(operator, "beacon_node")));
    let [requests, records] = [requests, records].map(|count| count.load(Ordering::Relaxed));
    let [refused, executed, learned] = [
        "the proposer is",
        "the signature of a vote aggregate is invalid",
        "Learned a gateway record",
    ]
    .map(|text| logs.matches(text).count() as u64);
    let least = lines
        .iter()
        .map(|line| line.participation)
        .fold(1.0, f64::min);
    println!(
        "a lag of two in {} slots, with {least:.4} of the votes at least; {impersonations} blocks by a wrong proposer, \
         {} forged blocks by the right one ({executed} executions), {records} records, {requests} unanswered requests",
        lines.len(),
        twins.len()
    );
    assert!(
        refused >= slots
            && executed > 0
            && learned >= slots
            && records > 100 * slots
            && requests > 0,
        "{refused} {learned}"
    );
    twins.push(impostor);
    twins.sort();
    assert_eq!(devnet.slashed(0), twins);
    drop(runtime);
    devnet.interrupt();
}

#[test]
fn the_lag_stays_at_two_under_all_stalling_attacks_at_once() {
    withstand_all::<Minimal>(
        "--validators 512 --preset minimal --slot-seconds 4 --nodes 3",
        512,
        4,
    );
}

#[test]
fn a_node_among_silent_peers_says_that_it_is_behind_and_catches_up_from_the_first_that_answers() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = Runtime::new().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 1"));
    let testnet = devnet.testnet();
    let [port, api] = free_ports();
    let victim = SocketAddr::from(([127, 0, 75, 1], port));
    devnet.until(10, Line::is_whole);

    // The victim dials this address, where at first nobody listens.
    let helper = SocketAddr::from(([127, 0, 75, 2], port));
    let start = |name: &str, address: SocketAddr, flags: &str| {
        let flags = format!(
            "--listen-address {} --port {port} --disable-discovery {flags}",
            address.ip()
        );
        spawn(&mut wonderboom_in(
            dir.path(),
            &format!("bn --testnet-dir testnet --datadir {name} {flags}"),
        ))
    };
    let _victim = start(
        "victim",
        victim,
        &format!("--http-port {api} --boot-nodes {helper}"),
    );
    let url = |path: &str| format!("http://127.0.0.1:{api}{path}");
    let is_syncing = || Some(fetch(&url("/eth/v1/node/syncing"))?["is_syncing"] == true);
    wait_for("the node", is_syncing);

    let requests = Count::default();
    for host in 1..=6 {
        runtime.spawn(flood_orphans::<Minimal>(
            testnet.clone(),
            [127, 0, 76, host],
            vec![victim],
            requests.clone(),
        ));
    }
    wait_for(
        "the silent peers to hold all the lanes that they can",
        || (requests.load(Ordering::Relaxed) >= 3).then_some(()),
    );
    assert_eq!(is_syncing(), Some(false), "no claim of a peer's counts");

    // One more passes on the network's real blocks, but none of their parents.
    let (relay, events) =
        runtime.block_on(async { join(&testnet, Role::BeaconNode, [127, 0, 77, 1], 0, &[victim]) });
    runtime.spawn(stay_silent(events, requests.clone()));
    let first = devnet.now() + 1;
    let knows = (first..first + 12).any(|slot| {
        assert!(runtime.block_on(publish(
            &relay,
            Topic::Block,
            block_at::<Minimal>(&devnet, slot).as_ssz_bytes()
        )));
        let vote = client().get(url(&format!(
            "/wonderboom/v1/validator/vote_data/{}",
            devnet.now()
        )));
        answer(vote).0 == 503 && is_syncing() == Some(true)
    });
    assert!(knows, "the node hands out votes for its stale head");

    let _helper = start(
        "helper",
        helper,
        &format!(
            "--http-port 0 --boot-nodes {}",
            devnet.text(0, "beacon_p2p")
        ),
    );
    let joined_in = devnet.now();
    let head = wait_for("the node to catch up", || {
        let head = number(&fetch(&url("/eth/v1/node/syncing"))?["head_slot"]);
        (head >= devnet.now()).then_some(head)
    });
    // A silent peer is given up on after twenty slots.
    assert!(
        head <= joined_in + 8,
        "it took from slot {joined_in} to slot {head}"
    );
    assert_eq!(is_syncing(), Some(false));
    drop(runtime);
    devnet.interrupt();
}
