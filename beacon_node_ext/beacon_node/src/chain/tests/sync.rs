//! A whole node on loopback, which syncs a real chain from scripted peers.

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use axum::routing::get;
use environment::{Environment, SlotClock, Testnet};
use network::{BlockRequest, BootNode, Event, Identity, Network, PeerId, Role, Status};
use ssz::Encode;
use tokio::runtime::Runtime;

use super::*;

const FORK_EPOCH: u64 = 2;
const HEAD: u64 = 330;
const CHECKPOINT: u64 = 300;
/// Only a test that has failed waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

/// A chain across the fork that has just ended. It has missed slots, and a gap of over two batches.
struct History {
    genesis: BeaconState<Minimal>,
    config: Arc<Config>,
    /// From the genesis block on.
    blocks: Vec<Block>,
    checkpoint_state: BeaconState<Minimal>,
}

static HISTORY: LazyLock<History> = LazyLock::new(|| {
    let slot_ms = Config::devnet(PresetName::Minimal).slot_duration_ms;
    let genesis_time = (SlotClock::unix_ms() - (HEAD + 1) * slot_ms) / 1000;
    let dir = tempfile::tempdir().unwrap();
    let inputs = start(&dir, FORK_EPOCH, genesis_time);
    let genesis = inputs.genesis.clone();
    let config = inputs.config.clone();
    let mut node = Node::with(open(inputs, 0).unwrap(), dir);
    let view = node.chain.view();
    let first = view.store().block(view.genesis_root).unwrap().unwrap();
    let mut blocks = vec![Arc::new(first)];
    for slot in (1..24).chain((160..=HEAD).filter(|slot| slot % 10 < 3)) {
        blocks.extend(node.run(slot..slot + 1, EVERYONE));
    }
    let checkpoint_state = node.chain.view().state_at(Slot(CHECKPOINT)).unwrap();
    History {
        genesis,
        config,
        blocks,
        checkpoint_state: BeaconState::clone(&checkpoint_state),
    }
});

fn block_at(slot: u64) -> &'static Block {
    let mut blocks = HISTORY.blocks.iter();
    blocks.find(|it| it.message.slot == Slot(slot)).unwrap()
}

#[derive(Clone)]
enum Conduct {
    Honest,
    /// It ends each response after five blocks.
    Brief,
    /// It has no block before this slot, and says so.
    From(u64),
    /// It answers only once peers that share this set have been asked for three different ranges.
    Waits(watch::Sender<HashSet<Slot>>),
    Silent,
    Empty,
    /// Its blocks have the right roots, and another block's signature.
    ForgesSignatures,
    /// It leaves out the last block but one of each response.
    LeavesHoles,
}

impl Conduct {
    fn answer(&self, request: &BlockRequest) -> Vec<SignedBeaconBlock<Minimal>> {
        let is_asked = |block: &&Block| match request {
            BlockRequest::Range { start, count } => {
                (start.0..start.0 + count).contains(&block.message.slot.0)
            }
            BlockRequest::Roots(roots) => roots.contains(&root(block)),
        };
        let asked = HISTORY.blocks.iter().skip(1).filter(is_asked);
        let mut blocks = Vec::from_iter(asked.map(|block| SignedBeaconBlock::clone(block)));
        match self {
            Self::Brief => blocks.truncate(5),
            Self::From(first) => blocks.retain(|block| block.message.slot >= Slot(*first)),
            Self::Empty => blocks.clear(),
            Self::ForgesSignatures => blocks
                .iter_mut()
                .for_each(|block| block.signature = block_at(1).signature),
            Self::LeavesHoles if blocks.len() > 2 => _ = blocks.remove(blocks.len() - 2),
            _ => {}
        }
        blocks
    }
}

struct Peer {
    network: Network,
    /// The first slot of each range that it has been asked for.
    starts: Arc<Mutex<Vec<u64>>>,
}

impl Peer {
    fn start(testnet: &Testnet, name: u8, conduct: Conduct) -> Self {
        let options = network::Options {
            role: Role::BeaconNode,
            identity: Identity::from_secret(&Root::repeat_byte(name)).unwrap(),
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            boot_nodes: Vec::new(),
            discovery: None,
        };
        let log = Logger::root(slog::Discard, slog::o!());
        let (network, mut events) = Network::start(options, testnet, &log).unwrap();
        network.set_status(Status {
            head_root: root(block_at(HEAD)),
            head_slot: Slot(HEAD),
            earliest_available_slot: match conduct {
                Conduct::From(first) => Slot(first),
                _ => Slot(0),
            },
            ..Status::default()
        });
        let starts = Arc::<Mutex<Vec<u64>>>::default();
        let noted = starts.clone();
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                let Event::Request { request, responder } = event else {
                    continue;
                };
                if let BlockRequest::Range { start, .. } = request {
                    noted.lock().unwrap().push(start.0);
                }
                let conduct = conduct.clone();
                tokio::spawn(async move {
                    match (&conduct, &request) {
                        (Conduct::Silent, _) => std::future::pending().await,
                        (Conduct::Waits(asked), BlockRequest::Range { start, .. }) => {
                            asked.send_modify(|asked| _ = asked.insert(*start));
                            _ = asked.subscribe().wait_for(|it| it.len() >= 3).await;
                        }
                        _ => {}
                    }
                    let blocks = conduct.answer(&request).into_iter();
                    responder.respond(blocks.map(|it| (it.message.slot, it.as_ssz_bytes())));
                });
            }
        });
        Self { network, starts }
    }

    fn starts(&self) -> Vec<u64> {
        self.starts.lock().unwrap().clone()
    }

    /// Waits until the node gives this peer a status that passes the test. Returns the node's id.
    async fn await_status(&self, test: impl Fn(Status) -> bool) -> PeerId {
        loop {
            if let Some(node) = self.network.peers().await.pop()
                && self.network.status_of(node).await.is_ok_and(&test)
            {
                return node;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

/// The directories of the node under test.
struct Home(tempfile::TempDir);

impl Home {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let testnet = dir.path().join("testnet");
        Testnet::create(&testnet, &HISTORY.config, &HISTORY.genesis).unwrap();
        Self(dir)
    }

    fn open(&self) -> Environment {
        let [testnet, datadir] = ["testnet", "node"].map(|name| self.0.path().join(name));
        Environment::open("node", &testnet, &datadir, slog::Level::Debug, false).unwrap()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.0.path().join("node/node.log")).unwrap()
    }

    fn has_penalized(&self, peer: &Peer) -> bool {
        let id = peer.network.peer_id().to_string();
        let is_penalty = |line: &str| line.contains("Penalized a peer") && line.contains(&id);
        self.log().lines().any(is_penalty)
    }

    /// Runs the node, with these peers as its boot nodes, until `test` returns.
    fn run(
        &self,
        checkpoint_state: Option<&BeaconState<Minimal>>,
        conducts: impl IntoIterator<Item = Conduct>,
        test: impl AsyncFnOnce(&[Peer], api::BeaconClient),
    ) -> Result<()> {
        let env = self.open();
        Runtime::new().unwrap().block_on(async {
            let peers = (1..).zip(conducts);
            let peers = Vec::from_iter(peers.map(|(name, it)| Peer::start(&env.testnet, name, it)));
            let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            let http_address = free.local_addr().unwrap();
            drop(free);
            let checkpoint_sync_url = match checkpoint_state {
                Some(state) => Some(serve_checkpoint(state).await),
                None => None,
            };
            let boot_nodes = peers.iter().map(|it| it.network.address());
            let options = crate::Options {
                address: (Ipv4Addr::LOCALHOST, 0).into(),
                boot_nodes: boot_nodes.map(BootNode::Address).collect(),
                discovery: None,
                http_address,
                metrics_address: None,
                execution: execution::Execution::Embedded,
                fee_recipient: Address::ZERO,
                gateway: None,
                checkpoint_sync_url,
                proposer: Arc::new(crate::HonestProposer),
            };
            let client = api::BeaconClient::new(&url_of(http_address), TIMEOUT).unwrap();
            tokio::select! {
                outcome = crate::run(&env, options) => outcome,
                () = test(&peers, client) => Ok(()),
                () = tokio::time::sleep(TIMEOUT) => panic!("gave up waiting: {}", self.log()),
            }
        })
    }
}

fn url_of(address: SocketAddr) -> api::Url {
    format!("http://{address}").parse().unwrap()
}

async fn serve_checkpoint(state: &BeaconState<Minimal>) -> api::Url {
    let block = block_at(CHECKPOINT).as_ssz_bytes();
    let state = state.as_ssz_bytes();
    let routes = axum::Router::new()
        .route("/eth/v2/beacon/blocks/finalized", get(async move || block))
        .route("/eth/v2/debug/beacon/states/{id}", get(async move || state));
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let listener = listener.await.unwrap();
    let url = url_of(listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, routes).await });
    url
}

fn is_at_head(status: Status) -> bool {
    status.head_root == root(block_at(HEAD))
}

#[test]
fn three_peers_are_asked_for_different_ranges_at_once() {
    let waits = Conduct::Waits(watch::Sender::default());
    let conducts = [waits.clone(), waits.clone(), waits, Conduct::From(200)];
    let test = async |peers: &[Peer], _| {
        peers[0].await_status(is_at_head).await;
        assert!(peers[3].starts().iter().all(|start| *start >= 200));
    };
    let home = Home::new();
    home.run(None, conducts, test).unwrap();
    let log = home.log();
    assert!(
        !log.contains("Could not fetch") && !log.contains("Penalized"),
        "{log}"
    );
}

#[test]
fn one_peer_with_short_answers_is_enough_among_silent_empty_and_lying_ones() {
    let conducts = [
        Conduct::Silent,
        Conduct::Empty,
        Conduct::ForgesSignatures,
        Conduct::LeavesHoles,
        Conduct::Brief,
    ];
    let home = Home::new();
    let test = async |peers: &[Peer], _| {
        peers[4].await_status(is_at_head).await;
        for peer in [&peers[0], &peers[1], &peers[4]] {
            assert!(!home.has_penalized(peer), "{}", home.log());
        }
    };
    home.run(None, conducts, test).unwrap();
}

#[test]
fn a_node_on_another_branch_syncs_from_its_finalized_block() {
    let home = Home::new();
    let dir = tempfile::tempdir().unwrap();
    let inputs = StartupInputs {
        store: Store::open(&home.open().datadir.file("chain.redb")).unwrap(),
        ..start(&dir, FORK_EPOCH, HISTORY.genesis.genesis_time)
    };
    let mut node = Node::with(open(inputs, 0).unwrap(), dir);
    for slot in 1..=21 {
        node.receive(block_at(slot), BlockSource::Rpc, false)
            .unwrap();
    }
    node.run(30..31, EVERYONE);
    let [head, _, finalized] = node.slots();
    assert_eq!(head, 30);
    drop(node);

    let test = async |peers: &[Peer], _| {
        peers[0].await_status(is_at_head).await;
        let starts = peers[0].starts();
        assert!(
            starts[0] == head + 1 && starts.contains(&(finalized + 1)),
            "{starts:?}"
        );
    };
    home.run(None, [Conduct::Honest], test).unwrap();
    assert!(!home.log().contains("Could not fetch"), "{}", home.log());
}

#[test]
fn backfill_refuses_forgeries_resumes_after_a_restart_and_serves_the_whole_chain() {
    let home = Home::new();
    let liars = [
        Conduct::Empty,
        Conduct::ForgesSignatures,
        Conduct::LeavesHoles,
    ];
    let has_failed_to_backfill = |peer: &Peer, error: &str| {
        let id = peer.network.peer_id().to_string();
        let parts = ["Could not backfill", &id, error];
        let is_match = |line: &str| parts.iter().all(|part| line.contains(part));
        home.log().lines().any(is_match)
    };
    // This run only catches up, from a peer that has nothing before the checkpoint.
    let test = async |peers: &[Peer], _| {
        let is_ready = |it: Status| is_at_head(it) && it.earliest_available_slot.0 == CHECKPOINT;
        peers[0].await_status(is_ready).await;
        assert!(peers[0].starts().iter().all(|start| *start > CHECKPOINT));
    };
    let state = Some(&HISTORY.checkpoint_state);
    home.run(state, [Conduct::From(CHECKPOINT)], test).unwrap();

    let test = async |peers: &[Peer], _| {
        let errors = ["lacks the parent", "invalid signature", "is not the parent"];
        for (peer, error) in peers.iter().zip(errors) {
            while !has_failed_to_backfill(peer, error) {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        let penalized = Vec::from_iter(peers.iter().map(|peer| home.has_penalized(peer)));
        assert_eq!(penalized, [false, true, true]);
    };
    home.run(None, liars, test).unwrap();

    let test = async |peers: &[Peer], _| {
        let has_all = |status: Status| status.earliest_available_slot == Slot(200);
        peers[0].await_status(has_all).await;
        assert_eq!(peers[0].starts(), [CHECKPOINT - 64, 200]);
    };
    home.run(None, [Conduct::From(200)], test).unwrap();

    let test = async |peers: &[Peer], client: api::BeaconClient| {
        let has_all = |it: Status| is_at_head(it) && it.earliest_available_slot == Slot(0);
        let node = peers[0].await_status(has_all).await;
        assert!(peers[0].starts().iter().all(|start| *start < 200));
        let network = &peers[0].network;
        let mut served = Vec::new();
        for start in (0..=HEAD).step_by(64).map(Slot) {
            let request = BlockRequest::Range { start, count: 64 };
            served.extend(network.blocks(node, request).await.unwrap());
        }
        assert!(served == Vec::from_iter(HISTORY.blocks.iter().map(|it| it.as_ssz_bytes())));
        let request = BlockRequest::Roots(vec![root(block_at(7))]);
        let served = network.blocks(node, request).await.unwrap();
        assert_eq!(served, [block_at(7).as_ssz_bytes()]);

        for (id, slot) in [("genesis", 0), ("7", 7), ("292", 292)] {
            let path = format!("/eth/v2/beacon/blocks/{id}");
            let block: SignedBeaconBlock<Minimal> = client.get_ssz(&path).await.unwrap();
            assert_eq!(block, **block_at(slot));
        }
        let by_root = block_at(292).message.state_root.to_string();
        for id in ["genesis", "292", &by_root] {
            let path = format!("/eth/v2/debug/beacon/states/{id}");
            let error = client.get_ssz::<Root>(&path).await.unwrap_err().to_string();
            assert!(
                error.contains("404") && error.contains("has no earlier states"),
                "{error}"
            );
        }
    };
    home.run(None, [Conduct::Brief], test).unwrap();

    let test = async |peers: &[Peer], _| {
        let is_whole = |it: Status| is_at_head(it) && it.earliest_available_slot == Slot(0);
        peers[0].await_status(is_whole).await;
        assert_eq!(peers[0].starts(), [0; 0]);
    };
    home.run(None, [Conduct::Honest], test).unwrap();
}

#[test]
fn a_bad_genesis_state_or_checkpoint_is_not_blamed_on_the_database() {
    let expect = |home: &Home, state, beginning: &str, cause: &str| {
        let outcome = home.run(state, [], async |_, _| std::future::pending().await);
        let error = format!("{:#}", outcome.unwrap_err());
        assert!(
            error.starts_with(beginning) && error.contains(cause),
            "{error}"
        );
    };
    let home = Home::new();
    let mut foreign = HISTORY.checkpoint_state.clone();
    foreign.genesis_time += 1;
    let flag = "cannot start from --checkpoint-sync-url";
    expect(&home, Some(&foreign), flag, "from another network");
    expect(&home, Some(&HISTORY.genesis), flag, "is not its block's");

    let file = home.0.path().join("testnet/genesis.ssz");
    let path = file.display().to_string();
    let mut genesis = HISTORY.genesis.clone();
    genesis.fork.current_version = HISTORY.config.electra_fork_version;
    fs::write(&file, genesis.as_ssz_bytes()).unwrap();
    let beginning = format!("cannot start from {path}");
    expect(&home, None, &beginning, "with fork version");
    fs::write(&file, &genesis.as_ssz_bytes()[..1000]).unwrap();
    expect(&home, None, &path, "is not a Fulu or Wonderboom state");
}
