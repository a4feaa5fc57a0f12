//! A cap on a server's connections. Each has one request at a time, so it caps those too.
//!
//! At the cap, a new connection takes the place of the one that has been idle longest. A request
//! that has not fully arrived counts as idle, so silent and slow callers keep nobody out.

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

/// For each server.
const MAX_CONNECTIONS: usize = 512;
/// How long a caller may leave its answer unread.
const STALL: Duration = Duration::from_secs(60);

pub(crate) struct Capped {
    listener: TcpListener,
    capacity: usize,
    places: Vec<Weak<Mutex<Activity>>>,
}

struct Activity {
    /// When it was opened, or last took part of an answer.
    since: Instant,
    is_busy: bool,
    is_evicted: bool,
    task: Option<Waker>,
}

/// A connection's place, as its requests see it.
#[derive(Clone)]
pub(crate) struct Place(Arc<Mutex<Activity>>);

pub(crate) struct Connection {
    stream: TcpStream,
    place: Place,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Place {
    fn lock(&self) -> MutexGuard<'_, Activity> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A busy connection keeps its place.
    pub(crate) fn set_busy(&self, is_busy: bool) {
        let mut activity = self.lock();
        activity.is_busy = is_busy;
        activity.since = Instant::now();
    }

    fn check(&self, cx: &Context<'_>) -> io::Result<()> {
        let mut activity = self.lock();
        activity.task = Some(cx.waker().clone());
        if activity.is_evicted {
            Err(io::ErrorKind::ConnectionAborted.into())
        } else {
            Ok(())
        }
    }
}

impl Connected<IncomingStream<'_, Capped>> for Place {
    fn connect_info(stream: IncomingStream<'_, Capped>) -> Self {
        stream.io().place.clone()
    }
}

impl Capped {
    pub(crate) fn new(listener: TcpListener) -> Self {
        Self::with_capacity(listener, MAX_CONNECTIONS)
    }

    pub(crate) fn with_capacity(listener: TcpListener, capacity: usize) -> Self {
        Self {
            listener,
            capacity,
            places: Vec::new(),
        }
    }

    /// `None` if every connection is busy.
    fn take_place(&mut self) -> Option<Place> {
        self.places.retain(|place| place.strong_count() > 0);
        if self.places.len() >= self.capacity {
            let open = self
                .places
                .iter()
                .enumerate()
                .filter_map(|(at, it)| Some((at, Place(it.upgrade()?))));
            let (at, idlest) = open
                .filter(|(_, it)| !it.lock().is_busy)
                .min_by_key(|(_, it)| it.lock().since)?;
            self.places.remove(at);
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
        let place = Arc::new(Mutex::new(activity));
        self.places.push(Arc::downgrade(&place));
        Some(Place(place))
    }
}

impl Listener for Capped {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            let (stream, address) = Listener::accept(&mut self.listener).await;
            if let Some(place) = self.take_place() {
                _ = stream.set_nodelay(true);
                return (
                    Connection {
                        stream,
                        place,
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
        self.place.check(cx)?;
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
        self.place.check(cx)?;
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, parts) {
            self.stalled = None;
            self.place.lock().since = Instant::now();
            return Poll::Ready(written);
        }
        ready!(
            self.stalled
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL)))
                .as_mut()
                .poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    /// Otherwise the server would copy each answer, and the copy would not count against the room for answers.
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
    async fn the_idlest_connection_makes_room_and_a_busy_one_never_does() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mut capped = Capped::with_capacity(listener, 3);
        let mut open = async || {
            (
                TcpStream::connect(address).await.unwrap(),
                capped.accept().await.0,
            )
        };
        let (_caller, busy) = open().await;
        busy.place.set_busy(true);
        let (_caller, mut idlest) = open().await;
        let (_caller, idle) = open().await;
        let (read, (_caller, newest)) = tokio::join!(idlest.read_u8(), open());
        assert_eq!(read.unwrap_err().kind(), io::ErrorKind::ConnectionAborted);
        assert!(
            [&busy, &idle, &newest]
                .iter()
                .all(|it| !it.place.lock().is_evicted)
        );

        idle.place.set_busy(true);
        newest.place.set_busy(true);
        let mut refused = TcpStream::connect(address).await.unwrap();
        let next = tokio::spawn(async move { capped.accept().await.1 });
        assert!(refused.read_u8().await.is_err());
        drop(busy);
        let admitted = TcpStream::connect(address).await.unwrap();
        assert_eq!(next.await.unwrap(), admitted.local_addr().unwrap());
    }
}
