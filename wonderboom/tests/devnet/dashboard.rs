//! The dashboard, in headless Chromium.

use crate::harness::*;

#[test]
fn the_page_shows_a_live_fork_and_peers_text_as_text() {
    let (_turn, dir) = (take_turn(), tempfile::tempdir().unwrap());
    let mut devnet = Devnet::start(
        dir.path(),
        "--validators 256 --preset minimal --slot-seconds 2 --nodes 2 --fork-epoch 1",
    );
    let flags = [
        ("validator_client", &["--graffiti", "<img src=x onerror=alert(1)>"][..]),
        ("beacon_node", &["--dashboard"]),
    ];
    let restarted = flags.map(|(role, flags)| {
        devnet.kill(1, role);
        spawn(devnet.command(1, role).args(flags))
    });
    devnet.until(30, |line| line.slot > 10 && line.is_whole());
    run(node_js("dashboard.js").arg(dir.path().join("devnet.json")));
    drop(restarted);
    devnet.interrupt();
}
