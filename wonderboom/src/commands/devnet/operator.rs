//! One operator of the devnet, and the command lines of its processes.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};

use censorship::Attack;
use types::Region;

use super::addresses::Addresses;
use super::datadir::DevnetDir;
use crate::args::fraction::Fraction;
use crate::args::network::NetworkArgs;
use crate::lab::args::FaultyOperator;

/// Every process boots from the same few beacon nodes, so the boot list does not reveal which
/// beacon node a gateway belongs to.
const BOOT_NODES: usize = 8;

/// One of an operator's three processes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ProcessKind {
    BeaconNode,
    ValidatorClient,
    Gateway,
}

impl ProcessKind {
    pub(super) const ALL: [Self; 3] = [Self::BeaconNode, Self::Gateway, Self::ValidatorClient];

    pub(super) fn command(self) -> &'static str {
        match self {
            Self::BeaconNode => "beacon-node",
            Self::ValidatorClient => "validator-client",
            Self::Gateway => "gateway",
        }
    }
}

pub(super) struct Operator {
    pub(super) number: usize,
    pub(super) validators: Range<u64>,
    /// The validators whose keys are loaded. The rest of the range is offline.
    pub(super) online: Range<u64>,
    pub(super) addresses: Addresses,
    pub(super) region: Option<Region>,
    /// What a faulty operator does, and to which validators.
    pub(super) attack: Option<(Attack, Range<u64>)>,
    boot_nodes: String,
    /// The URL of its execution client, and the file with their secret.
    engine: Option<(String, PathBuf)>,
    dir: PathBuf,
}

impl Operator {
    /// One operator for each of `addresses`. The honest ones share the honest validators equally.
    pub(super) fn all(
        dir: &DevnetDir,
        addresses: Vec<Addresses>,
        network: &NetworkArgs,
        offline: Fraction,
        faulty: Option<FaultyOperator>,
    ) -> Vec<Self> {
        let boot_nodes: Vec<_> = addresses
            .iter()
            .take(BOOT_NODES)
            .map(|it| it.beacon_node.to_string())
            .collect();
        let honest_operators = addresses.len() - usize::from(faulty.is_some());
        let honest = network.validators - faulty.map_or(0, |faulty| faulty.validators);
        let share = |number: usize| {
            honest * number as u64 / honest_operators as u64
                ..honest * (number as u64 + 1) / honest_operators as u64
        };
        let operator = |(number, addresses)| {
            let attack = faulty
                .filter(|_| number == honest_operators)
                .map(|faulty| faulty.attack);
            let Range { start, end } = if attack.is_some() {
                honest..network.validators
            } else {
                share(number)
            };
            // Two operators to a continent, each in a country of its own.
            let home = if attack.is_some_and(|attack| attack.crowds_a_region()) {
                0
            } else {
                number as u8
            };
            let offline_count = if attack.is_some() {
                0
            } else {
                offline.of(end) - offline.of(start)
            };
            Self {
                number,
                validators: start..end,
                online: start..end - offline_count,
                addresses,
                region: network
                    .regions
                    .then(|| Region(u32::from_be_bytes([home / 2 + 1, home % 2 + 1, 0, 0]))),
                attack: attack.map(|attack| (attack, share(0))),
                boot_nodes: boot_nodes.join(","),
                engine: network.engines.client(number).map(|(url, secret)| {
                    (
                        url.to_string(),
                        std::path::absolute(secret).unwrap_or(secret.clone()),
                    )
                }),
                dir: dir.path().join(format!("operator-{number}")),
            }
        };
        addresses.into_iter().enumerate().map(operator).collect()
    }

    pub(super) fn beacon_api(&self) -> String {
        format!("http://{}", self.addresses.beacon_api)
    }

    pub(super) fn gateway_api(&self) -> String {
        format!("http://{}", self.addresses.gateway_api)
    }

    pub(super) fn metrics(&self) -> impl Iterator<Item = (ProcessKind, SocketAddr)> {
        ProcessKind::ALL
            .into_iter()
            .zip(self.addresses.metrics.into_iter().flatten())
    }

    pub(super) fn datadir(&self, kind: ProcessKind) -> PathBuf {
        self.dir.join(kind.command().replace('-', "_"))
    }

    pub(super) fn gateway_token_file(&self) -> PathBuf {
        self.datadir(ProcessKind::Gateway).join(gateway::TOKEN_FILE)
    }

    /// A process's command line, after the program's name.
    pub(super) fn arguments(&self, kind: ProcessKind, testnet_dir: &Path) -> Vec<String> {
        let text = |path: &Path| path.display().to_string();
        let listen = |peers: SocketAddr, api: SocketAddr| {
            [
                ("--listen-address", peers.ip().to_string()),
                ("--port", peers.port().to_string()),
                ("--http-port", api.port().to_string()),
                ("--boot-nodes", self.boot_nodes.clone()),
            ]
        };
        let mut flags = vec![
            ("--testnet-dir", text(testnet_dir)),
            ("--datadir", text(&self.datadir(kind))),
        ];
        match kind {
            ProcessKind::BeaconNode => flags.extend(listen(
                self.addresses.beacon_node,
                self.addresses.beacon_api,
            )),
            ProcessKind::Gateway => {
                flags.extend(listen(self.addresses.gateway, self.addresses.gateway_api))
            }
            ProcessKind::ValidatorClient => {
                flags.extend([("--devnet-keys", format!("{:?}", self.online))])
            }
        }
        if kind != ProcessKind::Gateway {
            flags.extend([
                ("--gateway", self.gateway_api()),
                ("--gateway-token-file", text(&self.gateway_token_file())),
            ]);
        }
        if let Some((url, secret)) = self
            .engine
            .as_ref()
            .filter(|_| kind == ProcessKind::BeaconNode)
        {
            flags.extend([
                ("--execution-endpoint", url.clone()),
                ("--execution-jwt", text(secret)),
            ]);
        }
        let metrics = self.metrics().find(|(whose, _)| *whose == kind);
        if let Some((_, address)) = metrics {
            flags.push(("--metrics-port", address.port().to_string()));
        }
        match (kind, &self.attack) {
            (ProcessKind::BeaconNode, Some((attack, _))) => {
                flags.push(("--attack", attack.name.into()))
            }
            (ProcessKind::Gateway, Some((attack, victims))) => flags.extend([
                ("--attack", attack.name.into()),
                ("--faulty-keys", format!("{:?}", self.online)),
                ("--victims", format!("{victims:?}")),
            ]),
            _ => {}
        }
        if kind == ProcessKind::ValidatorClient
            && let Some(region) = self.region
        {
            flags.push(("--region", region.to_string()));
        }
        if kind != ProcessKind::BeaconNode {
            flags.push(("--beacon-nodes", self.beacon_api()));
        }
        let mut arguments = vec![kind.command().to_owned()];
        for (flag, value) in flags {
            arguments.extend([flag.to_owned(), value]);
        }
        if metrics.is_some() {
            arguments.push("--metrics".into());
        }
        arguments
    }
}
