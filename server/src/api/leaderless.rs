//! Requests on leaderless tables, which must not wait for the oracle or for a primary.
//!
//! If this node knows the table to be leaderless, the handler gets a detached transaction, runs
//! once, and has nothing to commit. If it does not know yet, the request takes the ordinary way,
//! on which the handler finds that out from the catalog.

use axum::response::{IntoResponse, Response};
use http::Uri;
use plait_cluster::{Kind, Node, Transaction};
use plait_core::ErrorKind;

use super::options::{self, A_KEY, IDEMPOTENCY_KEY, RequestOptions};
use super::{Access, Problem};

const TABLES: Kind = Kind(b't');

/// The table whose contents a request is about. Declaring or dropping one is a transaction.
pub fn table_in(uri: &Uri) -> Option<String> {
    let (name, _) = uri.path().strip_prefix("/v1/tables/")?.split_once('/')?;
    options::decode(name).ok().map(Into::into)
}

pub fn detach(
    node: &Node,
    table: Option<&str>,
    options: &RequestOptions,
    access: Access,
) -> Option<Transaction> {
    let table = table.filter(|_| options.transaction.is_none())?;
    node.detach(TABLES, table, &options.for_transaction(access, node.limits()))
}

/// A client that adds keys by itself must be able to tell this refusal without reading its words.
pub fn mark_refused_key(response: Response) -> Response {
    let refuses_key = |Problem { error, .. }: &&Problem| {
        error.kind == ErrorKind::Unsupported && error.detail.ends_with(A_KEY)
    };
    match Problem::of(&response).filter(refuses_key) {
        Some(problem) => problem.clone().with("refused", IDEMPOTENCY_KEY).into_response(),
        None => response,
    }
}
