//! A TCP transport whose connections all use the process's own IP address.
//!
//! libp2p's TCP transport falls back to the system's default source address, which would tie a
//! gateway to its beacon node. It also sets `SO_REUSEPORT`, which hides a busy port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Ready};
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::address::{to_multiaddr, to_tcp_address};

const BACKLOG: u32 = 1024;
/// A connection that is unresponsive for this long is closed, so that it can be dialled again.
/// TCP's own backoff reaches two minutes, and would keep it stalled long after a partition has
/// healed.
const DEAD_CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// A listener, and a libp2p transport that dials from the same IP address.
pub(crate) struct BoundTcp {
    listener: TcpListener,
    address: SocketAddr,
    listener_id: Option<ListenerId>,
}

impl BoundTcp {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket_for(address.ip())?;
        // Lets a restarted process listen while its old connections linger. Binding still fails if
        // another process is listening.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            listener_id: None,
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }
}

fn socket_for(ip: IpAddr) -> io::Result<TcpSocket> {
    if ip.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }
}

async fn connect(from: IpAddr, to: SocketAddr) -> io::Result<Compat<TcpStream>> {
    let socket = socket_for(from)?;
    socket.bind((from, 0).into())?;
    configure(socket.connect(to).await?)
}

fn configure(stream: TcpStream) -> io::Result<Compat<TcpStream>> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(DEAD_CONNECTION_TIMEOUT / 2)
            .with_interval(DEAD_CONNECTION_TIMEOUT / 10),
    )?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(DEAD_CONNECTION_TIMEOUT))?;
    Ok(stream.compat())
}

impl Transport for BoundTcp {
    type Output = Compat<TcpStream>;
    type Error = io::Error;
    type ListenerUpgrade = Ready<io::Result<Self::Output>>;
    type Dial = BoxFuture<'static, io::Result<Self::Output>>;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        if to_tcp_address(&address) != Some(self.address) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        self.listener_id = Some(id);
        Ok(())
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.listener_id.take_if(|ours| *ours == id).is_some()
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let to = to_tcp_address(&address).ok_or(TransportError::MultiaddrNotSupported(address))?;
        Ok(connect(self.address.ip(), to).boxed())
    }

    fn poll(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let Some(listener_id) = self.listener_id else {
            return Poll::Pending;
        };
        Poll::Ready(match ready!(self.listener.poll_accept(cx)) {
            Ok((stream, remote)) => TransportEvent::Incoming {
                listener_id,
                upgrade: futures::future::ready(configure(stream)),
                local_addr: to_multiaddr(self.address),
                send_back_addr: to_multiaddr(remote),
            },
            Err(error) => TransportEvent::ListenerError { listener_id, error },
        })
    }
}
