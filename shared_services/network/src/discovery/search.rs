//! Runs discv5, and dials the beacon nodes that it finds.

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
use slog::{debug, warn};
use tokio::sync::watch;

use super::boot_dialler::{BootDialler, Contact};
use super::boot_nodes::BootEntry;
use super::local_enr::{WONDERBOOM_KEY, chain_fields, sequence_and_store, store};
use crate::commands::{Command, SwarmHandle};
use crate::globals::Globals;
use crate::identity::Role;
use crate::jitter::jittered;
use crate::peers::PeerManager;
use crate::records::RecordStore;
use crate::transport::{to_multiaddr, to_quic_multiaddr};

/// Searching stops at this many outbound connections to beacon nodes. Inbound ones do not count,
/// because an attacker could make them all.
const TARGET_PEERS: usize = 16;
/// The pause between searches doubles from the minimum to the maximum.
const MIN_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// How often nodes that were found earlier are dialled again, to replace lost connections.
const REDIAL_INTERVAL: Duration = Duration::from_secs(2);
/// The limits on unsolicited packets in a second. With discv5's defaults, nodes would ban each
/// other when a network starts.
const MAX_PACKETS_PER_SENDER: u64 = 64;
const MAX_PACKETS: u64 = 512;
/// How long discv5 bans a sender that exceeds its limit.
const BAN_DURATION: Duration = Duration::from_secs(60);

/// How a process takes part in discv5.
#[derive(Debug, Clone, Copy)]
pub struct DiscoveryOptions {
    /// The UDP port; by default, the number of the TCP port.
    pub port: Option<u16>,
    /// The address to advertise; by default the one listened on, or else what peers report.
    pub advertised: Option<IpAddr>,
}

/// The task that keeps this process's ENR current, and finds it peers.
pub(crate) struct Discovery {
    discv5: Discv5,
    globals: Arc<Globals>,
    /// The boot nodes that were given by address, and not by ENR.
    boot_contacts: Vec<watch::Receiver<Contact>>,
    /// Where a beacon node stores its ENR.
    enr_file: Option<PathBuf>,
    /// Where the rest of the process reads the ENR.
    local_enr: watch::Sender<Option<Enr>>,
}

impl Discovery {
    /// Binds the UDP port, and builds the local ENR.
    pub(crate) fn new(
        globals: Arc<Globals>,
        options: DiscoveryOptions,
        boot_nodes: &[BootEntry],
        boot_diallers: &[BootDialler],
        enr_file: Option<PathBuf>,
        local_enr: watch::Sender<Option<Enr>>,
    ) -> Result<Self> {
        let tcp = globals.address;
        let udp = SocketAddr::new(tcp.ip(), options.port.unwrap_or(tcp.port()));
        let socket = std::net::UdpSocket::bind(udp)
            .with_context(|| format!("cannot listen for discovery on {udp}"))?;
        socket.set_nonblocking(true)?;
        let udp_port = socket.local_addr()?.port();
        let socket = Some(Arc::new(tokio::net::UdpSocket::from_std(socket)?));
        let listen = if tcp.is_ipv4() {
            ListenConfig::FromSockets {
                ipv4: socket,
                ipv6: None,
            }
        } else {
            ListenConfig::FromSockets {
                ipv4: None,
                ipv6: socket,
            }
        };

        let is_beacon_node = globals.role == Role::BeaconNode;
        let key = if is_beacon_node {
            CombinedKey::secp256k1_from_bytes(&mut globals.identity.secret())?
        } else {
            CombinedKey::generate_secp256k1()
        };
        let ip = options
            .advertised
            .or(Some(tcp.ip()).filter(|ip| !ip.is_unspecified()));
        let mut enr = build_enr(&globals, &key, ip, udp_port)?;
        let enr_file = enr_file.filter(|_| is_beacon_node);
        if let Some(path) = &enr_file {
            sequence_and_store(&mut enr, &key, path)?;
        } else if is_beacon_node {
            // With nothing stored, only the time is sure to supersede the ENR of an earlier run.
            enr.set_seq(SlotClock::unix_ms(), &key)?;
        }
        local_enr.send_replace(Some(enr.clone()));

        let config = build_config(listen, ip.is_some());
        let discv5 = Discv5::new(enr, key, config).map_err(|error| anyhow!(error))?;
        let discovery = Self {
            discv5,
            globals,
            boot_contacts: boot_diallers
                .iter()
                .map(BootDialler::watch_contact)
                .collect(),
            enr_file,
            local_enr,
        };
        for enr in boot_nodes.iter().filter_map(BootEntry::record) {
            discovery.add_boot_enr(enr.clone());
        }
        Ok(discovery)
    }

    /// Searches and dials whenever there are too few peers, for ever.
    pub(crate) async fn run(
        mut self,
        swarm: SwarmHandle,
        peers: Arc<PeerManager>,
        records: Arc<RecordStore>,
    ) {
        if let Err(error) = self.discv5.start().await {
            return warn!(self.globals.log, "Discovery did not start"; "error" => %error);
        }
        let mut pause = MIN_PAUSE;
        let mut next_search = Instant::now();
        loop {
            self.update_local_enr().await;
            for contact in &self.boot_contacts {
                let contact = *contact.borrow();
                if let Some((peer, address)) = contact {
                    self.fetch_boot_enr(peer, address).await;
                }
            }
            let links = swarm.links().await;
            let directory = records.directory();
            let outbound_beacon_nodes = links
                .iter()
                .filter(|link| link.is_outbound && directory.validator_count_of(&link.peer) == 0);
            let wanted = TARGET_PEERS.saturating_sub(outbound_beacon_nodes.count());
            let mut enrs = Vec::new();
            if wanted > 0 && next_search <= Instant::now() {
                match self.discv5.find_node(NodeId::random()).await {
                    Ok(found) => enrs = found,
                    Err(error) => {
                        debug!(self.globals.log, "A search for peers failed"; "reason" => %error)
                    }
                }
                next_search = Instant::now() + jittered(pause);
                pause = if links.is_empty() {
                    MIN_PAUSE
                } else {
                    MAX_PAUSE.min(pause * 2)
                };
            }
            // A search does not return the nodes that it started from.
            enrs.extend(self.discv5.table_entries_enr());
            enrs.shuffle(&mut rand::rng());
            let connected: HashSet<_> = links.iter().map(|link| link.peer).collect();
            let candidates = enrs
                .iter()
                .filter_map(|enr| dial_target(enr, &self.globals))
                .filter(|(peer, _)| !connected.contains(peer) && !peers.is_banned(*peer))
                .filter(|(peer, _)| peers.backoff.may_dial(*peer, Instant::now()));
            for (peer, addresses) in candidates.take(wanted) {
                swarm.send(Command::Connect(peer, addresses));
            }
            tokio::time::sleep(jittered(pause.min(REDIAL_INTERVAL))).await;
        }
    }

    /// Discv5 refuses this node's own ENR, and one of the other IP version.
    fn add_boot_enr(&self, enr: Enr) {
        let node = enr.node_id();
        if let Err(reason) = self.discv5.add_enr(enr) {
            debug!(self.globals.log, "Refused a boot node's ENR";
                "node_id" => %node,
                "reason" => reason);
        }
    }

    /// Fetches the ENR of a boot node that was given by its address, unless it is known.
    async fn fetch_boot_enr(&self, peer: PeerId, address: SocketAddr) {
        if self
            .discv5
            .table_entries_enr()
            .iter()
            .any(|enr| peer_id(enr) == Some(peer))
        {
            return;
        }
        let udp = Multiaddr::from(address.ip())
            .with(Protocol::Udp(address.port()))
            .with(Protocol::P2p(peer));
        match self.discv5.request_enr(udp).await {
            Ok(enr) => self.add_boot_enr(enr),
            Err(error) => {
                debug!(self.globals.log, "Could not fetch a boot node's ENR";
                    "address" => %address,
                    "reason" => %error)
            }
        }
    }

    /// Updates the ENR's fields for the current epoch, and stores it if it has changed.
    async fn update_local_enr(&self) {
        if self.globals.role == Role::BeaconNode {
            for (key, value) in chain_fields(&self.globals) {
                if field(&self.discv5.local_enr(), key).as_ref() != Some(&value) {
                    _ = self.discv5.enr_insert(key, &value);
                }
            }
        }
        let enr = self.discv5.local_enr();
        let before = self.local_enr.send_replace(Some(enr.clone()));
        if before.is_none_or(|before| before.seq() != enr.seq())
            && let Some(path) = self.enr_file.clone()
            && let Err(error) = compute(move || store(&enr, &path)).await
        {
            warn!(self.globals.log, "Could not store the node record";
                "error" => format!("{error:#}"));
        }
    }
}

/// A gateway's ENR has neither a TCP port nor the chain's fields, so no node will dial it.
fn build_enr(
    globals: &Globals,
    key: &CombinedKey,
    ip: Option<IpAddr>,
    udp_port: u16,
) -> Result<Enr> {
    let tcp = globals.address;
    let mut builder = Enr::builder();
    if let Some(ip) = ip {
        builder.ip(ip);
    }
    match tcp {
        SocketAddr::V4(_) => builder.udp4(udp_port),
        SocketAddr::V6(_) => builder.udp6(udp_port),
    };
    if globals.role == Role::BeaconNode {
        match tcp {
            SocketAddr::V4(_) => builder.tcp4(tcp.port()),
            SocketAddr::V6(_) => builder.tcp6(tcp.port()),
        };
        if let Some(quic) = globals.quic_address {
            builder.add_value(quic_key(quic), &quic.port());
        }
        for (name, value) in chain_fields(globals) {
            builder.add_value(name, &value);
        }
    }
    Ok(builder.build(key)?)
}

/// Unless the IP address is known, discv5 sets it to the one that peers report.
fn build_config(listen: ListenConfig, is_ip_known: bool) -> discv5::Config {
    let second = Duration::from_secs(1);
    let limiter = RateLimiterBuilder::new()
        .total_n_every(MAX_PACKETS, second)
        .node_n_every(MAX_PACKETS_PER_SENDER, second)
        .ip_n_every(MAX_PACKETS_PER_SENDER, second)
        .build();
    let mut config = ConfigBuilder::new(listen);
    if is_ip_known {
        config.disable_enr_update();
    }
    config
        .filter_rate_limiter(limiter.ok())
        .ban_duration(Some(BAN_DURATION))
        .enable_packet_filter()
        .filter_max_nodes_per_ip(None)
        .build()
}

fn field(enr: &Enr, key: &str) -> Option<Bytes> {
    enr.get_decodable(key)?.ok()
}

fn peer_id(enr: &Enr) -> Option<PeerId> {
    let key = secp256k1::PublicKey::try_from_bytes(&enr.public_key().encode()).ok()?;
    Some(PublicKey::from(key).to_peer_id())
}

/// The ENR's key for a QUIC port of the same IP version as `address`.
fn quic_key(address: SocketAddr) -> &'static str {
    if address.is_ipv4() { "quic" } else { "quic6" }
}

/// The first release's ENR lacks the key, but names the fork once that is the current or next one.
fn is_wonderboom(enr: &Enr, fork_id: &[u8], globals: &Globals) -> bool {
    let config = &globals.testnet.config;
    let names_the_fork = environment::wonderboom_fork_slot(config).is_some()
        && fork_id.get(4..8) == Some(config.wonderboom_fork_version.as_slice());
    names_the_fork || field(enr, WONDERBOOM_KEY).is_some()
}

/// Where to dial the ENR's node, best first, if it is a beacon node that this process can use.
pub(crate) fn dial_target(enr: &Enr, globals: &Globals) -> Option<(PeerId, Vec<Multiaddr>)> {
    let fork_id = field(enr, "eth2")?;
    let is_wonderboom = is_wonderboom(enr, &fork_id, globals);
    let is_usable = is_wonderboom || globals.role == Role::BeaconNode;
    if !is_usable || !globals.is_current_digest(fork_id.get(..4)?) {
        return None;
    }
    let (ip, tcp_port): (IpAddr, _) = if globals.address.is_ipv4() {
        (enr.ip4()?.into(), enr.tcp4())
    } else {
        (enr.ip6()?.into(), enr.tcp6())
    };
    let quic_port = globals
        .quic_address
        .and_then(|own| enr.get_decodable::<u16>(quic_key(own))?.ok());
    let quic = quic_port.map(|port| to_quic_multiaddr((ip, port).into()));
    let tcp = tcp_port.map(|port| to_multiaddr((ip, port).into()));
    // The specification prefers QUIC. But a QUIC peer that restarts gets no gossip until its old
    // connection has timed out, which is several slots, whereas TCP notices at once.
    let order = if is_wonderboom {
        [tcp, quic]
    } else {
        [quic, tcp]
    };
    let addresses: Vec<_> = order.into_iter().flatten().collect();
    (!addresses.is_empty()).then_some((peer_id(enr)?, addresses))
}
