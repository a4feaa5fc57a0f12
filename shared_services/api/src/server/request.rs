//! Parsing a request's path, query and body.

use std::str::FromStr;

use serde::de::DeserializeOwned;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::{ApiError, ApiResult};

/// A body of this size is parsed in about a millisecond.
const QUICK_BODY_BYTES: usize = 256 << 10;

/// Parses part of a path or query. `what` names it in the 400 that a failure gives.
pub fn parse<T: FromStr>(what: &str, text: &str) -> ApiResult<T> {
    text.parse()
        .map_err(|_| ApiError::bad_request(format!("'{text}' is not a valid {what}")))
}

/// Parses a JSON body. A failure gives a 400.
pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> ApiResult<T> {
    parse_without_stalling(body, serde_json::from_slice)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error}")))
}

/// Parses an SSZ body. A failure gives a 400.
pub fn parse_ssz<T: ssz::Decode>(body: &[u8]) -> ApiResult<T> {
    parse_without_stalling(body, T::from_ssz_bytes)
        .map_err(|error| ApiError::bad_request(format!("the body is malformed: {error:?}")))
}

/// Runs `parse`. For a long body, another thread takes over this one's other tasks meanwhile.
fn parse_without_stalling<'a, T>(body: &'a [u8], parse: impl FnOnce(&'a [u8]) -> T) -> T {
    let has_threads =
        Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::MultiThread);
    if has_threads && body.len() > QUICK_BODY_BYTES {
        tokio::task::block_in_place(|| parse(body))
    } else {
        parse(body)
    }
}
