//! The routes. A handler decodes, calls a model and encodes; `crate::api` does the rest.
//!
//! ```ignore
//! pub fn register(routes: Routes) -> Routes {
//!     routes.read(routes!(get_note)).write(routes!(put_note, delete_note))
//! }
//!
//! /// Reads one note.
//! #[utoipa::path(get, path = "/v1/notebooks/{name}/notes/{id}",
//!     params(("name" = String, Path), ("id" = String, Path), NoteOptions, Preconditions),
//!     responses((status = 200, description = "The note.", body = Note)))]
//! async fn get_note(
//!     transaction: Transaction,
//!     Path((name, id)): Path<(String, String)>,
//!     Query(options): Query<NoteOptions>,
//! ) -> Reply<Json<Note>> {
//!     Ok(Json(notebook::get(&transaction, &name, &id, options.draft).await?))
//! }
//! ```
//!
//! - `Routes` has one method for each way to run: `read`, `write`, `either`, `import`, `export`.
//!   One `routes!` holds handlers of one path, and a path may be registered several times.
//! - A route asks for a token with a grant on the object of its path, or else for an
//!   administrator's, unless `needs` says otherwise.
//! - `params(...)` is binding: a query option that is neither listed there nor common is refused.
//! - The first segment is always called `{name}`, and every schema needs a name of its own.
//! - The body is `Json<T>` or `Bytes`, within `max_value_bytes`; an import's is a `Body`.
//! - `catalog` lists and drops the objects of every model. `Listing` makes cursors.

mod backup;
mod batch;
mod catalog;
mod changes;
mod cluster;
mod console;
mod document;
mod graph;
mod leaderless;
mod locks;
mod members;
mod metrics;
mod open_transactions;
mod rdf;
mod splits;
mod table;
mod tokens;
mod transactions;
mod triggers;
mod views;

pub use self::graph::Statements;
use crate::api::{Router, Routes, Server};

/// The routes that run in a transaction, and so may also be operations of a batch.
const DATA_ROUTES: &[fn(Routes) -> Routes] = &[
    // One line for each model.
    catalog::register,
    locks::register,
    table::register,
    document::register,
    rdf::register,
    graph::register,
    triggers::register,
    views::register,
];

pub fn router(server: Server) -> Router {
    let routes = DATA_ROUTES.iter().fold(Routes::new(server), |routes, register| register(routes));
    let routes = batch::register(routes);
    let routes = backup::register(routes);
    let routes = changes::register(routes);
    let routes = transactions::register(routes);
    let routes = tokens::register(routes);
    let routes = open_transactions::register(routes);
    let routes = cluster::register(routes);
    let routes = members::register(routes);
    let routes = console::register(routes);
    let routes = metrics::register(routes);
    let routes = splits::register(routes);
    let routes = leaderless::register(routes);
    server.openapi.get_or_init(|| routes.openapi());
    routes.router()
}
