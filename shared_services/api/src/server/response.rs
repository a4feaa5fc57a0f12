//! Responses and errors in the Beacon API's format.

use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::json::{Data, ErrorBody};

/// A status and a message, which become the Beacon API's error response. `?` turns any other error
/// into a 500.
#[derive(Debug)]
pub struct ApiError(pub StatusCode, pub String);

/// What a route's handler returns.
pub type ApiResult<T = Response> = Result<T, ApiError>;

impl ApiError {
    /// A 400.
    pub fn bad_request(message: impl Display) -> Self {
        Self(StatusCode::BAD_REQUEST, format!("{message:#}"))
    }

    /// A 404.
    pub fn not_found(message: impl Display) -> Self {
        Self(StatusCode::NOT_FOUND, message.to_string())
    }

    /// A 503.
    pub fn unavailable(message: impl Display) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, message.to_string())
    }
}

impl<E: Into<anyhow::Error>> From<E> for ApiError {
    fn from(error: E) -> Self {
        Self(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("{:#}", error.into()),
        )
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        let code = status.as_u16();
        (status, Json(ErrorBody { code, message })).into_response()
    }
}

/// A JSON response of the form `{"data": ...}`.
pub fn data(data: impl serde::Serialize) -> ApiResult {
    Ok(Json(Data { data }).into_response())
}
