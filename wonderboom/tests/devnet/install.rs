//! The release archive, unpacked outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::bad_input::expect_failure;
use crate::harness::*;

#[test]
fn the_archive_runs_on_its_own() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging/archive.sh");
    let archive = run(Command::new(script).arg(BINARY).arg(dir.path()));
    run(Command::new("tar")
        .args(["--strip-components=1", "-xf", archive.trim()])
        .current_dir(&dir));
    let installed = |arguments: &str| {
        let mut command = Command::new(dir.path().join("bin/wonderboom"));
        command.args(arguments.split_whitespace()).current_dir(&dir);
        command
    };
    let read = |file: &str| fs::read_to_string(dir.path().join(file)).unwrap();

    assert_eq!(
        run(&mut installed("--version")),
        format!("wonderboom {}\n", env!("CARGO_PKG_VERSION"))
    );
    for script in ["wonderboom", "wonderboom.fish", "_wonderboom"] {
        assert!(
            read(&format!("completions/{script}")).contains("slot-seconds"),
            "{script}"
        );
    }
    let simulated = run(&mut installed(
        "simulate --validators 96 --participation 2/3 --json",
    ));
    assert_eq!(
        serde_json::from_str::<Value>(&simulated).unwrap()["included"],
        64
    );
    let lines = run(&mut installed(&format!(
        "devnet {SMALL} --nodes 2 --slots 5 --datadir net --json"
    )));
    assert!(
        serde_json::from_str::<Line>(lines.lines().last().unwrap())
            .unwrap()
            .is_whole(),
        "{lines}"
    );

    // A unit's flags are all known if the process gets as far as looking for its network.
    for role in ["beacon-node", "gateway", "validator-client"] {
        let unit = read(&format!("systemd/wonderboom-{role}.service")).replace("\\\n", "");
        let start = unit
            .lines()
            .find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/wonderboom"));
        let values = [
            ("/etc/wonderboom/net", "missing"),
            ("%S", "."),
            ("%d", "."),
            ("$FIRST_START", "--init-slashing-protection"),
            ("${BOOT_NODES}", "127.0.0.1:9000"),
        ];
        let addresses = [
            "${NODE}",
            "${NODE_PRIVATE}",
            "${GATEWAY}",
            "${GATEWAY_PRIVATE}",
        ]
        .map(|name| (name, "127.0.0.1"));
        let arguments = values
            .iter()
            .chain(&addresses)
            .fold(start.unwrap().to_owned(), |line, (name, value)| {
                line.replace(name, value)
            });
        expect_failure(&mut installed(&arguments), 1, "missing/config.yaml");
    }
}
