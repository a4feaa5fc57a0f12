//! How much cryptography one peer's records and region changes can cause. The work counters are
//! global, so these tests have a process of their own, and run one at a time.

#![cfg(test)]

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bls::lab::Work;
use bls::{KeyTable, Message, SecretKey};
use environment::{SlotClock, Testnet};
use ssz::Encode;
use tokio::sync::Mutex;
use types::{
    BeaconState, BitSet, Config, Epoch, GatewayRecord, Minimal, PresetName, RegionChange, Root,
    SignatureBytes, SignedRegionChange, ValidatorIndex,
};
use wonderboom_network::{BootNode, Identity, Network, Options, Role, Topic};

const VALIDATORS: usize = 8192;
/// Validator `i` has the interop key `i % DISTINCT_KEYS`.
const DISTINCT_KEYS: usize = 128;

static SERIAL: Mutex<()> = Mutex::const_new(());
static KEYS: LazyLock<KeyTable> = LazyLock::new(|| {
    let distinct =
        Vec::from_iter((0..DISTINCT_KEYS).map(|index| secret(index).public_key().to_bytes()));
    let mut keys = KeyTable::default();
    keys.extend(&distinct.repeat(VALIDATORS / DISTINCT_KEYS))
        .unwrap();
    keys
});

fn secret(validator: usize) -> SecretKey {
    SecretKey::interop((validator % DISTINCT_KEYS) as u64)
}

struct Harness {
    testnet: Testnet,
    node: Network,
    /// It has no keys, so it verifies nothing itself.
    sender: Network,
}

impl Harness {
    /// The slot is so long that no quota refills.
    async fn new() -> Self {
        let mut config = Config::devnet(PresetName::Minimal);
        config.slot_duration_ms = 3_600_000;
        config.wonderboom_regions = true;
        let genesis = BeaconState::<Minimal> {
            genesis_time: SlotClock::unix_ms() / 1000,
            ..Default::default()
        };
        let testnet =
            Testnet::create(tempfile::tempdir().unwrap().path(), &config, &genesis).unwrap();
        let start = |secret, boot_nodes| {
            let identity = Identity::from_secret(&[secret; 32]).unwrap();
            let address = ([127, 0, 0, 1], 0).into();
            let options = Options {
                role: Role::Gateway,
                identity,
                address,
                boot_nodes,
                discovery: None,
            };
            Network::start(
                options,
                &testnet,
                &slog::Logger::root(slog::Discard, slog::o!()),
            )
            .unwrap()
            .0
        };
        let node = start(1, Vec::new());
        node.set_keys(KEYS.clone());
        let sender = start(2, vec![BootNode::Address(node.address())]);
        Self {
            testnet,
            node,
            sender,
        }
    }

    fn record(
        &self,
        sequence: u64,
        named: Range<usize>,
        signers: Range<usize>,
    ) -> (Topic, Vec<u8>) {
        let identity = self.sender.identity();
        let domain = self.testnet.record_domain();
        let message = GatewayRecord::new(
            sequence,
            identity.key(),
            self.sender.address(),
            encode(named),
        );
        let signature = sign(signers, message.compute_record_root(domain));
        (
            Topic::Record,
            identity.endorse(message, signature, domain).as_ssz_bytes(),
        )
    }

    fn forged_region_change(&self, region: u32, named: Range<usize>) -> (Topic, Vec<u8>) {
        let message = RegionChange {
            epoch: Epoch(0),
            region: region << 24,
            validators: encode(named),
        };
        let change = SignedRegionChange {
            message,
            signature: sign(0..1, Root::ZERO),
        };
        (Topic::RegionChange, change.as_ssz_bytes())
    }

    /// The pairing checks and key additions from sending the messages until the condition holds.
    async fn cost(
        &self,
        messages: Vec<(Topic, Vec<u8>)>,
        is_done: impl Fn(&Self) -> bool,
    ) -> (u64, u64) {
        let before = Work::so_far();
        let deadline = Instant::now() + Duration::from_secs(60);
        let pause = || {
            assert!(
                Instant::now() < deadline,
                "the node never came to the end of the messages"
            );
            tokio::time::sleep(Duration::from_millis(10))
        };
        for (topic, bytes) in messages {
            while !is_done(self) && self.sender.try_publish(topic, bytes.clone()).await.is_err() {
                pause().await;
            }
        }
        while !is_done(self) {
            pause().await;
        }
        let after = Work::so_far();
        (
            after.pairing_checks - before.pairing_checks,
            after.key_additions - before.key_additions,
        )
    }

    fn is_banned(&self) -> bool {
        self.node.is_banned(self.sender.peer_id())
    }

    fn knows(&self, validator: u64) -> bool {
        self.node
            .directory()
            .gateway_of(ValidatorIndex(validator))
            .is_some()
    }
}

fn encode<T: TryFrom<Vec<u8>, Error: std::fmt::Debug>>(validators: Range<usize>) -> T {
    bitmap::roaring::encode_bitmap(&BitSet::from_members(0, validators))
        .try_into()
        .unwrap()
}

fn sign(signers: Range<usize>, root: Root) -> SignatureBytes {
    SecretKey::sum(&Vec::from_iter(signers.map(secret)))
        .unwrap()
        .sign(&Message::new(root))
        .to_bytes()
}

#[tokio::test]
async fn a_forgery_that_names_every_validator_is_verified_once() {
    let _serial = SERIAL.lock().await;
    let harness = Harness::new().await;
    let records = (0..20).map(|sequence| harness.record(sequence, 0..VALIDATORS, 0..1));
    assert_eq!(
        harness.cost(records.collect(), Harness::is_banned).await,
        (1, VALIDATORS as u64)
    );

    let harness = Harness::new().await;
    let changes = (1..20).map(|region| harness.forged_region_change(region, 0..VALIDATORS));
    assert_eq!(
        harness.cost(changes.collect(), Harness::is_banned).await,
        (1, VALIDATORS as u64)
    );
}

#[tokio::test]
async fn small_forgeries_are_verified_five_times() {
    let _serial = SERIAL.lock().await;
    let harness = Harness::new().await;
    let records = (0..100).map(|sequence| harness.record(sequence, 0..10, 0..1));
    assert_eq!(
        harness.cost(records.collect(), Harness::is_banned).await,
        (5, 50)
    );
}

#[tokio::test]
async fn one_validator_gets_four_records_verified_in_a_slot_and_delays_nobody() {
    let _serial = SERIAL.lock().await;
    let harness = Harness::new().await;
    let moves = (0..100).map(|sequence| harness.record(sequence, 0..1, 0..1));
    let others = (1..=100).map(|index| harness.record(1, index..index + 1, index..index + 1));
    let cost = harness
        .cost(moves.chain(others).collect(), |it| it.knows(100))
        .await;
    assert_eq!(cost, (104, 104));
    assert!(
        !harness.is_banned(),
        "a relay's rate limit periods may differ"
    );
}

#[tokio::test]
async fn a_valid_record_of_every_validator_is_accepted() {
    let _serial = SERIAL.lock().await;
    let harness = Harness::new().await;
    let record = harness.record(1, 0..VALIDATORS, 0..VALIDATORS);
    assert_eq!(
        harness.cost(vec![record], |it| it.knows(8191)).await,
        (1, VALIDATORS as u64)
    );
}
