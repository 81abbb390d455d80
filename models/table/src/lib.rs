//! Wide-column tables: a sorted map from row, family and column to the versions of a JSON value.
//!
//! ```text
//! row    family  column  versions, newest first
//! ada    info    name    "Ada Lovelace" @ 1200, "Ada Byron" @ 900
//! ada    stats   visits  3 @ 1100
//! ```
//!
//! - Only cells are stored, each under a key of its own. A row exists while it has a cell, and so
//!   does a family that no one declared. Writers of different cells share no key and never
//!   conflict, and the cost of a request follows the cells it names, not the width of the row.
//! - All cells of a row lie in one partition, so a row's mutation commits on one shard.
//! - A version's timestamp is that of the commit that wrote it, so a transaction adds at most one
//!   version to a cell.
//! - A family's `max_versions` and `ttl_seconds` are applied by every read, at its snapshot. What
//!   they hide is removed when the cell is next written or deleted.

mod file;
mod layout;
mod mutation;
mod read;
mod row;
mod scan;
mod schema;
mod selection;
mod table;
mod write;

pub use file::{Export, ExportFormat, read_file};
pub use mutation::Mutation;
pub use row::Row;
pub use scan::{Page, RowRange};
pub use schema::Family;
pub use selection::Selection;
pub use table::Table;
pub use write::{Increment, Rejected};
