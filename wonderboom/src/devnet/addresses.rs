//! Loopback addresses and ports that nothing else is using, another devnet included.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use anyhow::{Context, Result};

/// Each takes one host number in a /24.
pub(super) const MAX_OPERATORS: i64 = 254;

/// Below the ports that systems give to outgoing connections, so that a process that restarts finds its own free.
const PORTS: Range<u16> = 10_000..30_000;
const PORT_ATTEMPTS: usize = 200;

#[derive(Debug, Clone, Copy)]
pub(super) struct Addresses {
    pub(super) beacon_node: SocketAddr,
    pub(super) gateway: SocketAddr,
    pub(super) beacon_api: SocketAddr,
    pub(super) gateway_api: SocketAddr,
    /// Those of the beacon node, the gateway and the validator client.
    pub(super) metrics: Option<[SocketAddr; 3]>,
}

/// The ports stay bound, so that nothing else takes them, until the second result is dropped.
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
    let complete = |(beacon_api, number)| {
        Ok(Addresses {
            beacon_node: reserved.any(host(subnet, number))?,
            gateway: reserved.any(host(subnet + 1, number))?,
            beacon_api,
            gateway_api: reserved.any(Ipv4Addr::LOCALHOST)?,
            metrics: match has_metrics.then(|| [(); 3].map(|()| reserved.any(Ipv4Addr::LOCALHOST)))
            {
                Some([node, gateway, client]) => Some([node?, gateway?, client?]),
                None => None,
            },
        })
    };
    Ok((
        apis.into_iter()
            .zip(0..operators)
            .map(complete)
            .collect::<Result<_>>()?,
        reserved,
    ))
}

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
