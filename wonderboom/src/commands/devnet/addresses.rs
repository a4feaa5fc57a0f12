//! Loopback addresses and ports that nothing else is using, another devnet included.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use anyhow::{Context, Result};

/// Each operator takes one host number in a /24.
pub(super) const MAX_OPERATORS: i64 = 254;

/// These lie below the ephemeral ports of outgoing connections, so a process that restarts finds
/// its own port still free.
const PORTS: Range<u16> = 10_000..30_000;
const PORT_ATTEMPTS: usize = 200;

/// Where one operator's processes listen.
#[derive(Debug, Clone, Copy)]
pub(super) struct Addresses {
    pub(super) beacon_node: SocketAddr,
    pub(super) gateway: SocketAddr,
    pub(super) beacon_api: SocketAddr,
    pub(super) gateway_api: SocketAddr,
    /// Those of the beacon node, the gateway and the validator client.
    pub(super) metrics: Option<[SocketAddr; 3]>,
}

/// Chooses each operator's addresses. The ports stay bound, so that nothing else takes them, until
/// the `Reserved` is dropped.
pub(super) fn choose(
    operators: u8,
    first_api_port: Option<u16>,
    has_metrics: bool,
) -> Result<(Vec<Addresses>, Reserved)> {
    let network = rand::random_range(1..=254);
    let subnet = rand::random_range(0..=254);
    let only_localhost = TcpListener::bind((Ipv4Addr::new(127, network, subnet, 1), 0))
        .is_err_and(|error| error.kind() == ErrorKind::AddrNotAvailable);
    if only_localhost {
        say!(
            "This system has no loopback address but 127.0.0.1, so gateways and beacon nodes differ only by port."
        );
    }
    let host = |subnet, number: u8| {
        if only_localhost {
            Ipv4Addr::LOCALHOST
        } else {
            Ipv4Addr::new(127, network, subnet, number + 1)
        }
    };

    let mut reserved = Reserved::default();
    let api = |number: u8| match first_api_port {
        Some(first) => reserved.exactly(
            first
                .checked_add(number.into())
                .context("--http-port leaves no room for all operators")?,
        ),
        None => reserved.any(Ipv4Addr::LOCALHOST),
    };
    let apis: Vec<_> = (0..operators).map(api).collect::<Result<_>>()?;
    let mut addresses = Vec::new();
    for (number, beacon_api) in (0..operators).zip(apis) {
        let beacon_node = reserved.any(host(subnet, number))?;
        let gateway = reserved.any(host(subnet + 1, number))?;
        let mut local = || reserved.any(Ipv4Addr::LOCALHOST);
        let gateway_api = local()?;
        let metrics = if has_metrics {
            Some([local()?, local()?, local()?])
        } else {
            None
        };
        addresses.push(Addresses {
            beacon_node,
            gateway,
            beacon_api,
            gateway_api,
            metrics,
        });
    }
    Ok((addresses, reserved))
}

/// Listeners that keep the chosen ports bound.
#[derive(Default)]
pub(super) struct Reserved(Vec<TcpListener>);

impl Reserved {
    fn take(&mut self, address: SocketAddr) -> Result<SocketAddr> {
        self.0.push(
            TcpListener::bind(address).with_context(|| {
                format!("cannot use port {} on {}", address.port(), address.ip())
            })?,
        );
        Ok(address)
    }

    fn exactly(&mut self, port: u16) -> Result<SocketAddr> {
        self.take((Ipv4Addr::LOCALHOST, port).into())
    }

    fn any(&mut self, ip: Ipv4Addr) -> Result<SocketAddr> {
        let mut attempt = || self.take((ip, rand::random_range(PORTS)).into());
        (1..PORT_ATTEMPTS)
            .find_map(|_| attempt().ok())
            .map_or_else(attempt, Ok)
    }
}
