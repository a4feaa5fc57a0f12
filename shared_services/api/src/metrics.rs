//! A process's Prometheus metrics.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
pub use prometheus_client::metrics::counter::Counter;
pub use prometheus_client::metrics::family::Family;
pub use prometheus_client::metrics::gauge::Gauge;
pub use prometheus_client::metrics::histogram::Histogram;
pub use prometheus_client::registry::Registry;

use crate::server::{self, ApiResult};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub type Labels<const N: usize> = [(&'static str, String); N];

/// Adds a gauge with this value.
pub fn gauge(registry: &mut Registry, name: &str, help: &str, value: u64) {
    let gauge = Gauge::<i64>::default();
    gauge.set(value.try_into().unwrap_or(i64::MAX));
    registry.register(name, help, gauge);
}

/// Serves `/metrics`, if there is an address, from a registry that `collect` fills for each request.
pub async fn serve(
    address: Option<SocketAddr>,
    collect: impl Fn(&mut Registry) + Send + Sync + 'static,
) -> anyhow::Result<()> {
    let Some(address) = address else {
        return std::future::pending().await;
    };
    let collect = Arc::new(collect);
    let scrape = async move || -> ApiResult<_> {
        let mut registry = Registry::default();
        let mut text = String::new();
        collect(&mut registry);
        prometheus_client::encoding::text::encode(&mut text, &registry)?;
        Ok(([(CONTENT_TYPE, OPEN_METRICS)], text))
    };
    server::serve(
        server::bind(address).await?,
        Router::new().route("/metrics", get(scrape)),
    )
    .await
}
