//! New nodes, and a gateway that moves.

use axum::routing::get;
use network::{Role, Topic};
use ssz::Encode;

use crate::bad_input::expect_failure;
use crate::harness::*;
use crate::peer::*;

#[test]
fn nodes_join_across_the_fork_and_a_moved_gateway_is_found() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut devnet = Devnet::start(dir.path(), &format!("{SMALL} --nodes 3 --fork-epoch 2"));
    let testnet = devnet.testnet();

    // A record that was true once: its validators' own gateway outranks it, and then moves.
    let stale = runtime.block_on(async {
        join(
            &testnet,
            Role::Gateway,
            [127, 0, 65, 1],
            0,
            &devnet.addresses("gateway")[..2],
        )
        .0
    });
    let validators = Vec::from_iter(170..256);
    let message = types::GatewayRecord {
        sequence: 1,
        ..record(&testnet, &stale, &validators).0
    };
    let signature = crate::signing::sign(&validators, &message, testnet.record_domain());
    wait_for("the first record", || gateway_of(&stale, &devnet, 2));
    devnet.kill(2, "gateway");
    let moved = spawn(&mut devnet.command_with(2, "gateway", "--listen-address", "127.0.65.2"));
    let known = |devnet: &Devnet, operator| devnet.gateway_status(operator)["gateways"].to_string();
    (0..2).for_each(|operator| {
        wait_for("the new record", || {
            known(&devnet, operator)
                .contains("127.0.65.2:")
                .then_some(())
        })
    });
    let replayed = stale
        .identity()
        .endorse(message, signature, testnet.record_domain())
        .as_ssz_bytes();
    wait_for("a peer to take the old record", || {
        runtime
            .block_on(stale.try_publish(Topic::Record, replayed.clone()))
            .ok()
    });

    devnet.until(40, |line| line.slot > 20 && line.is_whole());
    assert!((0..2).all(
        |operator| !devnet.log(operator, "gateway").contains("127.0.65.1")
            && known(&devnet, operator).matches(':').count() == 3
    ));

    // What a node would have served while its latest finalized block was the last of Fulu's at hand.
    let slot = (4..12)
        .find(|slot| {
            devnet
                .get(0, &format!("/eth/v1/beacon/headers/{slot}"))
                .is_some()
        })
        .unwrap();
    let [block, state] = ["beacon/blocks", "debug/beacon/states"]
        .map(|path| devnet.ssz(&format!("/eth/v2/{path}/{slot}")));
    let routes = axum::Router::new()
        .route("/eth/v2/beacon/blocks/finalized", get(async move || block))
        .route(
            "/eth/v2/debug/beacon/states/{slot}",
            get(async move || state),
        );
    let listener = runtime
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let before_the_fork = listener.local_addr().unwrap().to_string();
    runtime.spawn(async { axum::serve(listener, routes).await });

    let [nobody, ports @ ..] = free_ports::<4>();
    let command = |port: u16, flags: &str| {
        let flags = format!(
            "--listen-address 127.0.66.{} --port 0 --http-port {port} --boot-nodes {} {flags}",
            port % 200 + 1,
            devnet.text(1, "beacon_p2p")
        );
        wonderboom_in(
            dir.path(),
            &format!("bn --testnet-dir testnet --datadir new-{port} {flags}"),
        )
    };
    expect_failure(
        &mut command(
            ports[1],
            &format!("--checkpoint-sync-url 127.0.0.1:{nobody}"),
        ),
        1,
        "cannot get a checkpoint",
    );
    let sources = [
        None,
        Some(before_the_fork.as_str()),
        Some(devnet.text(0, "beacon_api")),
    ];
    for (port, source) in ports.into_iter().zip(sources) {
        let _node = spawn(&mut command(
            port,
            &source
                .map(|url| format!("--checkpoint-sync-url {url}"))
                .unwrap_or_default(),
        ));
        let joined_in = devnet.now();
        let data = |path: &str| fetch(&format!("http://127.0.0.1:{port}{path}"));
        let finalized = wait_for("the new node", || {
            Some(number(
                &data("/wonderboom/v1/finality")?["finalized"]["slot"],
            ))
            .filter(|slot| *slot >= joined_in)
        });
        let path = format!("/eth/v1/beacon/states/{finalized}/root");
        assert_eq!(data(&path).unwrap(), devnet.get(0, &path).unwrap());
        assert_eq!(
            data("/eth/v1/beacon/states/2/root").is_some(),
            source.is_none(),
            "only the first has the old states"
        );
        wait_for("backfill", || data("/eth/v1/beacon/headers/genesis"));
        for slot in 0..=finalized {
            let path = format!("/eth/v1/beacon/headers/{slot}");
            assert_eq!(data(&path), devnet.get(0, &path), "slot {slot}");
        }
    }
    drop(moved);
    devnet.interrupt();
}
