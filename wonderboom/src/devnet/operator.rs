//! One operator of the devnet, and the command lines of its processes.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};

use censorship::Attack;
use types::Region;

use super::addresses::Addresses;
use super::datadir::DevnetDir;
use crate::fraction::Fraction;
use crate::genesis::NetworkArgs;

/// Everyone boots from the same few beacon nodes, so no gateway is closer to its own.
const BOOT_NODES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Role {
    BeaconNode,
    ValidatorClient,
    Gateway,
}

impl Role {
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

/// The validators that collude, all at the last operator.
#[derive(Clone, Copy)]
pub(super) struct Faction {
    pub(super) attack: Attack,
    pub(super) validators: u64,
}

impl Operator {
    pub(super) fn all(
        dir: &DevnetDir,
        addresses: Vec<Addresses>,
        network: &NetworkArgs,
        offline: Fraction,
        faction: Option<Faction>,
    ) -> Vec<Self> {
        let boot_nodes: Vec<_> = addresses
            .iter()
            .take(BOOT_NODES)
            .map(|it| it.beacon_node.to_string())
            .collect();
        let honest_operators = addresses.len() - usize::from(faction.is_some());
        let honest = network.validators - faction.map_or(0, |faction| faction.validators);
        let share = |number: usize| {
            honest * number as u64 / honest_operators as u64
                ..honest * (number as u64 + 1) / honest_operators as u64
        };
        let operator = |(number, addresses)| {
            let attack = faction
                .filter(|_| number == honest_operators)
                .map(|faction| faction.attack);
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
            Self {
                number,
                validators: start..end,
                online: start
                    ..end
                        - if attack.is_some() {
                            0
                        } else {
                            offline.of(end) - offline.of(start)
                        },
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

    pub(super) fn metrics(&self) -> impl Iterator<Item = (Role, SocketAddr)> {
        Role::ALL
            .into_iter()
            .zip(self.addresses.metrics.into_iter().flatten())
    }

    pub(super) fn datadir(&self, role: Role) -> PathBuf {
        self.dir.join(role.command().replace('-', "_"))
    }

    pub(super) fn gateway_token_file(&self) -> PathBuf {
        self.datadir(Role::Gateway).join(gateway::TOKEN_FILE)
    }

    /// Everything after the program's name.
    pub(super) fn arguments(&self, role: Role, testnet_dir: &Path) -> Vec<String> {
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
            ("--datadir", text(&self.datadir(role))),
        ];
        match role {
            Role::BeaconNode => flags.extend(listen(
                self.addresses.beacon_node,
                self.addresses.beacon_api,
            )),
            Role::Gateway => {
                flags.extend(listen(self.addresses.gateway, self.addresses.gateway_api))
            }
            Role::ValidatorClient => {
                flags.extend([("--devnet-keys", format!("{:?}", self.online))])
            }
        }
        if role != Role::Gateway {
            flags.extend([
                ("--gateway", self.gateway_api()),
                ("--gateway-token-file", text(&self.gateway_token_file())),
            ]);
        }
        if let Some((url, secret)) = self.engine.as_ref().filter(|_| role == Role::BeaconNode) {
            flags.extend([
                ("--execution-endpoint", url.clone()),
                ("--execution-jwt", text(secret)),
            ]);
        }
        let metrics = self.metrics().find(|(whose, _)| *whose == role);
        flags.extend(metrics.map(|(_, address)| ("--metrics-port", address.port().to_string())));
        match (role, &self.attack) {
            (Role::BeaconNode, Some((attack, _))) => flags.push(("--attack", attack.name.into())),
            (Role::Gateway, Some((attack, victims))) => flags.extend([
                ("--attack", attack.name.into()),
                ("--faulty-keys", format!("{:?}", self.online)),
                ("--victims", format!("{victims:?}")),
            ]),
            (Role::ValidatorClient, _) => {
                flags.extend(self.region.map(|region| ("--region", region.to_string())))
            }
            _ => {}
        }
        if role != Role::BeaconNode {
            flags.push(("--beacon-nodes", self.beacon_api()));
        }
        [role.command().into()]
            .into_iter()
            .chain(
                flags
                    .into_iter()
                    .flat_map(|(flag, value)| [flag.into(), value]),
            )
            .chain(metrics.map(|_| "--metrics".into()))
            .collect()
    }
}
