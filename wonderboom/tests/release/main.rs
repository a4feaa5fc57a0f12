//! What a release stored opens whole in today's code. See README.md.
#![cfg(test)]

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use environment::{Environment, Testnet};
use serde::Deserialize;
use serde_json::Value;
use slashing_protection::Unsafe;
use state_processing::{Signatures, State, state_transition};
use store::Store;
use tree_hash::TreeHash;
use types::*;

/// Only a test that has failed waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

/// What the release's own processes said, just before they were stopped.
#[derive(Deserialize)]
struct Reported {
    finality: Value,
    blocks: Vec<Block>,
    keys: Vec<PublicKeyBytes>,
    history: Value,
    gateway_peer_id: String,
    node_peer_id: String,
}

#[derive(Deserialize)]
struct Block {
    slot: Slot,
    root: Root,
    state_root: Root,
}

struct Release {
    dir: tempfile::TempDir,
    reported: Reported,
}

struct Running {
    process: Child,
    url: String,
    token_file: PathBuf,
}

impl Release {
    fn unpack() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/release/56c5ffe.tar.xz");
        assert!(
            Command::new("tar")
                .args(["-xf", archive])
                .current_dir(&dir)
                .status()
                .unwrap()
                .success()
        );
        let reported =
            serde_json::from_slice(&fs::read(dir.path().join("reported.json")).unwrap()).unwrap();
        Self { dir, reported }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn start(&self, role: &str, flags: &str) -> Running {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let process = Command::new(env!("CARGO_BIN_EXE_wonderboom"))
            .args([
                &role.replace('_', "-"),
                "--testnet-dir",
                "testnet",
                "--datadir",
                role,
            ])
            .args(["--http-port", &address.port().to_string()])
            .args(flags.split_whitespace())
            .current_dir(&self.dir)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Running {
            process,
            url: format!("http://{address}"),
            token_file: self.path(role).join("api-token.txt"),
        }
    }
}

impl Running {
    /// The `data` of its answer, once it listens.
    fn get(&mut self, path: &str) -> Value {
        let client = reqwest::blocking::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .timeout(TIMEOUT)
            .build()
            .unwrap();
        let token = fs::read_to_string(&self.token_file).unwrap_or_default();
        let start = Instant::now();
        loop {
            if let Ok(answer) = client
                .get(format!("{}{path}", self.url))
                .bearer_auth(token.trim())
                .send()
            {
                return answer.error_for_status().unwrap().json::<Value>().unwrap()["data"].take();
            }
            assert!(
                self.process.try_wait().unwrap().is_none(),
                "it has stopped: {}",
                self.log()
            );
            assert!(
                start.elapsed() < TIMEOUT,
                "it does not listen: {}",
                self.log()
            );
            thread::sleep(Duration::from_millis(50));
        }
    }

    fn log(&self) -> String {
        let datadir = self.token_file.parent().unwrap();
        fs::read_to_string(
            datadir
                .join(datadir.file_name().unwrap())
                .with_extension("log"),
        )
        .unwrap_or_default()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn the_chain_replays_from_genesis_to_the_same_roots() {
    let release = Release::unpack();
    let testnet = Testnet::open(&release.path("testnet")).unwrap();
    let store = Store::<Minimal>::open(&release.path("beacon_node/chain.redb")).unwrap();
    let mut state = State::new(testnet.genesis_state().unwrap(), testnet.config.clone()).unwrap();
    assert_eq!(state.fork_name(), ForkName::Fulu);

    let mut snapshots = 0;
    for &Block {
        slot,
        root,
        state_root,
    } in &release.reported.blocks
    {
        let block = store.block(root).unwrap().unwrap();
        if slot > Slot(0) {
            state_transition(&mut state, &block, Signatures::collect()).unwrap();
        }
        assert_eq!(
            (block.message.tree_hash_root(), state.root().unwrap()),
            (root, state_root),
            "slot {slot}"
        );
        assert_eq!(store.block_with_state(state_root).unwrap(), Some(root));
        let here = SlotCheckpoint { slot, root };
        if store.latest_snapshot(slot).unwrap() == Some(here) {
            assert_eq!(store.snapshot(here).unwrap().tree_hash_root(), state_root);
            snapshots += 1;
        }
    }
    let finalized =
        serde_json::to_value(state.wonderboom().unwrap().finalized_slot_checkpoint).unwrap();
    assert_eq!(
        (snapshots, &finalized),
        (2, &release.reported.finality["finalized"])
    );
}

#[test]
fn the_slashing_protection_still_refuses_what_it_recorded() {
    let release = Release::unpack();
    let [testnet, datadir] = ["testnet", "validator_client"].map(|name| release.path(name));
    let env = Environment::open(
        "validator_client",
        &testnet,
        &datadir,
        slog::Level::Info,
        false,
    )
    .unwrap();
    let mut protection = validator_client::open_slashing_protection(&env, false).unwrap();
    assert_eq!(
        serde_json::to_value(protection.export(|_| true).unwrap()).unwrap(),
        release.reported.history
    );

    let other_root = Root::repeat_byte(1);
    let number = |value: &Value| value.as_str().unwrap().parse::<u64>().unwrap();
    let histories = release.reported.history["data"].as_array().unwrap();
    assert_eq!(histories.len(), 16);
    for history in histories {
        let key = serde_json::from_value(history["pubkey"].clone()).unwrap();
        let proposed = Slot(number(&history["signed_blocks"][0]["slot"]));
        assert_eq!(
            protection
                .approve_block(&key, proposed, other_root)
                .unwrap(),
            Err(Unsafe::NotLater(proposed))
        );

        let [source, target] = ["source_epoch", "target_epoch"]
            .map(|name| Epoch(number(&history["signed_attestations"][0][name])));
        assert!(
            protection
                .approve_attestation(&[key], (source, target), other_root)
                .unwrap()[0]
                .is_err()
        );

        let [source, target] =
            ["source_slot", "target_slot"].map(|name| number(&history["signed_votes"][0][name]));
        protection.set_keys(vec![key]).unwrap();
        let mut vote = |source, target| {
            let [source, target] = [source, target].map(|slot| SlotCheckpoint {
                slot: Slot(slot),
                root: other_root,
            });
            protection
                .approve_vote(&VoteData { source, target }, other_root)
                .unwrap()[0]
        };
        assert_eq!(vote(source, target), Err(Unsafe::NotLater(Slot(target))));
        assert_eq!(
            vote(source - 1, target + 1),
            Err(Unsafe::SourceMovedBack(Slot(source)))
        );
        assert_eq!(vote(source, target + 1), Ok(()));
    }
}

/// The clock is far from the stored head, so the processes are asked only for what they have stored.
#[test]
fn the_three_processes_start_from_their_datadirs() {
    let release = Release::unpack();
    let reported = &release.reported;
    let mut node = release.start("beacon_node", "--port 0 --disable-discovery");
    assert_eq!(node.get("/wonderboom/v1/finality"), reported.finality);
    assert_eq!(
        node.get("/eth/v1/node/identity")["peer_id"],
        reported.node_peer_id
    );
    for Block {
        slot,
        root,
        state_root,
    } in reported.blocks.iter().step_by(100)
    {
        assert_eq!(
            node.get(&format!("/eth/v1/beacon/blocks/{slot}/root"))["root"],
            root.to_string()
        );
        assert_eq!(
            node.get(&format!("/eth/v1/beacon/states/{state_root}/root"))["root"],
            state_root.to_string()
        );
    }

    let mut gateway = release.start(
        "gateway",
        &format!("--port 0 --disable-discovery --beacon-nodes {}", node.url),
    );
    assert_eq!(
        gateway.get("/wonderboom/v1/gateway/status")["peer_id"],
        reported.gateway_peer_id
    );

    let flags = format!(
        "--http --validators-dir keys/validators --region 1.1 --beacon-nodes {} --gateway {} \
         --gateway-token-file gateway/api-token.txt",
        node.url, gateway.url
    );
    let listed = release
        .start("validator_client", &flags)
        .get("/eth/v1/keystores");
    let key = |entry: &Value| serde_json::from_value(entry["validating_pubkey"].clone()).unwrap();
    let mut keys: Vec<PublicKeyBytes> = listed.as_array().unwrap().iter().map(key).collect();
    keys.sort();
    assert_eq!(keys, reported.keys);
}
