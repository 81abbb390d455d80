//! The outermost layer: gives a request its id, and counts and logs what became of it.

use std::convert::Infallible;

use axum::response::Response;
use http::Request;
use plait_core::ErrorKind;
use plait_telemetry::Visit;

use super::Problem;

pub fn observed<Body, Answer: Future<Output = Result<Response, Infallible>>>(
    request: Request<Body>,
    relayed: bool,
    answer: impl FnOnce(Request<Body>) -> Answer,
) -> impl Future<Output = Result<Response, Infallible>> {
    let visit = Visit::new(request.method(), request.uri(), request.headers(), relayed);
    visit.scope(async move {
        let ending = plait_telemetry::Ending::default();
        let Ok(mut response) = answer(request).await;
        let error = Problem::of(&response).map(|problem| &problem.error);
        if let Some(error) = error
            && matches!(error.kind, ErrorKind::Internal | ErrorKind::Corruption)
        {
            tracing::error!("a request failed: {}", error.detail);
        }
        ending.reply(response.status(), error.map(|error| error.kind));
        plait_telemetry::pass_on_request_id(response.headers_mut());
        Ok(response)
    })
}
