//! The validator client: it holds the keys, and signs votes, blocks, selection proofs, its region and its gateway's record.
//!
//! It talks to its own beacon node and its own gateway, and listens on no port. Blocks go to the
//! beacon node; everything else leaves through the gateway.

mod duties;
mod region;
mod signer;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::{BeaconClient, Url};
use environment::{Environment, Process, Worker, compute};
use slashing_protection::SlashingProtection;
use slog::info;
use types::Region;

use crate::duties::Duties;
use crate::region::Registration;
use crate::signer::{Keys, Signer};

/// The slashing-protection database's name in the datadir.
pub const SLASHING_PROTECTION_FILE: &str = "slashing_protection.redb";

pub struct Options {
    /// Which of the publicly known interop keys to use.
    pub devnet_keys: Range<u64>,
    pub beacon_node: Url,
    pub gateway: Url,
    pub gateway_token_file: PathBuf,
    /// Start with an empty slashing-protection database if there is none.
    pub init_slashing_protection: bool,
    /// The region to register for all the validators.
    pub region: Option<Region>,
}

/// Runs until the future is dropped, or something fails for good.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    Box::pin(serve(env, options))
}

async fn serve(env: &Environment, options: Options) -> Result<()> {
    let (testnet, path) = (&env.testnet, env.datadir.file(SLASHING_PROTECTION_FILE));
    ensure!(
        testnet.config.wonderboom_devnet,
        "devnet keys are public, and this network does not set WONDERBOOM_DEVNET"
    );
    ensure!(
        options.region.is_none() || testnet.config.wonderboom_regions,
        "--region needs a network that sets WONDERBOOM_REGIONS"
    );
    let cannot_use = || format!("cannot use the slashing protection in {}", path.display());
    if options.init_slashing_protection {
        SlashingProtection::initialize(&path, testnet.genesis_validators_root).with_context(cannot_use)?;
    }
    ensure!(
        path.exists(),
        "the slashing protection {} is missing; restore it or, if these keys have never signed, pass --init-slashing-protection",
        path.display()
    );

    let register = |region| {
        Registration::open(&env.datadir.file("region.ssz"), region, testnet.epoch_of(env.clock.now()))
    };
    let registration = options.region.map(register).transpose()?;

    let indices = options.devnet_keys.clone();
    let keys = compute(move || Keys::interop(indices)).await;
    let protection = SlashingProtection::open(&path, testnet.genesis_validators_root, keys.public())
        .with_context(cannot_use)?;
    info!(env.log, "Validator client started"; "keys" => keys.public().len());
    let signer = Worker::spawn("signer", Signer::new(keys, protection, testnet.clone(), env.log.clone()))?;
    let node = BeaconClient::new(&options.beacon_node, Duration::from_millis(env.clock.slot_ms() * 2))?;
    node.wait_until_up(testnet, &env.log).await?;
    Duties::new(env, signer, node, options).run(registration).await
}
