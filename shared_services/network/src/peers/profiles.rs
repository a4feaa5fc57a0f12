//! What is known of each connected peer: its client, and the protocols that it lacks.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use libp2p::{PeerId, StreamProtocol};

/// Another client may add protocols while it runs, as Lodestar does while it starts. So it is asked
/// again after this long, which doubles with each further refusal.
const FIRST_REFUSAL_MEMORY: Duration = Duration::from_secs(5);
const MAX_DOUBLINGS: u32 = 6;

/// The software that a peer says it runs. A peer that lies only changes how fast it is asked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Client {
    /// It has not identified itself.
    #[default]
    Unknown,
    /// It speaks this network's `records` protocol.
    Wonderboom,
    /// Lighthouse or Lodestar, which have the same rate limits.
    LighthouseOrLodestar,
    /// Any other client.
    Other,
}

impl Client {
    /// The client of a peer that lacks the `records` protocol, from its `identify` agent.
    pub(crate) fn from_agent(agent: &str) -> Self {
        let name = agent.split('/').next().unwrap_or_default();
        if name.eq_ignore_ascii_case("lighthouse") || name.eq_ignore_ascii_case("lodestar") {
            Self::LighthouseOrLodestar
        } else {
            Self::Other
        }
    }

    /// Whether the peer is known to lack Wonderboom's own protocols.
    pub(crate) fn is_stock(self) -> bool {
        matches!(self, Self::LighthouseOrLodestar | Self::Other)
    }
}

struct Refusal {
    at: Instant,
    doublings: u32,
}

#[derive(Default)]
struct Profile {
    client: Client,
    /// Only the protocols that this process asks for are here.
    refusals: HashMap<StreamProtocol, Refusal>,
    /// The remote address of its latest QUIC connection.
    quic_address: Option<SocketAddr>,
    is_leaving: bool,
}

/// A profile for each connected peer. Whatever is noted of another peer is dropped.
#[derive(Default)]
pub(crate) struct Profiles(Mutex<HashMap<PeerId, Profile>>);

impl Profiles {
    pub(crate) fn on_connected(&self, peer: PeerId, quic_address: Option<SocketAddr>) {
        let mut profiles = self.lock();
        let profile = profiles.entry(peer).or_default();
        profile.quic_address = quic_address.or(profile.quic_address);
    }

    pub(crate) fn on_disconnected(&self, peer: PeerId) {
        self.lock().remove(&peer);
    }

    pub(crate) fn is_connected(&self, peer: PeerId) -> bool {
        self.lock().contains_key(&peer)
    }

    pub(crate) fn client(&self, peer: PeerId) -> Client {
        self.with(peer, |profile| profile.client)
    }

    pub(crate) fn set_client(&self, peer: PeerId, client: Client) {
        self.with(peer, |profile| profile.client = client);
    }

    pub(crate) fn quic_address(&self, peer: PeerId) -> Option<SocketAddr> {
        self.with(peer, |profile| profile.quic_address)
    }

    pub(crate) fn note_refusal(&self, peer: PeerId, protocol: StreamProtocol) {
        self.with(peer, |profile| {
            let earlier = profile.refusals.get(&protocol);
            let refusal = Refusal {
                at: Instant::now(),
                doublings: earlier.map_or(0, |it| MAX_DOUBLINGS.min(it.doublings + 1)),
            };
            profile.refusals.insert(protocol, refusal);
        });
    }

    /// Whether the peer has refused the protocol, and would do so again.
    pub(crate) fn refuses(&self, peer: PeerId, protocol: &StreamProtocol) -> bool {
        self.with(peer, |profile| {
            profile.refusals.get(protocol).is_some_and(|refusal| {
                let memory = FIRST_REFUSAL_MEMORY * (1 << refusal.doublings);
                profile.client == Client::Wonderboom || refusal.at.elapsed() < memory
            })
        })
    }

    /// Notes that the peer is about to be disconnected. Returns false if that was known, or if it
    /// has gone.
    pub(crate) fn set_leaving(&self, peer: PeerId) -> bool {
        self.with(peer, |profile| {
            !std::mem::replace(&mut profile.is_leaving, true)
        })
    }

    pub(crate) fn is_leaving(&self, peer: PeerId) -> bool {
        self.with(peer, |profile| profile.is_leaving)
    }

    fn with<R: Default>(&self, peer: PeerId, visit: impl FnOnce(&mut Profile) -> R) -> R {
        self.lock().get_mut(&peer).map(visit).unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<PeerId, Profile>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
