//! The validator client: it holds the keys, and signs every message of its validators.
//!
//! It talks only to its own beacon nodes and its own gateway. Before the fork it uses the standard
//! Beacon API. After it, blocks go to the beacon node and everything else leaves through the
//! gateway, as `spec/wonderboom/validator.md` specifies.

mod attesting;
mod duties;
#[cfg(fuzzing)]
pub mod fuzz;
mod gateway_record;
mod keymanager;
mod keyring;
mod keys;
mod proposing;
mod region;
mod signer;
mod sync_committee;
mod voting;

use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::{BeaconClient, OwnGateway, Url};
use environment::metrics::Registry;
use environment::{Environment, Process, Worker};
pub use keystore::Directories;
use slashing_protection::SlashingProtection;
use slog::{info, warn};
use types::{Address, Region, Root};

use crate::duties::DutiesService;
use crate::gateway_record::LastRecord;
use crate::keys::{Key, KeyFiles};
use crate::region::RegionRegistration;
use crate::signer::Signer;

/// The slashing-protection database's name in the datadir.
pub const SLASHING_PROTECTION_FILE: &str = "slashing_protection.redb";

/// How to run a validator client.
pub struct Options {
    /// Which of the publicly known interop keys to use.
    pub devnet_keys: Option<Range<u64>>,
    /// Keystores to use, beside those that the Keymanager API has put in the datadir.
    pub keystores: Option<Directories>,
    /// The beacon nodes, in order of preference. The first that works is used.
    pub beacon_nodes: Vec<Url>,
    /// The URL of the gateway's private API.
    pub gateway: Url,
    /// The file with that API's bearer token.
    pub gateway_token_file: PathBuf,
    /// Start with an empty slashing-protection database if there is none.
    pub init_slashing_protection: bool,
    /// The region to register for all the validators.
    pub region: Option<Region>,
    /// Where the fees of proposed blocks go. Zero leaves the choice to the beacon node.
    pub fee_recipient: Address,
    pub graffiti: Root,
    /// Where to serve the Keymanager API, if anywhere.
    pub keymanager_address: Option<SocketAddr>,
    /// Where to serve Prometheus metrics, if anywhere.
    pub metrics_address: Option<SocketAddr>,
}

/// Opens the slashing protection in a validator client's datadir. A missing database is an error,
/// unless `create` is set.
pub fn open_slashing_protection(env: &Environment, create: bool) -> Result<SlashingProtection> {
    let genesis_validators_root = env.testnet.genesis_validators_root;
    let path = env.datadir.file(SLASHING_PROTECTION_FILE);
    let cannot_use = || format!("cannot use the slashing protection in {}", path.display());
    if create {
        SlashingProtection::initialize(&path, genesis_validators_root).with_context(cannot_use)?;
    }
    ensure!(
        path.exists(),
        "the slashing protection {} is missing; restore or import it or, if these keys have never signed, pass --init-slashing-protection",
        path.display()
    );
    SlashingProtection::open(
        &path,
        genesis_validators_root,
        env.testnet.slots_per_epoch(),
    )
    .with_context(cannot_use)
}

/// Runs a validator client until the future is dropped or a fatal error occurs.
pub fn run(env: &Environment, options: Options) -> Process<'_> {
    Box::pin(serve(env, options))
}

async fn serve(env: &Environment, options: Options) -> Result<()> {
    let testnet = &env.testnet;
    let config = &env.testnet.config;
    ensure!(
        options.devnet_keys.is_none() || config.wonderboom_devnet,
        "devnet keys are public, and this network does not set WONDERBOOM_DEVNET"
    );
    ensure!(
        options.region.is_none() || config.wonderboom_regions,
        "--region needs a network that sets WONDERBOOM_REGIONS"
    );
    let mut signer = Signer::new(
        open_slashing_protection(env, options.init_slashing_protection)?,
        testnet.clone(),
        env.log.clone(),
    );
    if options.init_slashing_protection
        && options
            .keystores
            .as_ref()
            .is_some_and(|dirs| dirs.validators.join("slashing_protection.sqlite").exists())
    {
        warn!(
            env.log,
            "Lighthouse's slashing protection is beside these keys, and is not read: export it, and import that"
        );
    }
    let register = |region| {
        RegionRegistration::open(
            &env.datadir.file("region.ssz"),
            region,
            testnet.epoch_of(env.clock.now()),
        )
    };
    let registration = options.region.map(register).transpose()?;
    let last_record = LastRecord::open(&env.datadir.file("gateway_record.ssz"))?;

    let files = KeyFiles::new(
        &env.datadir.file(""),
        options.keystores.clone(),
        config.wonderboom_devnet,
    );
    let devnet_keys = options.devnet_keys.clone();
    let stored = files.clone();
    let load = move || {
        let mut keys = stored.load()?;
        keys.extend(Key::devnet(devnet_keys.unwrap_or_default()));
        signer.change_keys(keys, |_| true).map(|()| signer)
    };
    let signer = tokio::task::spawn_blocking(load).await??;
    ensure!(
        !signer.keys.all().is_empty()
            || options.devnet_keys.is_some()
            || options.keymanager_address.is_some(),
        "there are no keys: give --validators-dir or --devnet-keys, or --http to import some"
    );
    info!(env.log, "Validator client started"; "keys" => signer.keys.all().len());

    let slot = Duration::from_millis(env.clock.slot_ms());
    let node = BeaconClient::with_fallbacks(&options.beacon_nodes, slot * 2)?;
    let gateway = OwnGateway::new(&options.gateway, options.gateway_token_file.clone(), slot)?;
    let duties = DutiesService::new(
        env,
        Worker::spawn("signer", signer)?,
        node,
        gateway,
        &options,
    );
    let metrics_source = duties.clone();
    let collect = move |registry: &mut Registry| metrics_source.collect_metrics(registry);
    tokio::select! {
        result = keymanager::serve(options.keymanager_address, env, duties.clone(), files) => result,
        result = api::server::serve_metrics(options.metrics_address, collect) => result,
        result = duties.run(last_record, registration) => result,
    }
}
