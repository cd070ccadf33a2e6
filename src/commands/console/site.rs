//! The console's paths, and who may read them.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{RawQuery, Request, State};
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::Value;

use super::snapshot::Snapshots;
use super::trust::TrustFile;

const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/console.css", "text/css; charset=utf-8", include_str!("page/console.css")),
    ("/console.js", "text/javascript; charset=utf-8", include_str!("page/console.js")),
    ("/graph.js", "text/javascript; charset=utf-8", include_str!("page/graph.js")),
];

/// With Trusted Types and no policy, the browser itself refuses to parse any string as HTML.
const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

pub(super) struct Site {
    pub(super) trust: TrustFile,
    pub(super) snapshots: Snapshots,
    pub(super) allow_host: Vec<String>,
}

impl Site {
    pub(super) fn routes(self) -> Router {
        let site = Arc::new(self);
        let files = FILES.into_iter().fold(Router::new(), |routes, (path, content, text)| {
            routes.route(path, get(async move || ([(CONTENT_TYPE, content)], text)))
        });
        files
            .route("/state", get(state))
            .route("/trust", get(trust))
            .layer(from_fn_with_state(site.clone(), guard))
            .with_state(site)
    }

    /// A stranger's page can point its own name at this address, and is then of the same origin.
    /// It cannot do that with `localhost` or an IP address.
    fn answers_to(&self, host: &str) -> bool {
        let mut names = self.allow_host.iter().map(|name| name.trim()).chain(["localhost"]);
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || names.any(|name| name.eq_ignore_ascii_case(host))
    }
}

async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let host =
        request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut response = if host.is_some_and(|host| site.answers_to(host.host())) {
        next.run(request).await
    } else {
        let why = "the console does not answer to this host name; use localhost or an IP address, \
                   or start it with --allow-host NAME\n";
        (StatusCode::MISDIRECTED_REQUEST, why).into_response()
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn json(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}

async fn state(State(site): State<Arc<Site>>) -> Response {
    json(&site.snapshots.take().await)
}

/// The query lists the nodes to fail, with commas.
async fn trust(State(site): State<Arc<Site>>, RawQuery(faulty): RawQuery) -> Response {
    json(&site.trust.describe(faulty.unwrap_or_default().split(',')))
}
