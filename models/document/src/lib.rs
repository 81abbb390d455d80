//! JSON documents and their query language.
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
mod effort;
#[cfg(test)]
mod examples;
mod filter;
mod find;
mod id;
mod matches;
mod new_document;
mod page;
mod path;
mod path_tree;
mod projection;
mod sort;
mod transfer;
mod update;

pub use collection::{Collection, Slot, Updated};
pub use document::Document;
pub use filter::Filter;
pub use find::Find;
pub use id::ID_FIELD;
pub use matches::Reach;
pub use new_document::{NewDocument, as_document};
pub use page::Page;
pub use transfer::{Duplicate, Export, OnDuplicate};
pub use update::Update;
