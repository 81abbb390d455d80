//! Secondary indexes, for any model.
//!
//! An index is one more space of the object that it belongs to. For each record the model gives a
//! [`Row`]: the record's id and its tuples of values. Each tuple becomes one entry, partitioned by
//! its first value, so a lookup of that value reads one partition.
//!
//! ```text
//! ("Leeds", 4) of record 7     key "Leeds" 4 7 → 7
//! the same in a unique index   key "Leeds" 4   → 7
//! ```
//!
//! - Entries are written by the transaction that writes the record, and the list of indexes is in
//!   the catalog. So in every snapshot a ready index holds exactly the entries of its records.
//! - Two records with one tuple of a unique index write the same key. That is a conflict at every
//!   isolation level, and on its next try the loser finds the entry.
//! - An index is maintained from the moment that it is declared, and read only once it is ready.
//!   [`Build`] fills in the older records between the two.

mod build;
mod changes;
mod entry;
mod indexes;
mod schema;

pub use build::{Build, Progress};
pub use changes::Changes;
pub use entry::{Interval, ORDERED_BYTES, Part, Row};
pub use indexes::{Indexes, Model, Records};
pub use schema::{Index, State};
