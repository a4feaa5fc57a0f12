//! A QUIC transport whose connections all use the process's own IP address.
//!
//! libp2p dials from its listening socket when it can. Otherwise it opens a socket with the
//! system's default address, so such dials are refused here.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use libp2p::core::Endpoint;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::identity::Keypair;
use libp2p::{Multiaddr, Transport, quic};

use super::address::{to_quic_multiaddr, to_socket_address};

/// Other clients add 1. That would take the discovery port of a second node on the next TCP port.
const DEFAULT_PORT_OFFSET: u16 = 443;

/// The UDP port on which a beacon node listens for QUIC. A gateway has none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum QuicPort {
    /// The TCP port's number plus 443. If that port is taken, the node goes without QUIC.
    #[default]
    Auto,
    /// This port, or any free one if it is 0. If it is taken, the node does not start.
    Fixed(u16),
    /// The node neither listens nor dials with QUIC.
    Disabled,
}

impl QuicPort {
    /// The port to bind, given the TCP port that was asked for.
    pub(crate) fn beside(self, tcp_port: u16) -> Option<u16> {
        match self {
            Self::Auto if tcp_port == 0 => Some(0),
            Self::Auto => tcp_port.checked_add(DEFAULT_PORT_OFFSET),
            Self::Fixed(port) => Some(port),
            Self::Disabled => None,
        }
    }
}

/// A libp2p transport that listens on one UDP socket, and dials from it.
pub(crate) struct BoundQuic {
    inner: quic::tokio::Transport,
    address: SocketAddr,
    is_listening: bool,
}

impl BoundQuic {
    pub(crate) fn bind(address: SocketAddr, keypair: &Keypair) -> io::Result<Self> {
        // libp2p reports a port that the system chose only later, and the ENR needs it now.
        let address = UdpSocket::bind(address)?.local_addr()?;
        let mut inner = quic::tokio::Transport::new(quic::Config::new(keypair));
        inner
            .listen_on(ListenerId::next(), to_quic_multiaddr(address))
            .map_err(io::Error::other)?;
        Ok(Self {
            inner,
            address,
            is_listening: true,
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Whether libp2p would dial `to` from a listener at `from`.
fn uses_listener(from: IpAddr, to: IpAddr) -> bool {
    from.is_ipv4() == to.is_ipv4()
        && (!to.is_loopback() || from.is_loopback() || from.is_unspecified())
}

impl Transport for BoundQuic {
    type Output = <quic::tokio::Transport as Transport>::Output;
    type Error = quic::Error;
    type ListenerUpgrade = <quic::tokio::Transport as Transport>::ListenerUpgrade;
    type Dial = <quic::tokio::Transport as Transport>::Dial;

    fn listen_on(
        &mut self,
        _: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<quic::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<quic::Error>> {
        let is_reachable =
            to_socket_address(&address).is_some_and(|to| uses_listener(self.address.ip(), to.ip()));
        if !(self.is_listening && is_reachable) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        let from_listener = DialOpts {
            role: Endpoint::Dialer,
            port_use: PortUse::Reuse,
        };
        self.inner.dial(address, from_listener)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, quic::Error>> {
        let event = ready!(Pin::new(&mut self.inner).poll(cx));
        if matches!(event, TransportEvent::ListenerClosed { .. }) {
            self.is_listening = false;
        }
        Poll::Ready(event)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dial_that_would_leave_from_another_socket_is_refused() {
        let allowed =
            |from: &str, to: &str| uses_listener(from.parse().unwrap(), to.parse().unwrap());
        assert!(allowed("192.0.2.1", "192.0.2.2"));
        assert!(allowed("127.0.1.1", "127.0.2.1"));
        assert!(allowed("0.0.0.0", "127.0.0.1"));
        assert!(!allowed("192.0.2.1", "127.0.0.1"));
        assert!(!allowed("192.0.2.1", "2001:db8::1"));
        assert!(!allowed("2001:db8::1", "192.0.2.1"));
    }
}
