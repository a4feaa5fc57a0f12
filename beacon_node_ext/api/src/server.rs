//! What the beacon node's and the gateway's servers share.

use std::fmt::Display;
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::Context;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::{Data, ErrorBody};

const MAX_BODY_BYTES: usize = 32 << 20;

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
        Self(StatusCode::INTERNAL_SERVER_ERROR, format!("{:#}", error.into()))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(ErrorBody { code: self.0.as_u16(), message: self.1 })).into_response()
    }
}

/// `{"data": ...}`
pub fn data(data: impl serde::Serialize) -> ApiResult {
    Ok(Json(Data { data }).into_response())
}

/// Reads part of a path or query. `what` names it in the error.
pub fn parse<T: FromStr>(what: &str, text: &str) -> ApiResult<T> {
    text.parse().map_err(|_| ApiError::bad_request(format!("'{text}' is not a valid {what}")))
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> ApiResult<T> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error}")))
}

pub fn parse_ssz<T: ssz::Decode>(body: &[u8]) -> ApiResult<T> {
    T::from_ssz_bytes(body)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error:?}")))
}

pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen for HTTP on {address}"))
}

pub async fn serve(listener: TcpListener, routes: Router) -> anyhow::Result<()> {
    let routes = routes.fallback(async || ApiError::not_found("there is no such route"));
    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
    Ok(axum::serve(listener, routes.layer(DefaultBodyLimit::max(MAX_BODY_BYTES))).await?)
}
