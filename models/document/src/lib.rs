//! Collections of JSON documents, queried in the language of `plait_query`.
//!
//! A collection is one space with one key per document, partitioned by `_id`. Everything here
//! reads and writes through a transaction, and so is atomic and distributed without knowing it.
//!
//! - Every stored document has an `_id` whose text is its key, and is within the limits.
//! - An operation that fails may leave writes in its transaction, which the caller then undoes.
//! - Filters, updates, projections and sorts are parsed whole before any data is read, so what
//!   is not supported is refused even on an empty collection.

mod collection;
mod document;
#[cfg(test)]
mod examples;
mod find;
mod id;
mod matches;
mod new_document;
mod page;
mod transfer;

pub use collection::{Collection, Slot, Updated, context_of};
pub use document::Document;
pub use find::Find;
pub use matches::Reach;
pub use new_document::{NewDocument, as_document};
pub use page::Page;
pub use plait_query::{Context, Filter, ID_FIELD, Update};
pub use transfer::{Duplicate, Export, OnDuplicate};
