//! The dashboard's files. The page asks its own server for everything, through the Beacon API and,
//! on a devnet, the launcher's routes under `/devnet/`.

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::Redirect;
use axum::routing::get;

/// The URL path under which the page is served.
pub const PATH: &str = "/dashboard/";
/// The content security policy. Even if a peer's text were parsed as markup, it could run no script
/// and contact no other server.
const POLICY: &str = "default-src 'self'; img-src data:";
const SCRIPT: &str = "text/javascript";

/// Each file's path under [`PATH`], its content type and its content.
const FILES: [(&str, &str, &str); 9] = [
    (
        "",
        "text/html; charset=utf-8",
        include_str!("../assets/index.html"),
    ),
    ("style.css", "text/css", include_str!("../assets/style.css")),
    ("main.js", SCRIPT, include_str!("../assets/main.js")),
    ("api.js", SCRIPT, include_str!("../assets/api.js")),
    ("page.js", SCRIPT, include_str!("../assets/page.js")),
    ("timeline.js", SCRIPT, include_str!("../assets/timeline.js")),
    ("tree.js", SCRIPT, include_str!("../assets/tree.js")),
    ("health.js", SCRIPT, include_str!("../assets/health.js")),
    (
        "validator.js",
        SCRIPT,
        include_str!("../assets/validator.js"),
    ),
];

/// Serves the page's files, and redirects `/` to them.
pub fn routes() -> Router {
    // Relative, like the page's own URLs, so that a proxy can serve it all under another path.
    let redirect = || get(async || Redirect::temporary(PATH.trim_start_matches('/')));
    let routes = Router::new()
        .route("/", redirect())
        .route(PATH.trim_end_matches('/'), redirect());
    FILES
        .into_iter()
        .fold(routes, |routes, (name, kind, text)| {
            routes.route(
                &format!("{PATH}{name}"),
                get(async move || {
                    (
                        [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY)],
                        text,
                    )
                }),
            )
        })
}
