//! Wide-column tables: a sorted map from row, family and column to the versions of a value.
//!
//! ```text
//! row    family   column       versions, newest first
//! ada    address  home / city  "London" @ 1000             in the super column "home"
//! ada    info     name         "Ada Lovelace" @ 1200, "Ada Byron" @ 900
//! ada    stats    visits       3 @ 1100
//! ```
//!
//! - Only cells are stored, each under a key of its own. A row exists while it has a cell, and so
//!   does a family that no one declared. Writers of different cells share no key and never
//!   conflict, and the cost of a request follows the cells it names, not the width of the row.
//! - All cells of a row lie in one partition, so a row's mutation goes to one shard.
//! - Every read applies the families' settings as they are then. What those hide is removed when
//!   the cell is next written, or else by a [`Sweeper`].
//!
//! | Modules | Their job |
//! |---|---|
//! | `layout`, `record`, `schema` | the stored formats |
//! | `selection`, `filter`, `sieve` | what a request is about |
//! | `cursor`, then `read` and `scan` | reads; only `cursor` tells the two kinds of replication apart |
//! | `mutation`, `write`, then `consensus` or `leaderless` | writes; `triggered` shows them to triggers |
//! | `counter`, `definition`, `sweep`, `file` | increments, declarations, freeing space, import and export |
//! | `changes` | what the change feed says of rows |

mod changes;
mod consensus;
mod counter;
mod cursor;
mod definition;
mod file;
mod filter;
mod layout;
mod leaderless;
mod mutation;
mod read;
mod record;
mod row;
mod scan;
mod schema;
mod selection;
mod sieve;
mod sweep;
mod table;
mod triggered;
mod write;

pub use changes::{RowChange, RowChanges};
pub use counter::Increment;
pub use definition::{Alteration, Definition, KIND, Replication};
pub use file::{Export, ExportFormat, read_file};
pub use filter::{CellFilter, Condition};
pub use mutation::{Mutation, Timing};
pub use read::{CellValue, Slice};
pub use row::Row;
pub use scan::{Page, RowRange};
pub use schema::Family;
pub use selection::{Address, Bounds, Selection};
pub use sieve::{Query, TimeRange};
pub use sweep::Sweeper;
pub use table::Table;
pub use write::Rejected;

pub const FRAGMENTS: &[plait_cluster::Fragment] = &[sieve::SIFT, counter::ADD, sweep::FIND];
