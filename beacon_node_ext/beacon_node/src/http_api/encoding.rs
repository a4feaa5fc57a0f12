//! Request and response encoding: JSON or SSZ, query parameters, and the Beacon API's envelopes.

use api::server::{ApiError, ApiResult, parse, parse_json, parse_ssz};
use api::{CONSENSUS_VERSION, JSON, SSZ};
use axum::Json;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use serde::Serialize;
use serde::de::DeserializeOwned;
use types::ForkName;

/// The `execution_optimistic` and `finalized` fields of a response.
#[derive(Debug, Clone, Copy, Serialize)]
pub(super) struct ResponseMetadata {
    pub(super) execution_optimistic: bool,
    pub(super) finalized: bool,
}

/// The fields of a response beside `data`.
#[derive(Default, Clone, Copy, Serialize)]
pub(super) struct Envelope {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) version: Option<ForkName>,
    #[serde(flatten)]
    pub(super) metadata: Option<ResponseMetadata>,
}

impl ResponseMetadata {
    pub(super) fn envelope(self) -> Envelope {
        Envelope {
            version: None,
            metadata: Some(self),
        }
    }

    pub(super) fn versioned(self, fork: ForkName) -> Envelope {
        Envelope {
            version: Some(fork),
            metadata: Some(self),
        }
    }

    pub(super) fn json(self, data: impl Serialize) -> ApiResult {
        self.envelope().json(data)
    }
}

impl Envelope {
    pub(super) fn of(fork: ForkName) -> Self {
        Self {
            version: Some(fork),
            metadata: None,
        }
    }

    pub(super) fn json(self, data: impl Serialize) -> ApiResult {
        #[derive(Serialize)]
        struct Answer<T> {
            #[serde(flatten)]
            envelope: Envelope,
            data: T,
        }
        Ok((
            self.headers(),
            Json(Answer {
                envelope: self,
                data,
            }),
        )
            .into_response())
    }

    /// Encodes the response as JSON or SSZ, by the request's `Accept` header.
    pub(super) fn negotiate(
        self,
        request: &HeaderMap,
        data: &(impl Serialize + ssz::Encode),
    ) -> ApiResult {
        if prefers_ssz(request)? {
            Ok((self.headers(), [(CONTENT_TYPE, SSZ)], data.as_ssz_bytes()).into_response())
        } else {
            self.json(data)
        }
    }

    fn headers(self) -> Option<[(&'static str, String); 1]> {
        self.version
            .map(|fork| [(CONSENSUS_VERSION, fork.to_string())])
    }
}

/// Whether the `Accept` header ranks SSZ at least as high as JSON. Fails if it allows neither.
pub(super) fn prefers_ssz(request: &HeaderMap) -> ApiResult<bool> {
    let accepted = request
        .get(ACCEPT)
        .and_then(|value| value.to_str().ok())
        .filter(|text| !text.trim().is_empty())
        .unwrap_or(JSON);
    let quality = |wanted: &str| {
        let mut items = accepted
            .split(',')
            .map(|item| item.split(';').map(str::trim));
        let mut parts = items.find(|parts| {
            parts
                .clone()
                .next()
                .is_some_and(|kind| kind.eq_ignore_ascii_case(wanted))
        })?;
        Some(
            parts
                .find_map(|part| part.strip_prefix("q=")?.parse().ok())
                .unwrap_or(1.0f32),
        )
    };
    let json = [JSON, "application/*", "*/*"]
        .into_iter()
        .find_map(quality)
        .unwrap_or(0.0);
    match quality(SSZ).filter(|ssz| *ssz > 0.0) {
        None if json <= 0.0 => Err(ApiError(
            StatusCode::NOT_ACCEPTABLE,
            format!("the answer is {JSON} or {SSZ}"),
        )),
        ssz => Ok(ssz.is_some_and(|ssz| ssz >= json)),
    }
}

/// Whether the request's body is SSZ. Fails if it is neither that nor JSON.
pub(super) fn is_ssz(request: &HeaderMap) -> ApiResult<bool> {
    let kind = request
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    match kind.map_or(JSON, str::trim).to_lowercase().as_str() {
        SSZ => Ok(true),
        // The second is what `curl -d` sends unless told otherwise.
        JSON | "application/x-www-form-urlencoded" => Ok(false),
        _ => Err(ApiError(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the body must be {JSON} or {SSZ}"),
        )),
    }
}

pub(super) fn read_body<T: DeserializeOwned + ssz::Decode>(
    request: &HeaderMap,
    body: &[u8],
) -> ApiResult<T> {
    if is_ssz(request)? {
        parse_ssz(body)
    } else {
        parse_json(body)
    }
}

pub(super) fn check_length<T>(list: &[T], limit: usize) -> ApiResult<()> {
    if list.len() > limit {
        return Err(ApiError::bad_request(format!(
            "the list has {} items, and may have {limit}",
            list.len()
        )));
    }
    Ok(())
}

/// A query's parameters.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub(super) struct Params(Vec<(String, String)>);

impl Params {
    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(key, _)| key == name)
    }

    /// Every value of a parameter, which may be repeated or hold a comma-separated list.
    pub(super) fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let lists = self.0.iter().filter(move |(key, _)| key == name);
        lists
            .flat_map(|(_, list)| list.split(','))
            .map(str::trim)
            .filter(|item| !item.is_empty())
    }

    pub(super) fn optional<T: std::str::FromStr>(&self, name: &str) -> ApiResult<Option<T>> {
        self.all(name)
            .next()
            .map(|text| parse(name, text))
            .transpose()
    }

    pub(super) fn required<T: std::str::FromStr>(&self, name: &str) -> ApiResult<T> {
        self.optional(name)?
            .ok_or_else(|| ApiError::bad_request(format!("the parameter {name} is missing")))
    }
}

/// Parses a JSON body that may be empty.
pub(super) fn json_or_default<T: Default + serde::de::DeserializeOwned>(
    body: &[u8],
) -> ApiResult<T> {
    if body.is_empty() {
        Ok(T::default())
    } else {
        parse_json(body)
    }
}
