//! Cross-origin resource sharing: which web pages a browser lets call a server.

use std::str::FromStr;
use std::time::Duration;

use axum::http::{HeaderValue, Method};
use reqwest::Url;
use tower_http::cors::{AllowHeaders, AllowOrigin, Any, CorsLayer};

const ANY: &str = "*";
/// How long a browser may remember the answer to a preflight request.
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(600);

/// The origin of a web page, such as `https://example.org:8080`, or `*` for every page.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AllowedOrigin(HeaderValue);

impl FromStr for AllowedOrigin {
    type Err = &'static str;

    /// Brings an origin to the form in which browsers send it.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim() == ANY {
            return Ok(Self(HeaderValue::from_static(ANY)));
        }
        let origin_of = |url: Url| {
            let origin = url.origin().ascii_serialization();
            let is_whole_url = url.as_str().strip_suffix('/') == Some(&origin);
            (is_whole_url && !origin.contains(ANY)).then_some(origin)
        };
        Url::parse(text)
            .ok()
            .and_then(origin_of)
            .and_then(|origin| origin.parse().ok())
            .map(Self)
            .ok_or("an origin is SCHEME://HOST or SCHEME://HOST:PORT, with no path, or * alone")
    }
}

/// The layer that answers preflight requests and marks responses. `None` if no page is allowed.
pub(super) fn layer(origins: &[AllowedOrigin]) -> Option<CorsLayer> {
    if origins.is_empty() {
        return None;
    }
    let allowed = if origins.iter().any(|origin| origin.0 == ANY) {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().map(|origin| origin.0.clone()))
    };
    Some(
        CorsLayer::new()
            .allow_origin(allowed)
            .allow_methods([Method::GET, Method::HEAD, Method::POST])
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers(Any)
            .max_age(PREFLIGHT_LIFETIME),
    )
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::routing::get;
    use reqwest::Response;
    use tokio::net::TcpListener;

    use super::*;
    use crate::client::Server;

    const PAGE: &str = "https://page.test";
    const ALLOW_ORIGIN: &str = "access-control-allow-origin";

    async fn start(origins: &[&str]) -> Server {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = crate::parse_url(&listener.local_addr().unwrap().to_string()).unwrap();
        let origins = Vec::from_iter(origins.iter().map(|text| text.parse().unwrap()));
        let routes = Router::new().route("/", get(async || [("vary", "accept")]));
        tokio::spawn(
            async move { crate::server::serve_with_cors(listener, routes, &origins).await },
        );
        Server::new(&url, Duration::from_secs(60)).unwrap()
    }

    async fn ask(server: &Server, method: Method, path: &str, origin: &str) -> Response {
        let request = server
            .request(method, path)
            .header("origin", origin)
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "eth-consensus-version");
        request.send().await.unwrap()
    }

    #[test]
    fn an_origin_is_spelled_as_a_browser_sends_it() {
        let origin: AllowedOrigin = "HTTPS://Page.test:443/".parse().unwrap();
        assert_eq!(origin.0, PAGE);
        for text in [
            "",
            "null",
            "page.test",
            "page.test:80",
            "https://page.test/app",
            "https://*.page.test",
        ] {
            assert!(text.parse::<AllowedOrigin>().is_err(), "{text}");
        }
    }

    #[tokio::test]
    async fn no_page_is_allowed_by_default() {
        let server = start(&[]).await;
        for (method, status) in [(Method::GET, 200), (Method::OPTIONS, 405)] {
            let response = ask(&server, method, "/", PAGE).await;
            assert_eq!(response.status(), status);
            assert!(!response.headers().contains_key(ALLOW_ORIGIN));
        }
    }

    #[tokio::test]
    async fn a_listed_page_can_read_answers_and_errors_and_no_other_can() {
        let server = start(&["http://localhost:3000", PAGE]).await;
        let preflight = ask(&server, Method::OPTIONS, "/", PAGE).await;
        assert_eq!(preflight.status(), 200);
        assert_eq!(
            preflight.headers()["access-control-allow-headers"],
            "eth-consensus-version"
        );
        for (method, path, status) in [
            (Method::GET, "/", 200),
            (Method::GET, "/nowhere", 404),
            (Method::POST, "/", 405),
        ] {
            let response = ask(&server, method, path, PAGE).await;
            assert_eq!(response.status(), status);
            assert_eq!(response.headers()[ALLOW_ORIGIN], PAGE);
            assert_eq!(response.headers()["access-control-expose-headers"], "*");
        }
        let other = ask(&server, Method::GET, "/", "https://other.test").await;
        assert!(!other.headers().contains_key(ALLOW_ORIGIN));
        let varies = other.headers().get_all("vary").iter();
        let varies = Vec::from_iter(varies.flat_map(|it| it.to_str().unwrap().split(", ")));
        assert!(varies.contains(&"accept") && varies.contains(&"origin"));
    }

    #[tokio::test]
    async fn a_star_allows_every_page() {
        let server = start(&[PAGE, "*"]).await;
        let response = ask(&server, Method::GET, "/", "https://other.test").await;
        assert_eq!(response.headers()[ALLOW_ORIGIN], "*");
    }
}
