//! Conversions between socket addresses and libp2p's multiaddresses.

use std::net::SocketAddr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

/// The multiaddress `/ip4/IP/tcp/PORT`, or its IPv6 form.
pub fn to_multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

/// The multiaddress `/ip4/IP/udp/PORT/quic-v1`, or its IPv6 form.
pub(crate) fn to_quic_multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip())
        .with(Protocol::Udp(address.port()))
        .with(Protocol::QuicV1)
}

pub(crate) fn is_quic(address: &Multiaddr) -> bool {
    address.iter().nth(2) == Some(Protocol::QuicV1)
}

/// `None` unless the multiaddress starts with an IP address and a TCP or QUIC port.
pub(crate) fn to_socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    let ip = parts.next()?;
    let port = match parts.next()? {
        Protocol::Tcp(port) if !is_quic(address) => port,
        Protocol::Udp(port) if is_quic(address) => port,
        _ => return None,
    };
    match ip {
        Protocol::Ip4(ip) => Some((ip, port).into()),
        Protocol::Ip6(ip) => Some((ip, port).into()),
        _ => None,
    }
}

/// `None` unless the multiaddress starts with an IP address and a TCP port.
pub(super) fn to_tcp_address(address: &Multiaddr) -> Option<SocketAddr> {
    to_socket_address(address).filter(|_| !is_quic(address))
}

/// Reads `IP:PORT`, or a multiaddress that starts with `/ip4/IP/tcp/PORT` or its IPv6 form.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let address = text
        .parse()
        .ok()
        .or_else(|| to_tcp_address(&text.parse().ok()?));
    address.ok_or_else(|| "an address is IP:PORT or /ip4/IP/tcp/PORT".into())
}
