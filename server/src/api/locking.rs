//! Runs a request of an interactive transaction, and takes its locks if that is pessimistic.

use axum::response::Response;
use plait_cluster::{Transaction, Wanted};
use plait_core::Result;

use super::options::{RequestOptions, lock_option};
use super::{Access, Problem, body, idempotency};

/// Calls `once` until it has run on the newest values of all that it has locked.
pub async fn run<Once: Future<Output = Result<Response>>>(
    transaction: &Transaction,
    options: &RequestOptions,
    access: Access,
    once: impl Fn() -> Once,
) -> Result<Response> {
    let (reads, timeout) = (options.read_locks, options.lock_timeout);
    if let Some(mode) = reads {
        transaction.check_can_lock(lock_option(mode))?;
    }
    let wanted = Wanted { reads, is_write: access == Access::Write, timeout };
    let takes_locks = transaction.is_pessimistic() && (wanted.is_write || reads.is_some());
    loop {
        let response = once().await?;
        // A refusal such as `not_found` is an answer about the data too, and may be out of date.
        let problem = Problem::of(&response).map(|problem| problem.error.kind);
        if !takes_locks || problem.is_some_and(|kind| !idempotency::depends_on_data(kind)) {
            return Ok(response);
        }
        // A streamed reply has not read everything until its end.
        let (parts, content) = response.into_parts();
        let check_size = |size_bytes| transaction.limits().check_query_memory(size_bytes);
        let content = body::collect(content, check_size).await?;
        if transaction.lock(wanted).await? {
            return Ok(Response::from_parts(parts, content.into()));
        }
    }
}
