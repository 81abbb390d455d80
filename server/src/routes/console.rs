//! The console: static files, which hold no data and call the API like any other client.

use axum::response::{IntoResponse, Response};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use plait_core::Error;

use crate::api::{Need, Path, Reply, Routes, routes};

/// With trusted types required and none allowed, no string can become markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../../console/", $name))),)*] };
}

const FILES: &[(&str, &str)] = files!(
    "answers.js" "api.js" "catalog.js" "cluster.js" "data.js" "dom.js" "drawing.js" "drawings.css"
    "icon.svg" "json.js" "layout.js" "main.js" "page.css" "query.js" "results.js" "ring.js"
    "token.js" "transactions.js" "watch.js"
);

pub fn register(routes: Routes) -> Routes {
    routes.needs(Need::Nothing).control(routes!(page)).needs(Need::Nothing).control(routes!(file))
}

/// The console.
#[utoipa::path(get, path = "/", tag = "console",
    responses((status = 200, description = "Its page.", body = String, content_type = "text/html")))]
async fn page() -> Response {
    serve("text/html; charset=utf-8", include_str!("../../console/index.html"))
}

/// A script, style sheet or image of the console.
#[utoipa::path(get, path = "/console/{file}", tag = "console", params(("file" = String, Path)),
    responses((status = 200, description = "The file.", body = String, content_type = "*/*")))]
async fn file(Path(name): Path<String>) -> Reply {
    let found = FILES.iter().find(|(known, _)| *known == name);
    let (_, content) = found.ok_or_else(|| Error::not_found("the console has no such file"))?;
    let media_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "image/svg+xml",
    };
    Ok(serve(media_type, content))
}

fn serve(media_type: &'static str, content: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        // After an upgrade, old scripts must not meet new ones.
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, content).into_response()
}
