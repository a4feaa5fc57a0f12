//! A limit on a server's connections. Each carries one request at a time, so it limits those too.
//!
//! At the limit, a new connection evicts the one that has been idle longest. A request that has not
//! fully arrived counts as idle, so silent and slow clients cannot lock others out.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use axum::extract::connect_info::Connected;
use axum::serve::{IncomingStream, Listener};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Sleep;

/// The limit for each server.
const MAX_CONNECTIONS: usize = 512;
/// How long a client may leave its response unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// A TCP listener that keeps at most `capacity` connections open.
pub(crate) struct LimitedListener {
    listener: TcpListener,
    capacity: usize,
    connections: Vec<Weak<Mutex<Activity>>>,
}

struct Activity {
    /// When the connection was opened, or last accepted part of a response.
    since: Instant,
    is_busy: bool,
    is_evicted: bool,
    task: Option<Waker>,
}

/// A connection's activity, shared between its socket and its requests.
#[derive(Clone)]
pub(crate) struct ConnectionHandle(Arc<Mutex<Activity>>);

pub(crate) struct Connection {
    stream: TcpStream,
    handle: ConnectionHandle,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl ConnectionHandle {
    fn lock(&self) -> MutexGuard<'_, Activity> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A busy connection is never evicted.
    pub(crate) fn set_busy(&self, is_busy: bool) {
        let mut activity = self.lock();
        activity.is_busy = is_busy;
        activity.since = Instant::now();
    }

    fn check_not_evicted(&self, cx: &Context<'_>) -> io::Result<()> {
        let mut activity = self.lock();
        activity.task = Some(cx.waker().clone());
        if activity.is_evicted {
            Err(io::ErrorKind::ConnectionAborted.into())
        } else {
            Ok(())
        }
    }
}

impl Connected<IncomingStream<'_, LimitedListener>> for ConnectionHandle {
    fn connect_info(stream: IncomingStream<'_, LimitedListener>) -> Self {
        stream.io().handle.clone()
    }
}

impl LimitedListener {
    pub(crate) fn new(listener: TcpListener) -> Self {
        Self::with_capacity(listener, MAX_CONNECTIONS)
    }

    pub(crate) fn with_capacity(listener: TcpListener, capacity: usize) -> Self {
        Self {
            listener,
            capacity,
            connections: Vec::new(),
        }
    }

    /// Registers a new connection, evicting an idle one if at the limit. `None` if all are busy.
    fn admit(&mut self) -> Option<ConnectionHandle> {
        self.connections.retain(|handle| handle.strong_count() > 0);
        if self.connections.len() >= self.capacity {
            let open = self
                .connections
                .iter()
                .enumerate()
                .filter_map(|(index, it)| Some((index, ConnectionHandle(it.upgrade()?))));
            let (index, idlest) = open
                .filter(|(_, it)| !it.lock().is_busy)
                .min_by_key(|(_, it)| it.lock().since)?;
            self.connections.remove(index);
            let mut activity = idlest.lock();
            activity.is_evicted = true;
            if let Some(task) = activity.task.take() {
                task.wake();
            }
        }
        let activity = Activity {
            since: Instant::now(),
            is_busy: false,
            is_evicted: false,
            task: None,
        };
        let handle = Arc::new(Mutex::new(activity));
        self.connections.push(Arc::downgrade(&handle));
        Some(ConnectionHandle(handle))
    }
}

impl Listener for LimitedListener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            let (stream, address) = Listener::accept(&mut self.listener).await;
            if let Some(handle) = self.admit() {
                _ = stream.set_nodelay(true);
                return (
                    Connection {
                        stream,
                        handle,
                        stalled: None,
                    },
                    address,
                );
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.handle.check_not_evicted(cx)?;
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.handle.check_not_evicted(cx)?;
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, parts) {
            self.stalled = None;
            self.handle.lock().since = Instant::now();
            return Poll::Ready(written);
        }
        ready!(
            self.stalled
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(WRITE_TIMEOUT)))
                .as_mut()
                .poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    /// Without vectored writes, hyper would copy each response, and the copy would not count
    /// against the budget for responses.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn the_longest_idle_connection_is_evicted_and_a_busy_one_never_is() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mut limited = LimitedListener::with_capacity(listener, 3);
        let mut open = async || {
            (
                TcpStream::connect(address).await.unwrap(),
                limited.accept().await.0,
            )
        };
        let (_client, busy) = open().await;
        busy.handle.set_busy(true);
        let (_client, mut idlest) = open().await;
        let (_client, idle) = open().await;
        let (read, (_client, newest)) = tokio::join!(idlest.read_u8(), open());
        assert_eq!(read.unwrap_err().kind(), io::ErrorKind::ConnectionAborted);
        assert!(
            [&busy, &idle, &newest]
                .iter()
                .all(|it| !it.handle.lock().is_evicted)
        );

        idle.handle.set_busy(true);
        newest.handle.set_busy(true);
        let mut refused = TcpStream::connect(address).await.unwrap();
        let next = tokio::spawn(async move { limited.accept().await.1 });
        assert!(refused.read_u8().await.is_err());
        drop(busy);
        let admitted = TcpStream::connect(address).await.unwrap();
        assert_eq!(next.await.unwrap(), admitted.local_addr().unwrap());
    }
}
