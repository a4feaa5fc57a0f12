//! Limits on the memory that large requests and responses take, and on the time of an upload.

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

use crate::server::connection_limit::ConnectionHandle;
use crate::server::{ApiError, ApiResult};

/// Bodies up to this size are exempt from the budget. The connection limit bounds their total.
const SMALL_BODY_BYTES: usize = 256 << 10;
const REQUEST_BUDGET_BYTES: usize = 256 << 20;
const RESPONSE_BUDGET_BYTES: usize = 1 << 30;
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// The memory that one server's large bodies share. A semaphore's permit stands for a byte.
#[derive(Clone)]
pub(crate) struct BodyBudget {
    requests: Arc<Semaphore>,
    responses: Arc<Semaphore>,
    response_bytes: usize,
}

impl Default for BodyBudget {
    fn default() -> Self {
        Self::new(REQUEST_BUDGET_BYTES, RESPONSE_BUDGET_BYTES)
    }
}

impl BodyBudget {
    fn new(request_bytes: usize, response_bytes: usize) -> Self {
        let requests = Arc::new(Semaphore::new(request_bytes));
        Self {
            requests,
            responses: Arc::new(Semaphore::new(response_bytes)),
            response_bytes,
        }
    }

    /// Reserves memory for a response until the client has read it. A response that is larger than
    /// the whole budget reserves all of it.
    async fn reserve_for(&self, response: Response) -> ApiResult {
        let size = response.body().size_hint().exact().unwrap_or(0) as usize;
        if size <= SMALL_BODY_BYTES {
            return Ok(response);
        }
        let permit = self
            .responses
            .clone()
            .try_acquire_many_owned(size.min(self.response_bytes) as u32);
        let _permit =
            permit.map_err(|_| ApiError::unavailable("other large answers have yet to be read"))?;
        let (head, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, size).await?;
        Ok(Response::from_parts(
            head,
            Bytes::from_owner(ReservedBytes { bytes, _permit }).into(),
        ))
    }
}

/// A response body that returns its share of the budget when it is dropped.
struct ReservedBytes {
    bytes: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A request's body, as far as its route has read it.
#[derive(Default)]
struct Upload {
    bytes: usize,
    permit: Option<OwnedSemaphorePermit>,
    refusal: Option<ApiError>,
}

impl Upload {
    fn add(&mut self, bytes: usize, budget: &Arc<Semaphore>) -> ApiResult<()> {
        let before = self.bytes.max(SMALL_BODY_BYTES);
        self.bytes += bytes;
        let more = budget
            .clone()
            .try_acquire_many_owned(self.bytes.saturating_sub(before) as u32);
        let more =
            more.map_err(|_| ApiError::unavailable("too many large requests are in hand"))?;
        match &mut self.permit {
            Some(held) => held.merge(more),
            None => self.permit = Some(more),
        }
        Ok(())
    }
}

fn lock(upload: &Mutex<Upload>) -> MutexGuard<'_, Upload> {
    upload.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Middleware that applies the budget and the upload timeout.
///
/// It also marks the connection as busy from the end of its request to the start of its response,
/// or for as long as it streams events.
pub(crate) async fn limit_bodies(
    State(budget): State<BodyBudget>,
    ConnectInfo(connection): ConnectInfo<ConnectionHandle>,
    request: Request,
    next: Next,
) -> ApiResult {
    let upload = Arc::new(Mutex::default());
    let request = if request.body().is_end_stream() {
        connection.set_busy(true);
        request
    } else {
        request.map(|body| {
            limited_upload(
                body,
                upload.clone(),
                budget.requests.clone(),
                connection.clone(),
            )
        })
    };
    let response = next.run(request).await;
    connection.set_busy(
        response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind == "text/event-stream"),
    );
    let refusal = std::mem::take(&mut *lock(&upload)).refusal;
    match refusal {
        Some(refusal) => Err(refusal),
        None => budget.reserve_for(response).await,
    }
}

fn limited_upload(
    body: Body,
    upload: Arc<Mutex<Upload>>,
    budget: Arc<Semaphore>,
    connection: ConnectionHandle,
) -> Body {
    let deadline = Instant::now() + UPLOAD_TIMEOUT;
    let start = (body.into_data_stream(), upload, budget, connection);
    Body::from_stream(futures::stream::try_unfold(
        start,
        move |(mut parts, upload, budget, connection)| async move {
            let part = match timeout_at(deadline, parts.next()).await {
                Ok(None) => {
                    connection.set_busy(true);
                    return Ok(None);
                }
                Ok(Some(part)) => {
                    let part = part?;
                    lock(&upload).add(part.len(), &budget).map(|()| part)
                }
                Err(_) => Err(ApiError(
                    StatusCode::REQUEST_TIMEOUT,
                    "the body took over a minute to come".into(),
                )),
            };
            match part {
                Ok(part) => Ok(Some((part, (parts, upload, budget, connection)))),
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
    use crate::server::connection_limit::LimitedListener;

    /// Larger than the operating system's socket buffers.
    const LARGE: usize = 48 << 20;

    async fn start(connections: usize, budget: BodyBudget) -> std::net::SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let routes = Router::new()
            .route(
                "/",
                get(async || "small").post(async |body: Bytes| body.len().to_string()),
            )
            .route("/large", get(async || vec![0u8; LARGE]));
        tokio::spawn(crate::server::serve_with_limits(
            LimitedListener::with_capacity(listener, connections),
            routes,
            budget,
            &[],
        ));
        address
    }

    async fn send(address: std::net::SocketAddr, head: &str, body: usize) -> TcpStream {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        // The server may refuse the request before it has read the whole body.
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
        let address = start(4, BodyBudget::default()).await;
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
    async fn large_requests_share_a_budget_and_small_ones_are_exempt() {
        let budget = BodyBudget::new(1000, RESPONSE_BUDGET_BYTES);
        let address = start(8, budget.clone()).await;
        let mut unfinished = send(
            address,
            &post(SMALL_BODY_BYTES + 1000),
            SMALL_BODY_BYTES + 999,
        )
        .await;
        until(|| budget.requests.available_permits() == 1).await;
        assert_eq!(
            status(&mut send(address, &post(SMALL_BODY_BYTES + 2), SMALL_BODY_BYTES + 2).await)
                .await,
            "503"
        );
        assert_eq!(
            status(&mut send(address, &post(SMALL_BODY_BYTES), SMALL_BODY_BYTES).await).await,
            "200"
        );
        unfinished.write_all(&[0]).await.unwrap();
        assert_eq!(status(&mut unfinished).await, "200");
        assert_eq!(budget.requests.available_permits(), 1000);
    }

    #[tokio::test]
    async fn an_unread_response_counts_against_the_budget_until_its_client_disconnects() {
        let budget = BodyBudget::new(REQUEST_BUDGET_BYTES, LARGE - 1);
        let address = start(8, budget.clone()).await;
        let get =
            async |path: &str| send(address, &format!("GET {path} HTTP/1.1\r\n\r\n"), 0).await;
        let mut unread = get("/large").await;
        assert_eq!(status(&mut unread).await, "200");
        assert_eq!(status(&mut get("/large").await).await, "503");
        assert_eq!(status(&mut get("/").await).await, "200");
        drop(unread);
        until(|| budget.responses.available_permits() > 0).await;
        assert_eq!(status(&mut get("/large").await).await, "200");
    }
}
