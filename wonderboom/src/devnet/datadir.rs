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
use super::operator::{Operator, Role};
use crate::genesis::NetworkArgs;

const MANIFEST: &str = "devnet.json";
/// Holds the number of operators. It is written last, so it also says that the set-up was finished.
const OPERATORS: &str = "operators.txt";
/// Holds the genesis hash of the external execution clients, if there are any.
const EXECUTION: &str = "execution.txt";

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

    /// Resumes the network that is here if it is the one asked for, and otherwise makes one.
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
        let mut wanted = network.config();
        // No flag sets this, so a directory that lacks the key is still the network asked for.
        wanted.wonderboom_carried_votes = testnet.config.wonderboom_carried_votes;
        let found = testnet.config.values();
        let wanted = wanted.values();
        let differences = found
            .iter()
            .zip(wanted.values())
            .filter(|((_, found), wanted)| found != wanted);
        // Many values follow from the preset and the count, so a difference in those is the one to name.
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

        // The embedded execution layer cannot follow an external client's chain, nor the other way round.
        let hash_file = self.path.join(EXECUTION);
        let hash = network
            .execution
            .as_ref()
            .map(|it| it.header.block_hash.to_string());
        if let Some(hash) = hash.as_ref().filter(|_| !count_file.exists()) {
            write_atomically(&hash_file, format!("{hash}\n").as_bytes(), 0o644)?;
        }
        let found = hash_file
            .exists()
            .then(|| read_text(&hash_file))
            .transpose()?;
        let [found, wanted] =
            [&found, &hash].map(|hash| hash.as_deref().map_or("the embedded one", str::trim));
        ensure!(
            found == wanted,
            "the datadir {} is from another network: its execution genesis is {found}, not {wanted}",
            self.path.display()
        );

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
            // With other key ranges, a key would lose sight of its slashing protection.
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
                .map(|operator| operator.datadir(Role::ValidatorClient))
            {
                let cannot = || format!("cannot set up {}", datadir.display());
                fs::create_dir_all(&datadir).with_context(cannot)?;
                let file = datadir.join(validator_client::SLASHING_PROTECTION_FILE);
                SlashingProtection::initialize(&file, testnet.genesis_validators_root)
                    .with_context(cannot)?;
            }
            write_atomically(&count_file, format!("{division}\n").as_bytes(), 0o644)?;
        }
        // Scripts wait for this file, and must not find the last run's.
        _ = fs::remove_file(self.path.join(MANIFEST));
        Ok(testnet)
    }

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
                "metrics": BTreeMap::from_iter(operator.metrics().map(|(role, address)| (role, format!("http://{address}/metrics")))),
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
