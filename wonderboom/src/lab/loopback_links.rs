//! Real gateway links for the simulator: sixteen senders and a seat, in this process, on loopback.

use std::net::Ipv4Addr;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use environment::Testnet;
use network::{Event, Identity, Network, Role, TreeMessage};
use ssz::{Decode, Encode};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tree::REPRESENTATIVES;
use types::{BeaconState, Config, Minimal, PresetName};

/// More messages at once would overflow the seat's queue, or a link's limit on streams.
const MAX_IN_FLIGHT: usize = 512;
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct LoopbackLinks {
    senders: Vec<Network>,
    seat: Network,
    arrivals: Mutex<mpsc::Receiver<Event>>,
    runtime: Runtime,
}

impl LoopbackLinks {
    /// Returns once the links are up, as a gateway's are before its slot.
    pub(crate) fn open() -> Result<Self> {
        let runtime = crate::runtime::new()?;
        let dir = tempfile::tempdir().context("cannot make a temporary directory")?;
        let testnet = Testnet::create(
            dir.path(),
            &Config::devnet(PresetName::Minimal),
            &BeaconState::<Minimal>::default(),
        )?;
        let start = || {
            let identity = Identity::from_secret(&rand::random())?;
            let address = (Ipv4Addr::LOCALHOST, 0).into();
            let options = network::Options {
                role: Role::Gateway,
                identity,
                address,
                boot_nodes: Vec::new(),
                discovery: None,
            };
            let _context = runtime.enter();
            Network::start(
                options,
                &testnet,
                &slog::Logger::root(slog::Discard, slog::o!()),
            )
        };
        let (seat, arrivals) = start()?;
        let senders: Vec<_> = (0..REPRESENTATIVES)
            .map(|_| Ok(start()?.0))
            .collect::<Result<_>>()?;
        // The senders have no gateway records, and each sends for many gateways, so they are exempt
        // from the seat's limits.
        for sender in &senders {
            seat.trust(sender.peer_id());
        }
        let links = Self {
            senders,
            seat,
            arrivals: Mutex::new(arrivals),
            runtime,
        };
        links.exchange(vec![TreeMessage::default(); REPRESENTATIVES])?;
        Ok(links)
    }

    fn exchange(&self, messages: Vec<TreeMessage>) -> Result<Vec<TreeMessage>> {
        let mut arrivals = self
            .arrivals
            .lock()
            .map_err(|_| anyhow!("an earlier transfer failed"))?;
        let count = messages.len();
        let mut arrived = Vec::new();
        let mut unsent = messages.into_iter().zip(self.senders.iter().cycle());
        let send = |(message, sender): (_, &Network)| {
            sender.send_tree_message(self.seat.peer_id(), self.seat.address(), message)
        };
        unsent.by_ref().take(MAX_IN_FLIGHT).for_each(send);
        while arrived.len() < count {
            match self
                .runtime
                .block_on(async { tokio::time::timeout(ARRIVAL_TIMEOUT, arrivals.recv()).await })
            {
                Ok(Some(Event::Tree { message, .. })) => {
                    arrived.push(message);
                    if let Some(next) = unsent.next() {
                        send(next);
                    }
                }
                Ok(Some(_)) => {}
                _ => bail!(
                    "only {} of {count} messages came over the links",
                    arrived.len()
                ),
            }
        }
        Ok(arrived)
    }
}

impl simulator::Links for LoopbackLinks {
    fn carry(&self, level: usize, messages: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let wrap = |bytes: &Vec<u8>| {
            let mut message = TreeMessage::default();
            match level {
                0 => message.bundles.push(Decode::from_ssz_bytes(bytes)?),
                _ => message.reports.push(Decode::from_ssz_bytes(bytes)?),
            }
            Ok(message)
        };
        let wrapped: Result<_, ssz::DecodeError> = messages.iter().map(wrap).collect();
        let arrived =
            self.exchange(wrapped.map_err(|error| anyhow!("a message is malformed: {error:?}"))?)?;
        let bundles = arrived
            .iter()
            .flat_map(|message| &message.bundles)
            .map(Encode::as_ssz_bytes);
        let reports = arrived
            .iter()
            .flat_map(|message| &message.reports)
            .map(Encode::as_ssz_bytes);
        Ok(bundles.chain(reports).collect())
    }
}
