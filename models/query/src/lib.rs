//! MongoDB's query language, as functions of values: filters, projections, sorts, updates and
//! expressions. Nothing here reads or writes storage, so a shard runs it as well as a coordinator.
//!
//! - Everything is parsed whole before any data is read, so an operator that is not supported is
//!   refused even on an empty collection.
//! - There is one matcher. Finds, updates, `$match`, `$pull`, array filters and `$elemMatch`
//!   projections all go through `filter`.
//! - Each part says which top-level [`Fields`] it reads, and gives the same answer for a document
//!   that has only those.
//! - Work on one document keeps to the deadline and the memory limit of its [`Context`].

mod context;
mod effort;
#[cfg(test)]
mod examples;
mod expression;
mod field_name;
mod fields;
mod filter;
pub mod key;
mod kind;
mod multikey;
pub mod number;
mod parsing;
mod path;
mod path_tree;
mod pattern;
mod projection;
mod sort;
mod update;

pub use context::Context;
pub use effort::sized;
pub use expression::{Expression, is_truthy};
pub use field_name::{ID_FIELD, check_field_name};
pub use fields::Fields;
pub use filter::{Conjunct, Constraint, Filter};
pub use key::KeyRange;
pub use multikey::IndexValues;
pub use path::Path;
pub use projection::Projection;
pub use sort::Sort;
pub use update::Update;
