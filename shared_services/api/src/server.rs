//! What the three processes' servers share.

use std::fmt::Display;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::Context;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::runtime::{Handle, RuntimeFlavor};
use zeroize::Zeroizing;

use crate::bodies::{Room, meter};
use crate::listener::{Capped, Place};
use crate::{Data, ErrorBody, JSON};

/// The file in a datadir that holds the token of that process's API.
pub const TOKEN_FILE: &str = "api-token.txt";
const MAX_BODY_BYTES: usize = 32 << 20;
/// A body of this size is parsed in about a millisecond.
const QUICK_BODY_BYTES: usize = 256 << 10;

/// A failure, with the Beacon API's error body.
#[derive(Debug)]
pub struct ApiError(pub StatusCode, pub String);

pub type ApiResult<T = Response> = Result<T, ApiError>;

impl ApiError {
    pub fn bad_request(message: impl Display) -> Self {
        Self(StatusCode::BAD_REQUEST, format!("{message:#}"))
    }

    pub fn not_found(message: impl Display) -> Self {
        Self(StatusCode::NOT_FOUND, message.to_string())
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, message.to_string())
    }
}

impl<E: Into<anyhow::Error>> From<E> for ApiError {
    fn from(error: E) -> Self {
        Self(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("{:#}", error.into()),
        )
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (
            self.0,
            Json(ErrorBody {
                code: self.0.as_u16(),
                message: self.1,
            }),
        )
            .into_response()
    }
}

/// `{"data": ...}`
pub fn data(data: impl serde::Serialize) -> ApiResult {
    Ok(Json(Data { data }).into_response())
}

/// Reads part of a path or query. `what` names it in the error.
pub fn parse<T: FromStr>(what: &str, text: &str) -> ApiResult<T> {
    text.parse()
        .map_err(|_| ApiError::bad_request(format!("'{text}' is not a valid {what}")))
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> ApiResult<T> {
    aside_if_long(body, serde_json::from_slice)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error}")))
}

pub fn parse_ssz<T: ssz::Decode>(body: &[u8]) -> ApiResult<T> {
    aside_if_long(body, T::from_ssz_bytes)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error:?}")))
}

/// While a long body is parsed, another thread takes over this one's other tasks.
fn aside_if_long<'a, T>(body: &'a [u8], parse: impl FnOnce(&'a [u8]) -> T) -> T {
    let has_threads =
        Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::MultiThread);
    if has_threads && body.len() > QUICK_BODY_BYTES {
        tokio::task::block_in_place(|| parse(body))
    } else {
        parse(body)
    }
}

pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen for HTTP on {address}"))
}

pub async fn serve(listener: TcpListener, routes: Router) -> anyhow::Result<()> {
    serve_within(Capped::new(listener), routes, Room::default()).await
}

pub(crate) async fn serve_within(
    listener: Capped,
    routes: Router,
    room: Room,
) -> anyhow::Result<()> {
    let routes = routes
        .fallback(async || ApiError::not_found("there is no such route"))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::map_response(give_standard_body))
        .layer(middleware::from_fn_with_state(room, meter));
    Ok(axum::serve(
        listener,
        routes.into_make_service_with_connect_info::<Place>(),
    )
    .await?)
}

/// The framework's own refusals, such as of a wrong method, come as plain text.
async fn give_standard_body(response: Response) -> Response {
    let status = response.status();
    let is_json = response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|it| it == JSON);
    if is_json || !status.is_client_error() {
        return response;
    }
    let text = axum::body::to_bytes(response.into_body(), MAX_BODY_BYTES)
        .await
        .unwrap_or_default();
    ApiError(
        status,
        if text.is_empty() {
            status.to_string()
        } else {
            String::from_utf8_lossy(&text).into()
        },
    )
    .into_response()
}

/// Refuses every request that does not have this bearer token.
pub fn behind_token(routes: Router, token: Zeroizing<String>) -> Router {
    routes.layer(middleware::from_fn_with_state(
        Arc::new(token),
        authenticate,
    ))
}

async fn authenticate(
    State(token): State<Arc<Zeroizing<String>>>,
    request: Request,
    next: Next,
) -> ApiResult {
    let header = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    match header
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    {
        Some((_, given)) if given.trim().as_bytes().ct_eq(token.as_bytes()).into() => {
            Ok(next.run(request).await)
        }
        Some(_) => Err(ApiError(
            StatusCode::FORBIDDEN,
            format!("the bearer token is not the one in {TOKEN_FILE}"),
        )),
        None => Err(ApiError(
            StatusCode::UNAUTHORIZED,
            format!("send the token in {TOKEN_FILE} as a bearer token"),
        )),
    }
}
