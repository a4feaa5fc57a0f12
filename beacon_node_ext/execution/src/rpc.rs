//! JSON-RPC over HTTP, with the Engine API's authentication.

use std::time::{Duration, SystemTime};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::{Client, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use zeroize::Zeroizing;

/// Why a call to the execution client failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    #[error("the execution client did not answer {0} in time")]
    Timeout(&'static str),
    #[error("the execution client cannot be reached: {0}")]
    Unreachable(String),
    #[error(
        "the execution client refuses the JWT: check that both use one secret, and that their clocks agree"
    )]
    Unauthorized,
    #[error("the execution client answered {method} with error {code}: {message}")]
    Refused {
        method: &'static str,
        code: i64,
        message: String,
    },
    #[error("the execution client's answer is malformed: {0}")]
    Malformed(String),
    #[error("the execution client lacks {0}")]
    Lacks(&'static str),
    #[error("the execution client is on chain {theirs}, but DEPOSIT_CHAIN_ID is {ours}")]
    WrongChain { theirs: u64, ours: u64 },
    #[error("the execution client builds no payload on this parent")]
    NotBuilding,
    #[error(
        "the execution client built a payload with blobs, which are not supported: set max to 0 and target to 1 in its blobSchedule"
    )]
    Blobs,
}

pub(crate) struct Rpc {
    client: Client,
    url: Url,
    secret: Zeroizing<Vec<u8>>,
}

#[derive(serde::Deserialize)]
struct RpcResponse {
    #[serde(default)]
    result: Value,
    error: Option<RpcError>,
}

#[derive(serde::Deserialize)]
struct RpcError {
    code: i64,
    message: String,
}

/// Makes an HS256 JWT. The Engine API needs only this algorithm and the `iat` claim, so no JWT
/// library is used.
fn token(secret: &[u8], issued_at: u64) -> Option<String> {
    let parts = [
        r#"{"alg":"HS256","typ":"JWT"}"#.into(),
        format!(r#"{{"iat":{issued_at}}}"#),
    ];
    let signed = parts
        .map(|part: String| URL_SAFE_NO_PAD.encode(part))
        .join(".");
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret)
        .ok()?
        .chain_update(&signed)
        .finalize();
    Some(format!(
        "{signed}.{}",
        URL_SAFE_NO_PAD.encode(mac.into_bytes())
    ))
}

/// Keeps the innermost cause, such as a refused connection or certificate. The outer ones name only
/// the URL, which can hold a key.
fn unreachable(error: reqwest::Error) -> EngineError {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    EngineError::Unreachable(cause.to_string())
}

impl Rpc {
    pub(crate) fn new(url: Url, secret: &[u8]) -> Result<Self, EngineError> {
        // The link is private, so a proxy from the environment must not see it.
        let mut builder = Client::builder().no_proxy();
        // Loading the system's certificates takes time, and fails on a machine that has none.
        if url.scheme() != "https" {
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build().map_err(unreachable)?;
        Ok(Self {
            client,
            url,
            secret: Zeroizing::new(secret.into()),
        })
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        timeout: Duration,
    ) -> Result<T, EngineError> {
        let failed = |error: reqwest::Error| match error {
            _ if error.is_timeout() => EngineError::Timeout(method),
            _ if error.is_decode() => {
                EngineError::Malformed(format!("{method} did not give JSON-RPC"))
            }
            _ => unreachable(error),
        };
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |elapsed| elapsed.as_secs());
        let request = self.client.post(self.url.clone()).timeout(timeout);
        let request =
            request.bearer_auth(token(&self.secret, now).ok_or(EngineError::Unauthorized)?);
        let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let response = request.json(&body).send().await.map_err(failed)?;
        if matches!(
            response.status(),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
        ) {
            return Err(EngineError::Unauthorized);
        }
        parse_response(method, &response.bytes().await.map_err(failed)?)
    }
}

pub(crate) fn parse_response<T: DeserializeOwned>(
    method: &'static str,
    body: &[u8],
) -> Result<T, EngineError> {
    match serde_json::from_slice(body) {
        Err(_) => Err(EngineError::Malformed(format!(
            "{method} did not give JSON-RPC"
        ))),
        Ok(RpcResponse {
            error: Some(RpcError { code, message }),
            ..
        }) => Err(EngineError::Refused {
            method,
            code,
            message,
        }),
        Ok(RpcResponse { result, .. }) => serde_json::from_value(result)
            .map_err(|error| EngineError::Malformed(format!("in {method}: {error}"))),
    }
}

#[cfg(test)]
mod tests {
    /// The expected token was made with Python's `hmac` and `base64` modules.
    #[test]
    fn a_token_is_a_jwt_with_hs256() {
        assert_eq!(
            super::token(&[7; 32], 1_700_000_000).unwrap(),
            "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJpYXQiOjE3MDAwMDAwMDB9.q7vdxvYJozZ6UoScEnMgFSivYb-nzMGBXN-k-GD5t_8"
        );
    }
}
