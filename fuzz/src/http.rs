//! What comes over HTTP: the Beacon API's ids, headers and queries, tokens, and an execution
//! client's answers.

use axum::Router;
use axum::body::Body;
use axum::http::header::AUTHORIZATION;
use axum::http::{Request, StatusCode};
use beacon_node::fuzz as beacon_api;
use execution::fuzz as engine_api;
use tower_service::Service;

use crate::{Parser, texts};

/// The parsers of the `http` target.
pub const PARSERS: &[Parser] = &[
    Parser {
        name: "id",
        seeds: beacon_api::id_seeds,
        check: beacon_api::check_id,
    },
    Parser {
        name: "header",
        seeds: beacon_api::header_seeds,
        check: beacon_api::check_header,
    },
    Parser {
        name: "query",
        seeds: beacon_api::query_seeds,
        check: beacon_api::check_query,
    },
    Parser {
        name: "payload",
        seeds: engine_api::payload_seeds,
        check: engine_api::check_payload,
    },
    Parser {
        name: "genesis",
        seeds: engine_api::genesis_seeds,
        check: engine_api::check_genesis,
    },
    Parser {
        name: "status",
        seeds: engine_api::status_seeds,
        check: engine_api::check_status,
    },
    Parser {
        name: "token",
        seeds: || texts([&format!("Bearer {TOKEN}")]),
        check: check_token,
    },
];

const TOKEN: &str = "0x5ec2e7";

fn check_token(header: &[u8]) -> bool {
    let Ok(request) = Request::get("/")
        .header(AUTHORIZATION, header)
        .body(Body::empty())
    else {
        return false;
    };
    let routes = Router::new().route("/", axum::routing::get(async || ()));
    let mut routes = api::server::behind_token(routes, TOKEN.to_owned().into());
    let status = futures::executor::block_on(routes.call(request))
        .unwrap()
        .status();
    if status == StatusCode::OK {
        let words = Vec::from_iter(str::from_utf8(header).unwrap().split_whitespace());
        assert!(matches!(words[..], [scheme, TOKEN] if scheme.to_lowercase() == "bearer"));
    }
    status == StatusCode::OK
}
