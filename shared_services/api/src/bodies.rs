//! The memory and the time that a server's large requests and answers may take.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::listener::Place;
use crate::server::{ApiError, ApiResult};

/// Bodies up to this size are bounded by the number of connections, and are never refused for want of room.
const SMALL: usize = 256 << 10;
const REQUEST_ROOM: usize = 256 << 20;
const ANSWER_ROOM: usize = 1 << 30;
const UPLOAD_TIME: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Room {
    requests: Arc<Semaphore>,
    answers: Arc<Semaphore>,
    answer_room: usize,
}

impl Default for Room {
    fn default() -> Self {
        Self::new(REQUEST_ROOM, ANSWER_ROOM)
    }
}

impl Room {
    fn new(request_room: usize, answer_room: usize) -> Self {
        let requests = Arc::new(Semaphore::new(request_room));
        Self {
            requests,
            answers: Arc::new(Semaphore::new(answer_room)),
            answer_room,
        }
    }

    /// The room is taken until the caller has read the answer. One that is larger than the room takes all of it.
    async fn hold(&self, response: Response) -> ApiResult {
        let size = response.body().size_hint().exact().unwrap_or(0) as usize;
        if size <= SMALL {
            return Ok(response);
        }
        let room = self
            .answers
            .clone()
            .try_acquire_many_owned(size.min(self.answer_room) as u32);
        let _room =
            room.map_err(|_| ApiError::unavailable("other large answers have yet to be read"))?;
        let (head, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, size).await?;
        Ok(Response::from_parts(
            head,
            Bytes::from_owner(Held { bytes, _room }).into(),
        ))
    }
}

struct Held {
    bytes: Bytes,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A request's body, as far as its route has read it.
#[derive(Default)]
struct Upload {
    bytes: usize,
    room: Option<OwnedSemaphorePermit>,
    refusal: Option<ApiError>,
}

impl Upload {
    fn add(&mut self, bytes: usize, room: &Arc<Semaphore>) -> ApiResult<()> {
        let before = self.bytes.max(SMALL);
        self.bytes += bytes;
        let more = room
            .clone()
            .try_acquire_many_owned(self.bytes.saturating_sub(before) as u32);
        let more =
            more.map_err(|_| ApiError::unavailable("too many large requests are in hand"))?;
        match &mut self.room {
            Some(held) => held.merge(more),
            None => self.room = Some(more),
        }
        Ok(())
    }
}

fn lock(upload: &Mutex<Upload>) -> MutexGuard<'_, Upload> {
    upload.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The connection is busy from the end of its request to the start of its answer, or for as long as it streams events.
pub(crate) async fn meter(
    State(room): State<Room>,
    ConnectInfo(place): ConnectInfo<Place>,
    request: Request,
    next: Next,
) -> ApiResult {
    let upload = Arc::new(Mutex::default());
    let request = if request.body().is_end_stream() {
        place.set_busy(true);
        request
    } else {
        request.map(|body| metered(body, upload.clone(), room.requests.clone(), place.clone()))
    };
    let response = next.run(request).await;
    place.set_busy(
        response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind == "text/event-stream"),
    );
    let refusal = std::mem::take(&mut *lock(&upload)).refusal;
    match refusal {
        Some(refusal) => Err(refusal),
        None => room.hold(response).await,
    }
}

fn metered(body: Body, upload: Arc<Mutex<Upload>>, room: Arc<Semaphore>, place: Place) -> Body {
    let deadline = Instant::now() + UPLOAD_TIME;
    let start = (body.into_data_stream(), upload, room, place);
    Body::from_stream(futures::stream::try_unfold(
        start,
        move |(mut parts, upload, room, place)| async move {
            let part = match timeout_at(deadline, parts.next()).await {
                Ok(None) => {
                    place.set_busy(true);
                    return Ok(None);
                }
                Ok(Some(part)) => {
                    let part = part?;
                    lock(&upload).add(part.len(), &room).map(|()| part)
                }
                Err(_) => Err(ApiError(
                    StatusCode::REQUEST_TIMEOUT,
                    "the body took over a minute to come".into(),
                )),
            };
            match part {
                Ok(part) => Ok(Some((part, (parts, upload, room, place)))),
                Err(refusal) => {
                    lock(&upload).refusal = Some(refusal);
                    Err(axum::Error::new("the body is refused"))
                }
            }
        },
    ))
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::routing::get;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::listener::Capped;

    /// More than the system's socket buffers take.
    const LARGE: usize = 48 << 20;

    async fn start(connections: usize, room: Room) -> std::net::SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let routes = Router::new()
            .route(
                "/",
                get(async || "small").post(async |body: Bytes| body.len().to_string()),
            )
            .route("/large", get(async || vec![0u8; LARGE]));
        tokio::spawn(crate::server::serve_within(
            Capped::with_capacity(listener, connections),
            routes,
            room,
        ));
        address
    }

    async fn send(address: std::net::SocketAddr, head: &str, body: usize) -> TcpStream {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        // A refusal may cut it short.
        _ = stream.write_all(&vec![0; body]).await;
        stream
    }

    async fn status(stream: &mut TcpStream) -> String {
        let mut line = [0; 12];
        stream.read_exact(&mut line).await.unwrap();
        String::from_utf8_lossy(&line[9..]).into()
    }

    fn post(length: usize) -> String {
        format!("POST / HTTP/1.1\r\ncontent-length: {length}\r\n\r\n")
    }

    async fn until(condition: impl Fn() -> bool) {
        let wait = async {
            while !condition() {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), wait)
            .await
            .unwrap();
    }

    #[tokio::test]
    async fn silent_and_unfinished_requests_keep_nobody_out() {
        let address = start(4, Room::default()).await;
        let mut held = Vec::new();
        for head in ["", "GET / HT", &post(100)] {
            for _ in 0..4 {
                held.push(send(address, head, 0).await);
            }
            assert_eq!(
                status(&mut send(address, "GET / HTTP/1.1\r\n\r\n", 0).await).await,
                "200"
            );
        }
    }

    #[tokio::test]
    async fn large_requests_share_their_room_and_small_ones_need_none() {
        let room = Room::new(1000, ANSWER_ROOM);
        let address = start(8, room.clone()).await;
        let mut unfinished = send(address, &post(SMALL + 1000), SMALL + 999).await;
        until(|| room.requests.available_permits() == 1).await;
        assert_eq!(
            status(&mut send(address, &post(SMALL + 2), SMALL + 2).await).await,
            "503"
        );
        assert_eq!(
            status(&mut send(address, &post(SMALL), SMALL).await).await,
            "200"
        );
        unfinished.write_all(&[0]).await.unwrap();
        assert_eq!(status(&mut unfinished).await, "200");
        assert_eq!(room.requests.available_permits(), 1000);
    }

    #[tokio::test]
    async fn an_unread_answer_keeps_its_room_until_its_caller_leaves() {
        let room = Room::new(REQUEST_ROOM, LARGE - 1);
        let address = start(8, room.clone()).await;
        let get =
            async |path: &str| send(address, &format!("GET {path} HTTP/1.1\r\n\r\n"), 0).await;
        let mut unread = get("/large").await;
        assert_eq!(status(&mut unread).await, "200");
        assert_eq!(status(&mut get("/large").await).await, "503");
        assert_eq!(status(&mut get("/").await).await, "200");
        drop(unread);
        until(|| room.answers.available_permits() > 0).await;
        assert_eq!(status(&mut get("/large").await).await, "200");
    }
}
