//! Moving whole files in and out, for every model.
//!
//! An import is a pipeline: a thread parses the request body into batches, a short queue holds
//! them, and the request's task commits them one at a time, in the order of the file. Parsing
//! overlaps with committing, and a full queue slows the upload, so memory stays bounded.
//!
//! What is stored is therefore always a prefix of the file. When a record is bad, the prefix is
//! made to end just before it, and the error says so. Where all batches share one transaction, an
//! error undoes them all instead.
//!
//! A model plugs in with a function that parses and a [`Destination`] that stores:
//!
//! ```ignore
//! let limits = *batches.limits();
//! let parse = move |upload, sink: &mut Sink<Note>| {
//!     Records::open(upload, &options, JsonDialect::EXTENDED, &limits)?.try_for_each(|record| {
//!         let record = record?;
//!         sink.push(Some(record.line), record.size_bytes, Note::from(record.fields))
//!     })
//! };
//! import::run(&batches, body, parse, &Notebook { name }).await
//! ```

mod export;
mod options;
mod parse;
mod store;

use axum::body::Body;
use plait_core::{Error, Result};
use serde::Serialize;
use utoipa::ToSchema;

pub use self::export::export;
pub use self::options::{FileOptions, check_upload};
use self::parse::Parsed;
pub use self::parse::{Sink, Upload};
use self::store::Progress;
pub use self::store::{Destination, Refusal};
use crate::api::{Batches, Json, Reply};

#[derive(Serialize, ToSchema)]
pub struct Imported {
    /// How many records the file held.
    pub imported: u64,
}

/// Runs `parse` on a thread of its own and stores what it pushes. An error from `parse` that starts
/// with `line N` gives the problem its `line`.
pub async fn run<D: Destination>(
    batches: &Batches,
    body: Body,
    parse: impl FnOnce(Upload, &mut Sink<D::Record>) -> Result<()> + Send + 'static,
    destination: &D,
) -> Reply<Json<Imported>> {
    let mut parser = parse::start(body, batches.limits(), parse)?;
    let mut progress = Progress::new(batches, destination);
    loop {
        match parser.next().await {
            Some(Parsed::Batch(batch)) => progress.store(&batch).await?,
            Some(Parsed::End(Ok(()))) => return Ok(Json(Imported { imported: progress.stored() })),
            Some(Parsed::End(Err(error))) => return Err(progress.stopped_by(error)),
            None => {
                let error = Error::internal("the parser ran into a bug: see the server's log");
                return Err(progress.stopped_by(error));
            }
        }
    }
}
