//! Sending a request to one server, and decoding its response or error.

use std::time::Duration;

use reqwest::{Client, Method, RequestBuilder, Response, Url};
use serde::de::DeserializeOwned;

use crate::json::{Data, ErrorBody};

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server could not be reached, timed out, or sent unreadable JSON.
    #[error(transparent)]
    Transport(reqwest::Error),
    /// The server responded with a 4xx or 5xx status.
    #[error("the server answered {code}: {message}")]
    Refused { code: u16, message: String },
    /// The response is not what the route should return.
    #[error("the server's answer is malformed: {0}")]
    Malformed(String),
    /// The beacon node at this address has another genesis.
    #[error("the beacon node at {0} follows another network")]
    WrongNetwork(String),
    /// The client was made with no URL.
    #[error("no beacon node is given")]
    NoNode,
}

impl From<reqwest::Error> for Error {
    /// Errors are logged, so the query, which can hold a key, is left out.
    fn from(mut error: reqwest::Error) -> Self {
        if let Some(url) = error.url_mut() {
            url.set_query(None);
        }
        Self::Transport(error)
    }
}

/// Reads a server's URL, which may be HTTPS and have a path before the routes. A bare `HOST:PORT`
/// is taken to be HTTP.
pub fn parse_url(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let url = if text.contains("://") {
        Url::parse(text)
    } else {
        Url::parse(&format!("http://{text}"))
    };
    url.ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| "a server's URL is http://HOST:PORT or https://HOST:PORT".into())
}

/// One server's base URL, with a connection pool.
#[derive(Debug, Clone)]
pub(crate) struct Server {
    client: Client,
    /// The URL up to its query, without a final slash.
    pub(crate) url: String,
    /// Added to every request. Some hosted servers take their key there.
    query: Option<String>,
}

impl Server {
    pub(crate) fn new(url: &Url, timeout: Duration) -> Result<Self, Error> {
        // These links are private, so a proxy from the environment must not see them.
        let mut builder = Client::builder().no_proxy().timeout(timeout);
        // Loading the system's certificates takes time, and fails on a machine that has none.
        if url.scheme() != "https" {
            builder = builder.tls_certs_only([]);
        }
        let mut base = url.clone();
        base.set_query(None);
        base.set_fragment(None);
        Ok(Self {
            client: builder.build()?,
            url: base.as_str().trim_end_matches('/').into(),
            query: url.query().map(String::from),
        })
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let mut url = format!("{}{path}", self.url);
        if let Some(query) = &self.query {
            url.push(if path.contains('?') { '&' } else { '?' });
            url.push_str(query);
        }
        self.client.request(method, url)
    }

    pub(crate) fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub(crate) fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, path)
    }
}

/// Sends a request, and turns a 4xx or 5xx status into an error.
pub(crate) async fn send(request: RequestBuilder) -> Result<Response, Error> {
    let response = request.send().await?;
    let status = response.status();
    if !status.is_client_error() && !status.is_server_error() {
        return Ok(response);
    }
    let message = response
        .json::<ErrorBody>()
        .await
        .map_or_else(|_| status.to_string(), |body| body.message);
    Err(Error::Refused {
        code: status.as_u16(),
        message,
    })
}

pub(crate) async fn data<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Error> {
    data_of(send(request).await?).await
}

pub(crate) async fn data_of<T: DeserializeOwned>(response: Response) -> Result<T, Error> {
    Ok(response.json::<Data<T>>().await?.data)
}

pub(crate) async fn ssz_of<T: ssz::Decode>(response: Response) -> Result<T, Error> {
    T::from_ssz_bytes(&response.bytes().await?)
        .map_err(|error| Error::Malformed(format!("{error:?}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_goes_between_the_path_and_the_query_of_a_servers_url() {
        for (base, route, expected) in [
            ("node:5052", "/a", "http://node:5052/a"),
            ("http://node/eth2/", "/a?b=1", "http://node/eth2/a?b=1"),
            ("node/eth2?key=7#top", "/a", "http://node/eth2/a?key=7"),
            ("node?key=7", "/a?b=1", "http://node/a?b=1&key=7"),
        ] {
            let server = Server::new(&parse_url(base).unwrap(), Duration::ZERO).unwrap();
            assert_eq!(server.get(route).build().unwrap().url().as_str(), expected);
        }
    }

    #[tokio::test]
    async fn an_error_does_not_show_the_key_in_a_query() {
        let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = parse_url(&format!("{}?key=secret", silent.local_addr().unwrap())).unwrap();
        let server = Server::new(&url, Duration::from_millis(1)).unwrap();
        let error = send(server.get("/route")).await.unwrap_err().to_string();
        assert!(
            error.contains("/route") && !error.contains("secret"),
            "{error}"
        );
    }

    #[test]
    fn a_url_is_http_or_https() {
        assert_eq!(parse_url("https://node").unwrap().scheme(), "https");
        assert!(parse_url("ws://node").is_err());
    }
}
