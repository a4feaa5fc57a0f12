//! The devnet's directory: the network's definition, a folder per operator, and `devnet.json`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use environment::{Testnet, lock_directory, read_text, write_atomically};
use serde_json::json;
use slashing_protection::SlashingProtection;

use super::children::Processes;
use super::operator::{Operator, ProcessKind};
use crate::args::network::NetworkArgs;

const MANIFEST: &str = "devnet.json";
/// Holds the number of operators. It is written last, so it also marks the set-up as finished.
const OPERATORS: &str = "operators.txt";
/// Holds the genesis hash of the external execution clients, if there are any.
const EXECUTION: &str = "execution.txt";
/// What an error message calls the execution genesis if there is no external client.
const EMBEDDED: &str = "the embedded one";

/// A devnet's directory, locked against other launchers.
pub(super) struct DevnetDir {
    path: PathBuf,
    _lock: File,
}

impl DevnetDir {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        // The paths go in command lines, which may be run again from anywhere and are kept as JSON.
        let path = std::path::absolute(path)
            .with_context(|| format!("cannot use '{}' as a datadir", path.display()))?;
        ensure!(
            path.to_str().is_some(),
            "the datadir's path {} is not valid UTF-8",
            path.display()
        );
        Ok(Self {
            _lock: lock_directory(&path)?,
            path,
        })
    }

    pub(super) fn temporary() -> Result<Self> {
        let dir = tempfile::Builder::new()
            .prefix("wonderboom-devnet-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        Self::lock(&dir.keep())
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn testnet_dir(&self) -> PathBuf {
        self.path.join("testnet")
    }

    /// Resumes the network in this directory, or creates one if there is none. Fails if the network
    /// here is not the one that the flags describe.
    pub(super) async fn open_network(
        &self,
        network: &NetworkArgs,
        operators: &[Operator],
        delay: impl FnOnce(Duration) -> u64 + Send + 'static,
    ) -> Result<Testnet> {
        let dir = self.testnet_dir();
        let count_file = self.path.join(OPERATORS);
        let testnet = if Testnet::exists(&dir) {
            Testnet::open(&dir)?
        } else {
            let used = count_file.exists() || self.path.join("network.txt").exists();
            ensure!(
                !used,
                "the datadir {} is from another network, whose testnet directory is not in it",
                self.path.display()
            );
            say!("Deriving {} validator keys", network.validators);
            let network = network.clone();
            tokio::task::spawn_blocking(move || network.create(&dir, delay)).await??
        };
        self.check_config(network, &testnet)?;
        self.check_execution_genesis(network)?;
        self.check_or_set_up_operators(operators, &testnet)?;
        // Scripts wait for this file, and must not find the last run's.
        _ = fs::remove_file(self.path.join(MANIFEST));
        Ok(testnet)
    }

    fn check_config(&self, network: &NetworkArgs, testnet: &Testnet) -> Result<()> {
        let mut wanted = network.config();
        // No flag sets this value, so a directory whose config lacks it still matches the flags.
        wanted.wonderboom_carried_votes = testnet.config.wonderboom_carried_votes;
        let found = testnet.config.values();
        let wanted = wanted.values();
        let differences = found
            .iter()
            .zip(wanted.values())
            .filter(|((_, found), wanted)| found != wanted);
        // Many values follow from the preset and the count, so a difference in those is the one to
        // name.
        let rank = |key: &str| {
            (
                key != "PRESET_BASE",
                key != "MIN_GENESIS_ACTIVE_VALIDATOR_COUNT",
            )
        };
        if let Some(((key, found), wanted)) = differences.min_by_key(|((key, _), _)| rank(key)) {
            bail!(
                "the datadir {} is from another network: its {key} is {found}, not {wanted}",
                self.path.display()
            );
        }

        Ok(())
    }

    /// The embedded execution layer cannot follow an external client's chain, nor the other way
    /// round. On a first run, this records which one is used.
    fn check_execution_genesis(&self, network: &NetworkArgs) -> Result<()> {
        let is_first_run = !self.path.join(OPERATORS).exists();
        let hash_file = self.path.join(EXECUTION);
        let hash = network
            .execution
            .as_ref()
            .map(|it| it.header.block_hash.to_string());
        if let Some(hash) = &hash
            && is_first_run
        {
            write_atomically(&hash_file, format!("{hash}\n").as_bytes(), 0o644)?;
        }
        let found = hash_file
            .exists()
            .then(|| read_text(&hash_file))
            .transpose()?;
        let found = found.as_deref().map_or(EMBEDDED, str::trim);
        let wanted = hash.as_deref().unwrap_or(EMBEDDED);
        ensure!(
            found == wanted,
            "the datadir {} is from another network: its execution genesis is {found}, not {wanted}",
            self.path.display()
        );

        Ok(())
    }

    /// On a first run, this creates each operator's empty slashing protection.
    fn check_or_set_up_operators(&self, operators: &[Operator], testnet: &Testnet) -> Result<()> {
        let count_file = self.path.join(OPERATORS);
        let division = match operators.last().filter(|last| last.attack.is_some()) {
            Some(faulty) => {
                format!(
                    "{} (a faulty one has validators {:?})",
                    operators.len(),
                    faulty.validators
                )
            }
            None => operators.len().to_string(),
        };
        if count_file.exists() {
            // With other key ranges, a key would move to a validator client that lacks its slashing
            // protection history.
            let found = read_text(&count_file)?;
            ensure!(
                found.trim() == division,
                "the datadir {} is from another network: its number of operators is {}, not {division}",
                self.path.display(),
                found.trim()
            );
        } else {
            for datadir in operators
                .iter()
                .map(|operator| operator.datadir(ProcessKind::ValidatorClient))
            {
                let cannot = || format!("cannot set up {}", datadir.display());
                environment::create_directory(&datadir, 0o777).with_context(cannot)?;
                let file = datadir.join(validator_client::SLASHING_PROTECTION_FILE);
                SlashingProtection::initialize(&file, testnet.genesis_validators_root)
                    .with_context(cannot)?;
            }
            write_atomically(&count_file, format!("{division}\n").as_bytes(), 0o644)?;
        }
        Ok(())
    }

    /// Writes `devnet.json`, which tells scripts where every process is.
    pub(super) fn write_manifest(
        &self,
        testnet: &Testnet,
        dashboard: &str,
        operators: &[Operator],
        processes: Vec<Processes>,
    ) -> Result<()> {
        let entry = |(operator, processes): (&Operator, Processes)| {
            json!({
                "beacon_api": operator.beacon_api(),
                "beacon_p2p": operator.addresses.beacon_node,
                "gateway": operator.addresses.gateway,
                "gateway_api": operator.gateway_api(),
                "validators": [operator.validators.start, operator.validators.end],
                "online_validators": [operator.online.start, operator.online.end],
                "region": operator.region.map(|region| region.to_string()),
                "attack": operator.attack.as_ref().map(|(attack, _)| attack.name),
                "metrics": BTreeMap::from_iter(operator.metrics().map(|(kind, address)| (kind, format!("http://{address}/metrics")))),
                "processes": processes,
            })
        };
        let operators: Vec<_> = operators.iter().zip(processes).map(entry).collect();
        let manifest = json!({"genesis_time": testnet.genesis_time, "dashboard": dashboard, "operators": operators});
        write_atomically(
            &self.path.join(MANIFEST),
            format!("{manifest:#}\n").as_bytes(),
            0o644,
        )
    }
}
