//! The route that Prometheus scrapes.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use environment::metrics::Registry;

use super::{ApiResult, bind, serve};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves `/metrics` from a registry that `collect` fills for each request. Without an address it
/// serves nothing, and never returns.
pub async fn serve_metrics(
    address: Option<SocketAddr>,
    collect: impl Fn(&mut Registry) + Send + Sync + 'static,
) -> anyhow::Result<()> {
    let Some(address) = address else {
        return std::future::pending().await;
    };
    let collect = Arc::new(collect);
    let scrape = async move || -> ApiResult<_> {
        let mut registry = Registry::default();

        collect(&mut registry);
        let text = environment::metrics::encode(&registry)?;
        Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
    };
    serve(
        bind(address).await?,
        Router::new().route("/metrics", get(scrape)),
    )
    .await
}
