//! Authentication by bearer token.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{ApiError, ApiResult};

/// The file in a datadir that holds the token of that process's API.
pub const TOKEN_FILE: &str = "api-token.txt";

/// Refuses every request that does not have this bearer token.
pub fn behind_token(routes: Router, token: Zeroizing<String>) -> Router {
    routes.layer(middleware::from_fn_with_state(
        Arc::new(token),
        authenticate,
    ))
}

async fn authenticate(
    State(token): State<Arc<Zeroizing<String>>>,
    request: Request,
    next: Next,
) -> ApiResult {
    let header = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    match header
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    {
        Some((_, given)) if given.trim().as_bytes().ct_eq(token.as_bytes()).into() => {
            Ok(next.run(request).await)
        }
        Some(_) => Err(ApiError(
            StatusCode::FORBIDDEN,
            format!("the bearer token is not the one in {TOKEN_FILE}"),
        )),
        None => Err(ApiError(
            StatusCode::UNAUTHORIZED,
            format!("send the token in {TOKEN_FILE} as a bearer token"),
        )),
    }
}
