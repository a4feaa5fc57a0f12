//! Request and response encoding: JSON or SSZ, query parameters, and the Beacon API's envelopes.

use api::server::{ApiError, ApiResult, parse, parse_json, parse_ssz};
use api::{CONSENSUS_VERSION, JSON, SSZ};
use axum::Json;
use axum::http::header::{ACCEPT, CONTENT_TYPE, IF_NONE_MATCH, VARY};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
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

/// The items of a header that holds a list, which a proxy may have spread over several lines.
fn header_items(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = request.get_all(name).into_iter();
    lines
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .map(str::trim)
        .filter(|item| !item.is_empty())
}

/// The weight that the `Accept` header gives to this media range, if it names it.
fn quality(request: &HeaderMap, range: &str) -> Option<f32> {
    header_items(request, ACCEPT).find_map(|item| {
        let mut parts = item.split(';').map(str::trim);
        parts.next().filter(|it| it.eq_ignore_ascii_case(range))?;
        let weight = parts.find_map(|part| {
            let weight = part.strip_prefix(['q', 'Q'])?.strip_prefix('=')?;
            weight.parse().ok().filter(|it| (0.0..=1.0).contains(it))
        });
        Some(weight.unwrap_or(1.0))
    })
}

/// Whether the `Accept` header ranks SSZ at least as high as JSON. A wildcard stands for SSZ only if
/// JSON is ruled out. Fails if the header allows neither.
pub(super) fn prefers_ssz(request: &HeaderMap) -> ApiResult<bool> {
    if header_items(request, ACCEPT).next().is_none() {
        return Ok(false);
    }
    let wildcard = quality(request, "application/*").or(quality(request, "*/*"));
    let json = quality(request, JSON).or(wildcard).unwrap_or(0.0);
    let ssz = quality(request, SSZ)
        .or(wildcard.filter(|_| json <= 0.0))
        .unwrap_or(0.0);
    if json.max(ssz) <= 0.0 {
        return Err(ApiError(
            StatusCode::NOT_ACCEPTABLE,
            format!("the answer is {JSON} or {SSZ}"),
        ));
    }
    Ok(ssz >= json)
}

/// Tells caches that the same URL can give JSON or SSZ.
pub(super) async fn vary_by_accept(mut response: Response) -> Response {
    response.headers_mut().append(VARY, ACCEPT.into());
    response
}

/// Whether `If-None-Match` names this entity tag. A proxy that compresses marks tags as weak.
pub(super) fn has_entity_tag(request: &HeaderMap, tag: &str) -> bool {
    header_items(request, IF_NONE_MATCH)
        .any(|known| known == "*" || known.trim_start_matches("W/") == tag)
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

    /// Fails unless every value of a parameter is a `T`.
    pub(super) fn check_all<T: std::str::FromStr>(&self, name: &str) -> ApiResult<()> {
        self.all(name)
            .try_for_each(|text| parse::<T>(name, text).map(drop))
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

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(name: HeaderName, lines: &[&str]) -> HeaderMap {
        HeaderMap::from_iter(lines.iter().map(|it| (name.clone(), it.parse().unwrap())))
    }

    #[test]
    fn the_encoding_follows_the_weights_of_every_accept_line() {
        let cases: [(&[&str], _); 10] = [
            (&[], Some(false)),
            (&["*/*"], Some(false)),
            (&["text/html,*/*;q=0.8"], Some(false)),
            (
                &["application/octet-stream;q=1,application/json;q=0.9"],
                Some(true),
            ),
            (
                &["application/octet-stream; Q=0.5, application/*"],
                Some(false),
            ),
            (
                &["application/json;q=0.5", "application/octet-stream"],
                Some(true),
            ),
            (&["application/json;q=0, */*"], Some(true)),
            (&["application/octet-stream;q=0, */*"], Some(false)),
            (&["application/*;q=0, */*"], None),
            (&["text/html"], None),
        ];
        for (lines, expected) in cases {
            let choice = prefers_ssz(&headers(ACCEPT, lines)).ok();
            assert_eq!(choice, expected, "{lines:?}");
        }
    }

    #[test]
    fn an_entity_tag_matches_when_weak_or_in_a_list() {
        for (line, expected) in [
            (r#"W/"7""#, true),
            (r#""6", "7""#, true),
            (r#""77""#, false),
        ] {
            let request = headers(IF_NONE_MATCH, &[line]);
            assert_eq!(has_entity_tag(&request, r#""7""#), expected, "{line}");
        }
    }
}
