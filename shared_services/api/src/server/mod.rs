//! What the three processes' HTTP servers share: parsing, errors, authentication, CORS, and limits
//! on connections and bodies.

mod auth;
mod body_limits;
mod connection_limit;
mod cors;
mod metrics;
pub(crate) mod report_log;
mod request;
mod response;

use std::net::SocketAddr;

use anyhow::Context;
use axum::extract::DefaultBodyLimit;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::{Router, middleware};
use tokio::net::TcpListener;

pub use self::auth::{TOKEN_FILE, behind_token};
use self::body_limits::{BodyBudget, limit_bodies};
use self::connection_limit::{ConnectionHandle, LimitedListener};
pub use self::cors::AllowedOrigin;
pub use self::metrics::serve_metrics;
pub use self::request::{parse, parse_json, parse_ssz};
pub use self::response::{ApiError, ApiResult, data};
use crate::JSON;

const MAX_BODY_BYTES: usize = 32 << 20;

/// Opens a server's socket. The error names the address.
pub async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen for HTTP on {address}"))
}

/// Serves `routes` with limits on connections and bodies, and with the Beacon API's error bodies.
pub async fn serve(listener: TcpListener, routes: Router) -> anyhow::Result<()> {
    serve_with_cors(listener, routes, &[]).await
}

/// Like [`serve`], and lets the web pages of `origins` call the routes from a browser.
pub async fn serve_with_cors(
    listener: TcpListener,
    routes: Router,
    origins: &[AllowedOrigin],
) -> anyhow::Result<()> {
    serve_with_limits(
        LimitedListener::new(listener),
        routes,
        BodyBudget::default(),
        origins,
    )
    .await
}

async fn serve_with_limits(
    listener: LimitedListener,
    routes: Router,
    budget: BodyBudget,
    origins: &[AllowedOrigin],
) -> anyhow::Result<()> {
    let mut routes = routes
        .fallback(async || ApiError::not_found("there is no such route"))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::map_response(standardize_error_body))
        .layer(middleware::from_fn_with_state(budget, limit_bodies));
    // Outermost, so that a page can read the refusals of the other layers too.
    if let Some(cors) = cors::layer(origins) {
        routes = routes.layer(cors);
    }
    Ok(axum::serve(
        listener,
        routes.into_make_service_with_connect_info::<ConnectionHandle>(),
    )
    .await?)
}

/// Gives the Beacon API's JSON body to axum's own errors, such as a 405, which are plain text.
async fn standardize_error_body(response: Response) -> Response {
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
    let message = if text.is_empty() {
        status.to_string()
    } else {
        String::from_utf8_lossy(&text).into()
    };
    ApiError(status, message).into_response()
}
