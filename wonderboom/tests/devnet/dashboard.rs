//! The dashboard, in headless Chromium.

use crate::harness::*;

#[test]
#[ignore = "needs Chromium: run `make interop`"]
fn interop_chromium_shows_a_live_fork_and_peers_text_as_text() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 2 --fork-epoch 1",
    );
    let port = free_ports::<1>()[0].to_string();
    let flags = [
        (
            "validator_client",
            &["--graffiti", "<img src=x onerror=alert(1)>"][..],
        ),
        ("beacon_node", &["--dashboard", "--dashboard-port", &port]),
    ];
    let restarted = flags.map(|(role, flags)| {
        devnet.kill(1, role);
        spawn(devnet.command(1, role).args(flags))
    });
    devnet.until(30, |line| line.slot > 10 && line.is_whole());
    run(node_js("dashboard.js")
        .arg(dir.path().join("devnet.json"))
        .arg(&port));
    for path in [
        "/eth/v1/node/peers",
        "/eth/v1/node/identity",
        "/wonderboom/v1/slots/..%5C..%5C..%5Ceth%5Cv1%5Cnode%5Cpeers",
    ] {
        assert!(
            matches!(
                answer(client().get(format!("http://127.0.0.1:{port}{path}"))).0,
                400 | 404
            ),
            "{path}"
        );
    }
    drop(restarted);
    devnet.interrupt();
}
