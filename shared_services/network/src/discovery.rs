//! Finding beacon nodes by discv5.
//!
//! A gateway only asks. Its record has a throwaway key and no TCP port, so it is nobody's find.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::Bytes;
use anyhow::{Context, Result, anyhow};
use discv5::{ConfigBuilder, Discv5, Enr, ListenConfig, RateLimiterBuilder};
use enr::{CombinedKey, EnrPublicKey, NodeId};
use environment::{SlotClock, compute};
use libp2p::identity::{PublicKey, secp256k1};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use rand::seq::SliceRandom;
use slog::warn;

use crate::handle::about;
use crate::{BootNode, Network, Role, node_record};

/// Searching stops while this many beacon nodes have been dialled. Those that dial in do not count, since anyone can.
const TARGET_PEERS: usize = 16;
/// The pause between searches doubles from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];
/// Nodes that were found earlier are dialled again this often, so that a lost link is soon back.
const REDIAL: Duration = Duration::from_secs(2);
/// Unsolicited packets a second, from one address and in all. The defaults would ban a network's start.
const PACKETS: (u64, u64) = (64, 512);
const BAN: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub struct DiscoveryOptions {
    /// The UDP port; by default, the number of the TCP port.
    pub port: Option<u16>,
    /// The address to advertise; by default the one listened on, or else what peers report.
    pub advertised: Option<IpAddr>,
}

pub(crate) struct Discovery {
    service: Discv5,
    boot_addresses: Vec<SocketAddr>,
    /// Where a beacon node keeps its record.
    record_file: Option<PathBuf>,
}

impl Discovery {
    pub(crate) fn new(
        network: &Network,
        discovery: DiscoveryOptions,
        boot_nodes: &[BootNode],
        record_file: Option<PathBuf>,
    ) -> Result<Self> {
        let tcp = network.address();
        let udp = SocketAddr::new(tcp.ip(), discovery.port.unwrap_or(tcp.port()));
        let socket = std::net::UdpSocket::bind(udp)
            .with_context(|| format!("cannot listen for discovery on {udp}"))?;
        socket.set_nonblocking(true)?;
        let port = socket.local_addr()?.port();
        let socket = Some(Arc::new(tokio::net::UdpSocket::from_std(socket)?));

        let mut record = Enr::builder();
        let is_node = network.0.role == Role::BeaconNode;
        let ip = discovery
            .advertised
            .or(Some(tcp.ip()).filter(|ip| !ip.is_unspecified()));
        ip.map(|ip| record.ip(ip));
        let listen = if tcp.is_ipv4() {
            is_node.then(|| record.tcp4(tcp.port()));
            record.udp4(port);
            ListenConfig::FromSockets {
                ipv4: socket,
                ipv6: None,
            }
        } else {
            is_node.then(|| record.tcp6(tcp.port()));
            record.udp6(port);
            ListenConfig::FromSockets {
                ipv4: None,
                ipv6: socket,
            }
        };
        let key = if is_node {
            for (key, value) in node_record::chain_fields(network) {
                record.add_value(key, &value);
            }
            CombinedKey::secp256k1_from_bytes(&mut network.identity().secret())?
        } else {
            CombinedKey::generate_secp256k1()
        };
        let mut record = record.build(&key)?;
        let record_file = record_file.filter(|_| is_node);
        if let Some(path) = &record_file {
            node_record::number_after_stored(&mut record, &key, path)?;
        } else if is_node {
            // With nothing stored, only the time outranks the record of an earlier run.
            record.set_seq(SlotClock::unix_ms(), &key)?;
        }
        network.0.record.send_replace(Some(record.clone()));

        let mut config = ConfigBuilder::new(listen);
        ip.map(|_| config.disable_enr_update());
        let second = Duration::from_secs(1);
        let (each, all) = PACKETS;
        let limiter = RateLimiterBuilder::new()
            .total_n_every(all, second)
            .node_n_every(each, second)
            .ip_n_every(each, second)
            .build();
        config
            .filter_rate_limiter(limiter.ok())
            .ban_duration(Some(BAN));
        let service = Discv5::new(
            record,
            key,
            config
                .enable_packet_filter()
                .filter_max_nodes_per_ip(None)
                .build(),
        )
        .map_err(|error| anyhow!(error))?;
        let mut boot_addresses = Vec::new();
        for node in boot_nodes {
            match node {
                BootNode::Address(address) => boot_addresses.push(*address),
                // This fails for the node's own record, and for one of the other IP version.
                BootNode::Record(record) => _ = service.add_enr(Enr::clone(record)),
            }
        }
        Ok(Self {
            service,
            boot_addresses,
            record_file,
        })
    }

    pub(crate) async fn run(mut self, network: Network) {
        if let Err(error) = self.service.start().await {
            return warn!(network.0.log, "Discovery did not start"; "error" => %error);
        }
        let [mut pause, longest] = PAUSES;
        let mut next_search = Instant::now();
        loop {
            self.advertise(&network).await;
            let links = network.links().await;
            for link in links
                .iter()
                .filter(|link| self.boot_addresses.contains(&link.remote))
            {
                self.introduce(link.peer, link.remote).await;
            }
            let directory = network.directory();
            let dialled = links
                .iter()
                .filter(|link| link.is_outbound && directory.validators_behind(&link.peer) == 0);
            let wanted = TARGET_PEERS.saturating_sub(dialled.count());
            let mut records = Vec::new();
            if wanted > 0 && next_search <= Instant::now() {
                records = self
                    .service
                    .find_node(NodeId::random())
                    .await
                    .unwrap_or_default();
                next_search = Instant::now() + about(pause);
                pause = if links.is_empty() {
                    PAUSES[0]
                } else {
                    longest.min(pause * 2)
                };
            }
            // A search does not return the nodes that it started from.
            records.extend(self.service.table_entries_enr());
            records.shuffle(&mut rand::rng());
            let found = records
                .iter()
                .filter_map(|record| as_peer(record, &network));
            let linked: HashSet<_> = links.iter().map(|link| link.peer).collect();
            let new = found.filter(|(peer, _)| !linked.contains(peer) && !network.is_banned(*peer));
            new.take(wanted)
                .for_each(|(peer, address)| network.connect(peer, address));
            tokio::time::sleep(about(pause.min(REDIAL))).await;
        }
    }

    /// Fetches the record of a boot node that was given by its address.
    async fn introduce(&self, peer: PeerId, address: SocketAddr) {
        let is_known = self
            .service
            .table_entries_enr()
            .iter()
            .any(|record| peer_id(record) == Some(peer));
        let udp = Multiaddr::from(address.ip())
            .with(Protocol::Udp(address.port()))
            .with(Protocol::P2p(peer));
        if !is_known && let Ok(record) = self.service.request_enr(udp).await {
            _ = self.service.add_enr(record);
        }
    }

    async fn advertise(&self, network: &Network) {
        if network.0.role == Role::BeaconNode {
            for (key, value) in node_record::chain_fields(network) {
                if field(&self.service.local_enr(), key).as_ref() != Some(&value) {
                    _ = self.service.enr_insert(key, &value);
                }
            }
        }
        let record = self.service.local_enr();
        let before = network.0.record.send_replace(Some(record.clone()));
        if before.is_none_or(|before| before.seq() != record.seq())
            && let Some(path) = self.record_file.clone()
            && let Err(error) = compute(move || node_record::store(&record, &path)).await
        {
            warn!(network.0.log, "Could not store the node record"; "error" => format!("{error:#}"));
        }
    }
}

fn field(record: &Enr, key: &str) -> Option<Bytes> {
    record.get_decodable(key)?.ok()
}

fn peer_id(record: &Enr) -> Option<PeerId> {
    let key = secp256k1::PublicKey::try_from_bytes(&record.public_key().encode()).ok()?;
    Some(PublicKey::from(key).to_peer_id())
}

/// Where to dial the record's node, if it is a beacon node of this network.
fn as_peer(record: &Enr, network: &Network) -> Option<(PeerId, SocketAddr)> {
    let address = if network.address().is_ipv4() {
        record.tcp4_socket()?.into()
    } else {
        record.tcp6_socket()?.into()
    };
    network
        .is_current_digest(field(record, "eth2")?.get(..4)?)
        .then_some((peer_id(record)?, address))
}
