//! TCP that never leaves the process's own IP address.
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
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

const BACKLOG: u32 = 1024;
/// A link that is silent for this long is closed, and dialled anew. Left to itself, TCP would wait
/// up to two minutes between tries, and so outlast the partition.
const SILENCE: Duration = Duration::from_secs(10);

pub fn to_multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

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

pub(crate) struct BoundTcp {
    listener: TcpListener,
    address: SocketAddr,
    listener_id: Option<ListenerId>,
}

impl BoundTcp {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket_for(address.ip())?;
        // Lets a restarted process listen while its old connections linger. A live listener still blocks it.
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
            .with_time(SILENCE / 2)
            .with_interval(SILENCE / 10),
    )?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(SILENCE))?;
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
        if to_socket_address(&address) != Some(self.address) {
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
        let to =
            to_socket_address(&address).ok_or(TransportError::MultiaddrNotSupported(address))?;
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
