//! Keeps a connection to each boot node that is given by its address or name.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use libp2p::PeerId;
use slog::debug;
use tokio::sync::{oneshot, watch};

use super::boot_nodes::BootPeer;
use crate::commands::{AddressDial, Command, SwarmHandle};
use crate::globals::Globals;
use crate::jitter::jittered;
use crate::peers::PeerManager;
use crate::transport::{to_multiaddr, to_quic_multiaddr};

/// How often a boot node that may not be dialled is looked at again.
const RECHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The peer that answered at a boot node's TCP address, if the last dial succeeded.
pub(super) type Contact = Option<(PeerId, SocketAddr)>;

/// The task for one boot node.
pub(crate) struct BootDialler {
    node: BootPeer,
    globals: Arc<Globals>,
    peers: Arc<PeerManager>,
    swarm: SwarmHandle,
    contact: watch::Sender<Contact>,
}

impl BootDialler {
    pub(crate) fn new(
        node: BootPeer,
        globals: Arc<Globals>,
        peers: Arc<PeerManager>,
        swarm: SwarmHandle,
    ) -> Self {
        Self {
            node,
            globals,
            peers,
            swarm,
            contact: watch::Sender::default(),
        }
    }

    pub(super) fn watch_contact(&self) -> watch::Receiver<Contact> {
        self.contact.subscribe()
    }

    /// Dials whenever there is no connection and the back-off allows, for ever.
    pub(crate) async fn run(self) {
        let mut failures = 0u32;
        loop {
            let Some(peer) = self.connect_until_closed(failures).await else {
                self.contact.send_replace(None);
                failures = failures.saturating_add(1);
                tokio::time::sleep(self.peers.backoff.unreachable_delay(failures)).await;
                continue;
            };
            failures = 0;
            while !self.may_dial(peer) {
                tokio::time::sleep(jittered(RECHECK_INTERVAL)).await;
            }
        }
    }

    /// Other clients may refuse a second connection.
    fn may_dial(&self, peer: PeerId) -> bool {
        let peers = &self.peers;
        peers.backoff.may_dial(peer, Instant::now())
            && !peers.is_banned(peer)
            && !peers.profiles.client(peer).is_stock()
    }

    /// Returns the peer, if there was a connection.
    async fn connect_until_closed(&self, failures: u32) -> Option<PeerId> {
        let address = self.resolve(failures).await.inspect_err(|error| {
            debug!(self.globals.log, "Could not dial";
                "address" => &self.node.host,
                "reason" => format_args!("{error:#}"))
        });
        let address = address.ok()?;
        let multiaddr = match self.node.is_quic {
            true => to_quic_multiaddr(address),
            false if address == self.globals.address => return None,
            false => to_multiaddr(address),
        };
        let (connected, peer) = oneshot::channel();
        let (guard, closed) = oneshot::channel();
        let dial = AddressDial {
            connected: Some(connected),
            _guard: guard,
        };
        self.swarm.send(Command::DialAddress(multiaddr, dial));
        let peer = peer.await.ok()?;
        if !self.node.is_quic {
            self.contact.send_replace(Some((peer, address)));
        }
        _ = closed.await;
        Some(peer)
    }

    /// A name is looked up for each dial, since its host may start later or move. Its addresses
    /// take turns.
    async fn resolve(&self, failures: u32) -> Result<SocketAddr> {
        let found = tokio::net::lookup_host((self.node.host.as_str(), self.node.port)).await?;
        let mut usable: Vec<_> = found
            .filter(|address| address.is_ipv4() == self.globals.address.is_ipv4())
            .collect();
        usable.sort();
        let turn = failures as usize % usable.len().max(1);
        let address = usable.get(turn).copied();
        address.context("it has no address of this process's IP version")
    }
}
