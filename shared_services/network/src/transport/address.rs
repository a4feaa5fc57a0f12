//! Conversions between socket addresses and libp2p's multiaddresses.

use std::net::SocketAddr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

/// The multiaddress `/ip4/IP/tcp/PORT`, or its IPv6 form.
pub fn to_multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

/// `None` unless the multiaddress starts with an IP address and a TCP port.
pub(crate) fn to_socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    match (parts.next()?, parts.next()?) {
        (Protocol::Ip4(ip), Protocol::Tcp(port)) => Some((ip, port).into()),
        (Protocol::Ip6(ip), Protocol::Tcp(port)) => Some((ip, port).into()),
        _ => None,
    }
}

/// Reads `IP:PORT`, or a multiaddress that starts with `/ip4/IP/tcp/PORT` or its IPv6 form.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let address = text
        .parse()
        .ok()
        .or_else(|| to_socket_address(&text.parse().ok()?));
    address.ok_or_else(|| "an address is IP:PORT or /ip4/IP/tcp/PORT".into())
}
